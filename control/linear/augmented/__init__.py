"""Solvers for the optimality system's matrix."""
