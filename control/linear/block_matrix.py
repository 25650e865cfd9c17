"""Square matrices for the solvers, put together from assembled blocks."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..solvers.space import Vector
from .matrices import Matrix, Resources, diagonal_matrix

type Placed = tuple[int, int, Matrix]
"""A matrix with its block row and column."""


class BlockMatrix:
    """A grid of blocks, each a sum of matrices, plus an optional diagonal."""

    def __init__(self, comm: MPI.Comm, sizes: Sequence[int], terms: Sequence[Placed]) -> None:
        self._comm, self._sizes, self._terms = comm, sizes, terms
        self._shift: Vector | None = None
        self._shifts = 0
        self._has_diagonal: set[int] = set()

    @property
    def version(self) -> object:
        return self._shifts, [matrix.version for _, _, matrix in self._terms]

    def with_own_shift(self) -> "BlockMatrix":
        return BlockMatrix(self._comm, self._sizes, self._terms)

    def set_shift(self, diagonal: Vector | None) -> None:
        self._shift = diagonal
        self._shifts += 1

    def copy_into(self, mat: PETSc.Mat | None) -> PETSc.Mat:
        if len(self._sizes) == 1 and len(self._terms) == 1:
            only = self._terms[0][2].mat
            mat = only.copy() if mat is None else copy_values(only, mat)
        else:
            merged = self._merged()
            if mat is None:
                mat = merged
            else:
                copy_values(merged, mat)
                merged.destroy()
        if self._shift is not None:
            mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            with Resources() as scratch:
                diagonal = scratch.own(mat.createVecRight())
                diagonal.array_w[:] = self._shift
                mat.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return mat

    def _merged(self) -> PETSc.Mat:
        places = range(len(self._sizes))
        with Resources() as scratch:
            grid = [[self._block(row, column, scratch) for column in places] for row in places]
            nest = scratch.own(PETSc.Mat().createNest(grid, comm=self._comm))
            return nest.convert("aij", PETSc.Mat())

    def _block(self, row: int, column: int, scratch: Resources) -> PETSc.Mat | None:
        mats = [matrix.mat for *place, matrix in self._terms if place == [row, column]]
        if row == column and row not in self._has_diagonal:
            # Factorisations and Dirichlet rows need the diagonal in the pattern.
            mats.append(scratch.own(diagonal_matrix(np.zeros(self._sizes[row]), self._comm)))
        if len(mats) < 2:
            return mats[0] if mats else None
        total = scratch.own(mats[0].copy())
        for other in mats[1:]:
            total.axpy(1.0, other, PETSc.Mat.Structure.DIFFERENT)
        if row == column and _entries(total) == _entries(mats[0]):
            self._has_diagonal.add(row)
        return total


def merged(
    comm: MPI.Comm, heights: Sequence[int], widths: Sequence[int], terms: Sequence[Placed]
) -> PETSc.Mat:
    """A new matrix, which need not be square, from blocks of these local sizes."""
    with Resources() as scratch:

        def block(row: int, column: int) -> PETSc.Mat:
            first, *rest = [m.mat for *place, m in terms if place == [row, column]] or [None]
            if first is None:
                sizes = (heights[row], None), (widths[column], None)
                first = scratch.own(PETSc.Mat().createAIJ(sizes, nnz=0, comm=comm))
                first.assemble()
            for other in rest:
                first = scratch.own(first + other)
            return first

        grid = [[block(i, j) for j in range(len(widths))] for i in range(len(heights))]
        if len(heights) == len(widths) == 1:
            return grid[0][0].copy()
        return scratch.own(PETSc.Mat().createNest(grid, comm=comm)).convert("aij", PETSc.Mat())


def copy_values(source: PETSc.Mat, copy: PETSc.Mat) -> PETSc.Mat:
    """A copy may have gained diagonal entries. If it has not, it is renewed much sooner."""
    is_same = _entries(source) == _entries(copy)
    return source.copy(copy, PETSc.Mat.Structure.SAME if is_same else PETSc.Mat.Structure.SUBSET)


def _entries(mat: PETSc.Mat) -> float:
    return float(mat.getInfo()["nz_used"])
