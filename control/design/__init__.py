"""Layers that rewrite design problems into ordinary ones: shapes, sparsity, integrals."""
