"""The whole augmented matrix [G A^T; A -S], factorised by MUMPS.

Unlike state and adjoint solves, it needs no regular state Jacobian and sees a barrier on the state.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..solvers.protocol import AugmentedSolver, SingularJacobian
from ..solvers.space import Vector, first_index
from .matrices import Block, Resources

# State unknowns up to which it is the better choice, by dimension. Time counts as one.
AFFORDABLE = {1: math.inf, 2: 1_200_000, 3: 40_000, 4: 10_000}
NEGATIVE_PIVOTS = 12  # MUMPS' INFOG index

type Indices = NDArray[np.int32]


def is_affordable(states: int, dimension: int) -> bool:
    return PETSc.Sys.hasExternalPackage("mumps") and states <= AFFORDABLE[dimension]


@dataclass(frozen=True)
class Pieces:
    hessian: list[Block]
    jacobian: list[Block]
    dirichlet_rows: NDArray[np.intp]
    """The Jacobian's rows that the identity, less the blocks `imposed`, replaces."""
    imposed: list[Block]


class AugmentedMatrix:
    """Each rank owns its variables, followed by its rows. The pattern is analysed once."""

    def __init__(
        self,
        comm: MPI.Comm,
        shape: tuple[int, int],
        pieces: Pieces,
        dimension: int,
        resources: Resources,
        counts: Counter[str],
    ) -> None:
        if not PETSc.Sys.hasExternalPackage("mumps"):
            raise ValueError("This problem needs a PETSc with MUMPS.")
        self._comm, self._pieces, self._counts = comm, pieces, counts
        self._size, size = shape[1], sum(shape)
        self._first = first_index(comm, size)
        self._rows = comm.allreduce(shape[0])
        self._mat = resources.own(PETSc.Mat().createAIJ(((size, None), (size, None)), comm=comm))
        self._mat.setPreallocationCOO(*self._pattern(shape))
        self._mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._vectors = [resources.own(self._mat.createVecRight()) for _ in range(3)]
        self._pc = resources.own(PETSc.PC().create(comm))
        self._pc.setOptionsPrefix("augmented_")
        self._pc.setOperators(self._mat)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        factor = self._pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 2 if dimension < 3 else 7)
        factor.setMumpsCntl(1, 1e-6)  # few delayed pivots; refinement makes up for them
        self._is_probed = False

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver:
        """The Hessian counts if `curved`, and if G is then positive along the constraints."""
        scale = self._load(diagonal, softness, curved)
        if curved and self._pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS) != self._rows:
            scale = self._load(diagonal + self._hessian_diagonal(), softness, curved=False)
        if not self._is_probed and not self._comm.allreduce(int(softness.any())):
            self._solve(np.sin(self._first + np.arange(len(scale)) ** 1.5), needed=1e-4)
            self._is_probed = True

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            solution = scale * self._solve(scale * np.concatenate([a, b]), needed=math.inf)
            return solution[: self._size], solution[self._size :]

        return solve

    def _load(self, diagonal: Vector, softness: Vector, curved: bool) -> Vector:
        """Factorise, and return the scaling. That is zero for fixed variables."""
        pieces, mat, (left, work, _) = self._pieces, self._mat, self._vectors
        entries = cache(lambda matrix: matrix.mat.getValuesCSR()[2])
        hessian = [curved * entries(block.matrix) for block in pieces.hessian]
        jacobian = [entries(block.matrix) for block in pieces.jacobian]
        jacobian += [-entries(block.matrix) for block in pieces.imposed]
        jacobian = [self._kept * np.concatenate([*jacobian, np.ones(len(pieces.dirichlet_rows))])]
        free = np.isfinite(diagonal)
        on_diagonal = [np.where(free, diagonal, 0.0), -softness]
        mat.setValuesCOO(np.concatenate([*hessian, *jacobian, *jacobian, *on_diagonal]))
        scale = np.ones(len(diagonal) + len(softness))
        scale[: self._size] = (diagonal + curved * self._hessian_diagonal()) ** -0.5
        left.array_w[:] = scale
        mat.diagonalScale(left, left)
        pointers, _, values = mat.getValuesCSR()
        largest = np.maximum.reduceat(np.abs(values), pointers[:-1])[self._size :]
        scale[self._size :] = 1 / np.where(largest > 0, largest, 1.0)
        left.array_w[:] = np.concatenate([np.ones(self._size), scale[self._size :]])
        mat.diagonalScale(left, left)
        work.array_w[:] = scale == 0
        mat.setDiagonal(work, PETSc.InsertMode.ADD_VALUES)
        self._counts["factorizations"] += 1
        for room in (100, 400, 2000):
            self._pc.getFactorMatrix().setMumpsIcntl(14, room)
            self._pc.setFailedReason(0)
            self._pc.setOperators(mat)
            self._pc.setUp()
            if not (error := self._pc.getFactorMatrix().getMumpsInfog(1)) < 0:
                return scale
            if error not in (-8, -9):  # anything but too little room for delayed pivots
                break
            mat.stateIncrease()
        raise SingularJacobian("the linearised constraints are dependent")

    def _solve(self, rhs: Vector, needed: float) -> Vector:
        b, x, residual = self._vectors
        solution = np.zeros_like(rhs)
        residual.array_w[:] = rhs
        size = left = residual.norm()
        for _ in range(4):
            if left <= 1e-8 * size:
                break
            self._pc.apply(residual, x)
            solution += x.array_r
            x.array_w[:], b.array_w[:] = solution, rhs
            self._mat.mult(x, residual)
            residual.aypx(-1, b)
            before, left = left, residual.norm()
            if not left < 0.1 * before:
                break
        if size and not left < needed * size:
            raise SingularJacobian("the linearised constraints are dependent")
        return solution

    def _hessian_diagonal(self) -> Vector:
        diagonal = np.zeros(self._size)
        for block in self._pieces.hessian:
            if block.rows is block.columns:  # equal slices could be empty ones of two variables
                diagonal[block.rows] += block.matrix.diagonal()
        return np.abs(diagonal)

    def _pattern(self, shape: tuple[int, int]) -> tuple[Indices, Indices]:
        """The global rows and columns of the entries, in the order in which `_load` lists them."""
        pieces, first_row = self._pieces, self._first + shape[1]
        hessian = [self._placed(block, self._first) for block in pieces.hessian]
        raw, imposed = (
            [self._placed(block, first_row) for block in group]
            for group in (pieces.jacobian, pieces.imposed)
        )
        identity = np.array(
            [first_row + pieces.dirichlet_rows, self._first + pieces.dirichlet_rows]
        )
        jacobian = np.hstack([*raw, *imposed, identity])
        is_raw = np.arange(jacobian.shape[1]) < sum(places.shape[1] for places in raw)
        self._kept = ~(is_raw & np.isin(jacobian[0], identity[0]))
        diagonal = np.tile(self._first + np.arange(sum(shape)), (2, 1))
        rows, columns = np.hstack([*hessian, jacobian, jacobian[::-1], diagonal])
        return rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)

    def _placed(self, block: Block, first_row: int) -> NDArray[np.intp]:
        """The global row and column of each entry of a block."""
        own = block.mirrored if block.transposed else block
        pointers, columns, _ = own.matrix.mat.getValuesCSR()
        rows = (
            first_row + own.rows.start + np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
        )
        ranges = own.matrix.mat.getOwnershipRangesColumn()
        offsets = np.array(self._comm.allgather(self._first + own.columns.start)) - ranges[:-1]
        columns = columns + offsets[np.searchsorted(ranges, columns, side="right") - 1]
        return np.array([columns, rows] if block.transposed else [rows, columns])
