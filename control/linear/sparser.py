"""Copies of a matrix with fewer entries, whose products are quicker."""

import numpy as np
from petsc4py import PETSc

from ..solvers.space import ROUND_OFF
from .matrices import Resources

SPARSE_ENOUGH = 0.75  # the share of its entries below which a copy pays
SLIGHT = 1e-3  # of the least diagonal entry. A preconditioner is far less accurate than that.


def without_entries(mat: PETSc.Mat, low: float = 0.0, high: float = 0.0) -> PETSc.Mat:
    """Those from `low` to `high` are left out, apart from the diagonal."""
    sizes = mat.getSizes()
    pointers, indices, values = mat.getValuesCSR()
    kept = ~((low <= values) & (values <= high))
    if sizes[0][1] == sizes[1][1]:  # factorisations and Dirichlet rows need the diagonal
        own = np.arange(*mat.getOwnershipRange(), dtype=indices.dtype)
        kept |= indices == np.repeat(own, np.diff(pointers))
    places = np.flatnonzero(kept)
    pointers = np.searchsorted(places, pointers).astype(PETSc.IntType)
    csr, comm = (pointers, indices[places], values[places]), mat.comm
    del indices, values, places
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def partly_lumped(mat: PETSc.Mat, resources: Resources) -> PETSc.Mat:
    """A matrix with its slight positive entries moved to the diagonal, if they are many.

    Opposite right angles a Laplacian has zeros, which only a reaction's mass matrix fills.
    The change keeps the row sums, and if it is symmetric it is positive semidefinite.
    """
    with Resources() as scratch:
        ones, sums = map(scratch.own, mat.createVecs())
        least = mat.getDiagonal(sums).min()[1]
        sparser = without_entries(mat, -ROUND_OFF * least, SLIGHT * least)
        if sparser.getInfo()["nz_used"] > SPARSE_ENOUGH * mat.getInfo()["nz_used"]:
            sparser.destroy()
            return mat
        ones.set(1.0)
        sparser.mult(ones, sums)
        sums.scale(-1.0)
        mat.multAdd(ones, sums, sums)
        sparser.setDiagonal(sums, PETSc.InsertMode.ADD_VALUES)
        return resources.own(sparser)
