"""Optimisation algorithms, written against `protocol`. Nothing here imports DOLFINx or UFL."""
