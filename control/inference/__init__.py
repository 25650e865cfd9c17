"""Inverse problems and uncertainty: layers above the compiled problem."""
