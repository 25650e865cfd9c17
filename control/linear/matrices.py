"""PETSc matrices that act on arrays, alone or as blocks of a larger operator."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..solvers.space import Labels, Mask, Vector, first_index

# Of entries to trace. A mass matrix's entries sum to more than its trace; a stiffness' cancel.
MASS_LIKE = 0.3
DISTINCT_TERMS = 16  # in one time step, as a rule
BATCH = 16  # products with one matrix that are taken together, in half the time

type Places = list[tuple[slice, slice]]
"""Where a matrix acts: its rows and columns in each of its blocks."""


class Resources(ExitStack):
    """Destroys PETSc objects on all ranks at once, which garbage collection cannot."""

    def own[T: Any](self, petsc_object: T) -> T:
        self.callback(petsc_object.destroy)
        return petsc_object


class Matrix:
    is_symmetric = False
    """If that is known, a transposed product is a plain one, which takes half the time."""

    def __init__(self, mat: PETSc.Mat, resources: Resources, like: "Matrix | None" = None) -> None:
        """`like` is a matrix of the same layout, whose work vectors this one shares."""
        self._mat, self._resources = resources.own(mat), resources
        self.version = 0
        """Counts the changes of its values."""
        self.vectors: tuple[PETSc.Vec, ...] = (
            like.vectors if like else tuple(map(resources.own, mat.createVecs()))
        )

    @property
    def mat(self) -> PETSc.Mat:
        return self._mat

    def transposed(self) -> "Matrix":
        """A copy, whose products are quicker than transposed ones."""
        return Matrix(self.mat.transpose(PETSc.Mat()), self._resources)

    def part(self, rows: Labels, columns: Labels, resources: Resources) -> "Matrix":
        """A copy. Each rank names some of its own rows and columns, in ascending order."""
        mat = self.mat
        firsts = mat.getOwnershipRange()[0], mat.getOwnershipRangeColumn()[0]
        with Resources() as scratch:
            sets = (
                scratch.own(PETSc.IS().createGeneral((first + own).astype(PETSc.IntType), mat.comm))
                for first, own in zip(firsts, (rows, columns), strict=True)
            )
            return Matrix(mat.createSubMatrix(*sets), resources)

    def absolute(self, resources: Resources) -> "Matrix":
        """A copy with the entries' magnitudes."""
        pointers, columns, values = self.mat.getValuesCSR()
        csr = pointers, columns, np.abs(values, out=values)
        mat = PETSc.Mat().createAIJ(self.mat.getSizes(), csr=csr, comm=self.mat.comm)
        return Matrix(mat, resources, like=self)

    def scale(self, factors: Vector | Mask) -> None:
        """Its rows and its columns."""
        self.vectors[0].array_w[:] = factors
        self.mat.diagonalScale(self.vectors[0], self.vectors[0])

    def times(self, vector: Vector, transpose: bool = False) -> Vector:
        out = np.zeros(self.vectors[not transpose].getLocalSize())
        self.add_product(vector, out, transpose)
        return out

    def add_product(self, vector: Vector, out: Vector, transpose: bool = False) -> None:
        transpose = transpose and not self.is_symmetric
        source, target = self.vectors[::-1] if transpose else self.vectors
        mat = self.mat
        source.placeArray(vector)
        target.placeArray(out)
        (mat.multTransposeAdd if transpose else mat.multAdd)(source, target, target)
        source.resetArray()
        target.resetArray()

    def add_products(self, places: Places, vector: Vector, out: Vector, transpose: bool) -> None:
        """For many time steps that share this matrix."""
        in_batches = len(places) - len(places) % BATCH
        in_batches *= bool(in_batches) and self._may_batch
        for first in range(0, in_batches, BATCH):
            batch = self._batches[transpose and not self.is_symmetric].of(self)
            batch.add_products(places[first : first + BATCH], vector, out)
        for rows, columns in places[in_batches:]:
            self.add_product(vector[columns], out[rows], transpose)

    @cached_property
    def _may_batch(self) -> bool:
        """PETSc 3.25 crashes in a product with a dense matrix of which a rank owns nothing."""
        ranges = self.mat.getOwnershipRanges(), self.mat.getOwnershipRangesColumn()
        return bool(np.diff(ranges).all())

    @cached_property
    def _batches(self) -> list["_Batch"]:
        return [_Batch(self._resources, transpose) for transpose in (False, True)]

    def diagonal(self) -> Vector:
        return self.mat.getDiagonal(self.vectors[1]).array.copy()

    def absolute_row_sums(self) -> Vector:
        pointers, _, values = self.mat.getValuesCSR()
        return row_sums(pointers, np.abs(values, out=values))


def through(
    operation: Callable[[PETSc.Vec, PETSc.Vec], None], vector: Vector, work: Sequence[PETSc.Vec]
) -> Vector:
    """What a square operator of PETSc's makes of an array, without copies."""
    (source, *_, target), result = work, np.empty(len(vector))
    source.placeArray(vector)
    target.placeArray(result)
    try:
        operation(source, target)
    finally:
        source.resetArray()
        target.resetArray()
    return result


def row_sums(pointers: NDArray[np.integer], values: Vector) -> Vector:
    sums, filled = np.zeros(len(pointers) - 1), np.diff(pointers) > 0
    sums[filled] = np.add.reduceat(values, pointers[:-1][filled])
    return sums


class _Batch:
    """A product with a dense matrix. PETSc's transposed one is no quicker than single ones."""

    def __init__(self, resources: Resources, transpose: bool) -> None:
        self._owned, self._transpose = resources.enter_context(Resources()), transpose
        self._version: int | None = None

    def of(self, matrix: Matrix) -> "_Batch":
        if self._version != matrix.version:
            self._owned.close()
            own, mat, self._version = self._owned.own, matrix.mat, matrix.version
            mat = self._mat = own(mat.transpose(PETSc.Mat())) if self._transpose else mat
            sizes = mat.getSizes()[1], (None, BATCH)
            self._dense = own(PETSc.Mat().createDense(sizes, comm=mat.comm).setUp())
            self._dense.assemble()
            self._product = own(mat.matMult(self._dense))
        return self

    def add_products(self, places: Places, vector: Vector, out: Vector) -> None:
        for line, (_, columns) in zip(self._dense.getDenseArray().T, places, strict=True):
            line[:] = vector[columns]
        self._mat.matMult(self._dense, result=self._product)
        for line, (rows, _) in zip(self._product.getDenseArray(True).T, places, strict=True):
            out[rows] += line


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
        for (matrix, transpose), places in self._by_matrix.items():
            matrix.add_products(places, vector, out, transpose)
        return out

    def apply_transpose(self, vector: Vector) -> Vector:
        return self._transposed.apply(vector)

    @cached_property
    def _transposed(self) -> "BlockOperator":
        return BlockOperator(self.shape[::-1], (block.mirrored for block in self.blocks))

    @cached_property
    def _by_matrix(self) -> dict[tuple[Matrix, bool], Places]:
        places = defaultdict(list)
        for block in self.blocks:
            places[block.matrix, block.transposed].append((block.rows, block.columns))
        return places

    def by_rows(self, of_matrix: Callable[[Matrix], Vector]) -> Vector:
        """The sum of, say, the blocks' diagonals. None may be transposed."""
        out, of_matrix = np.zeros(self.shape[0]), lru_cache(DISTINCT_TERMS)(of_matrix)
        for block in self.blocks:
            out[block.rows] += of_matrix(block.matrix)
        return out
