"""Shapes, sparse controls and functions of integrals: layers that rewrite forms."""
