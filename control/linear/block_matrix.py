"""Square matrices for the solvers, put together from assembled blocks."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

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
        with Resources() as scratch:
            zeros = [(row, row, self._zero_diagonal(row, scratch)) for row in self._incomplete]
            return merged(self._comm, self._sizes, self._sizes, [*self._terms, *zeros])

    @cached_property
    def _incomplete(self) -> list[int]:
        """Blocks whose pattern lacks the diagonal, which factorisations and Dirichlet rows need."""
        with Resources() as scratch:
            complete = {
                row
                for row, column, matrix in self._terms
                if row == column
                and _entries(scratch.own(matrix.mat + self._zero_diagonal(row, scratch).mat))
                == _entries(matrix.mat)
            }
        return [row for row in range(len(self._sizes)) if row not in complete]

    def _zero_diagonal(self, row: int, owner: Resources) -> Matrix:
        return Matrix(diagonal_matrix(np.zeros(self._sizes[row]), self._comm), owner)


def merged(
    comm: MPI.Comm, heights: Sequence[int], widths: Sequence[int], terms: Sequence[Placed]
) -> PETSc.Mat:
    """A new matrix, which need not be square, from blocks of these local sizes."""
    with Resources() as scratch:
        blocks: dict[tuple[int, int], PETSc.Mat] = {}
        for row, column, matrix in terms:
            known = blocks.get((row, column))
            blocks[row, column] = matrix.mat if known is None else scratch.own(known + matrix.mat)
        rows, columns = range(len(heights)), range(len(widths))
        for row, column in product(rows, columns):
            # A nest learns its sizes from a block in each row and column.
            if all(i != row for i, _ in blocks) or all(j != column for _, j in blocks):
                sizes = (heights[row], None), (widths[column], None)
                blocks[row, column] = scratch.own(PETSc.Mat().createAIJ(sizes, nnz=0, comm=comm))
                blocks[row, column].assemble()
        if len(blocks) == 1:
            return blocks[0, 0].copy()
        grid = [[blocks.get((row, column)) for column in columns] for row in rows]
        return scratch.own(PETSc.Mat().createNest(grid, comm=comm)).convert("aij", PETSc.Mat())


def copy_values(source: PETSc.Mat, copy: PETSc.Mat) -> PETSc.Mat:
    """A copy may have gained diagonal entries. If it has not, it is renewed much sooner."""
    is_same = _entries(source) == _entries(copy)
    return source.copy(copy, PETSc.Mat.Structure.SAME if is_same else PETSc.Mat.Structure.SUBSET)


def _entries(mat: PETSc.Mat) -> float:
    return float(mat.getInfo()["nz_used"])
