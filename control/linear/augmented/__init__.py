"""Factorisations of the optimality system's matrix."""
