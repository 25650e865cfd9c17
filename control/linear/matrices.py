"""PETSc matrices that act on arrays, alone or as blocks of a larger operator."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..solvers.space import Vector, first_index

# Of entries to trace. A mass matrix's entries sum to more than its trace; a stiffness' cancel.
MASS_LIKE = 0.3
DISTINCT_TERMS = 16  # in one time step, as a rule


class Resources(ExitStack):
    """Destroys PETSc objects on all ranks at once, which garbage collection cannot."""

    def own[T: Any](self, petsc_object: T) -> T:
        self.callback(petsc_object.destroy)
        return petsc_object


class Matrix:
    def __init__(self, mat: PETSc.Mat, resources: Resources, like: "Matrix | None" = None) -> None:
        """`like` is a matrix of the same layout, whose work vectors this one shares."""
        self._mat = resources.own(mat)
        self.version = 0
        """Counts the changes of its values."""
        self.vectors: tuple[PETSc.Vec, ...] = (
            like.vectors if like else tuple(map(resources.own, mat.createVecs()))
        )

    @property
    def mat(self) -> PETSc.Mat:
        return self._mat

    def add_product(self, vector: Vector, out: Vector, transpose: bool = False) -> None:
        source, target = self.vectors[::-1] if transpose else self.vectors
        mat = self.mat
        source.placeArray(vector)
        target.placeArray(out)
        (mat.multTransposeAdd if transpose else mat.multAdd)(source, target, target)
        source.resetArray()
        target.resetArray()

    def diagonal(self) -> Vector:
        return self.mat.getDiagonal(self.vectors[1]).array.copy()

    def absolute_row_sums(self) -> Vector:
        pointers, _, values = self.mat.getValuesCSR()
        sums, filled = np.zeros(len(pointers) - 1), np.diff(pointers) > 0
        sums[filled] = np.add.reduceat(np.abs(values, out=values), pointers[:-1][filled])
        return sums


def diagonal_matrix(values: Vector, comm: MPI.Comm) -> PETSc.Mat:
    pointers = np.arange(len(values) + 1, dtype=PETSc.IntType)
    columns = pointers[:-1] + first_index(comm, len(values))
    sizes = ((len(values), None),) * 2
    return PETSc.Mat().createAIJ(sizes, csr=(pointers, columns, values), comm=comm)


@dataclass(frozen=True)
class Block:
    rows: slice
    columns: slice
    matrix: Matrix
    transposed: bool = False

    @property
    def mirrored(self) -> "Block":
        return Block(self.columns, self.rows, self.matrix, not self.transposed)

    def shifted(self, rows: int, columns: int) -> "Block":
        return Block(
            slice(self.rows.start + rows, self.rows.stop + rows),
            slice(self.columns.start + columns, self.columns.stop + columns),
            self.matrix,
            self.transposed,
        )


class BlockOperator:
    """A sum of blocks, which may overlap. All ranks list the same blocks in the same order."""

    def __init__(self, shape: tuple[int, int], blocks: Iterable[Block]) -> None:
        self.shape, self.blocks = shape, list(blocks)

    def apply(self, vector: Vector) -> Vector:
        return self.add_to(np.zeros(self.shape[0]), vector)

    def add_to(self, out: Vector, vector: Vector) -> Vector:
        """`out`, with the product added in place."""
        for block in self.blocks:
            block.matrix.add_product(vector[block.columns], out[block.rows], block.transposed)
        return out

    def apply_transpose(self, vector: Vector) -> Vector:
        out = np.zeros(self.shape[1])
        for block in self.blocks:
            block.matrix.add_product(vector[block.rows], out[block.columns], not block.transposed)
        return out

    def by_rows(self, of_matrix: Callable[[Matrix], Vector]) -> Vector:
        """The sum of, say, the blocks' diagonals. None may be transposed."""
        out, of_matrix = np.zeros(self.shape[0]), lru_cache(DISTINCT_TERMS)(of_matrix)
        for block in self.blocks:
            out[block.rows] += of_matrix(block.matrix)
        return out
