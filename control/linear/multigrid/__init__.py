"""Geometric multigrid on any mesh."""
