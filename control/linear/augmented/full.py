"""The augmented matrix with all its unknowns, and the exact Hessian in G."""

import math
from collections import Counter

import numpy as np
from petsc4py import PETSc

from ...solvers.protocol import AugmentedSolver, SingularJacobian
from ...solvers.space import Vector, first_index
from ..matrices import Resources
from .blocks import KktBlocks
from .ldl import Ldl


class FullMatrix:
    """Each rank owns its variables, followed by its rows."""

    def __init__(
        self, kkt: KktBlocks, resources: Resources, counts: Counter[str], is_regular: bool = False
    ) -> None:
        """Unless the rows are known to be independent, a first solve probes for that."""
        comm, (rows, variables) = kkt.comm, kkt.shape
        self._comm, self._kkt, self._counts = comm, kkt, counts
        self._size, size = variables, variables + rows
        self._first = first = first_index(comm, size)
        self._rows = comm.allreduce(rows)
        jacobian, self._kept = kkt.jacobian_places(first + variables, first)
        diagonal = np.tile(first + np.arange(size), (2, 1))
        places = np.hstack([kkt.hessian_places(first), jacobian, jacobian[::-1], diagonal])
        self._mat = resources.own(PETSc.Mat().createAIJ(((size, None), (size, None)), comm=comm))
        self._mat.setPreallocationCOO(*places.astype(PETSc.IntType))
        self._vectors = [resources.own(self._mat.createVecRight()) for _ in range(3)]
        self._ldl = Ldl(self._mat, kkt.dimension, resources)
        self._is_probed = is_regular

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver:
        """The Hessian counts if `curved`, and as far as G stays positive along the constraints."""
        plain = self._kkt.of_objective_alone()
        has_weights = any(each.weight for each in self._kkt.of_constraints)
        with_hessians = [self._kkt, plain] if has_weights else [plain]
        for kkt in with_hessians if curved else []:
            scale = self._load(kkt, diagonal, softness, curved)
            if self._is_convex():
                break
        else:
            diagonal = diagonal + curved * plain.hessian_diagonal()
            scale = self._load(plain, diagonal, softness, curved=False)
            self._ldl.renew()
        if not self._is_probed and not self._comm.allreduce(int(softness.any())):
            self._solve(np.sin(self._first + np.arange(len(scale)) ** 1.5), needed=1e-4)
            self._is_probed = True
        return self._solver(scale)

    def if_convex(self, diagonal: Vector, softness: Vector) -> AugmentedSolver | None:
        """With all Hessians, unless G is not positive along the constraints then."""
        scale = self._load(self._kkt, diagonal, softness, curved=True)
        return self._solver(scale) if self._is_convex() else None

    def _is_convex(self) -> bool:
        """Factorise. A Hessian that cancels the diagonal is singular, through no fault of A."""
        try:
            return self._ldl.renew() == self._rows
        except SingularJacobian:
            return False

    def _solver(self, scale: Vector) -> AugmentedSolver:
        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            solution = scale * self._solve(scale * np.concatenate([a, b]), needed=math.inf)
            return solution[: self._size], solution[self._size :]

        return solve

    def _load(self, kkt: KktBlocks, diagonal: Vector, softness: Vector, curved: bool) -> Vector:
        """Set the values to factorise, and return their scaling: zero for fixed variables."""
        mat, (left, work, _) = self._mat, self._vectors
        hessian, jacobian = curved * kkt.hessian_values(), self._kept * kkt.jacobian_values()
        free = np.isfinite(diagonal)
        on_diagonal = [np.where(free, diagonal, 0.0), -softness]
        mat.setValuesCOO(np.concatenate([hessian, jacobian, jacobian, *on_diagonal]))
        scale = np.ones(len(diagonal) + len(softness))
        scale[: self._size] = (diagonal + curved * kkt.hessian_diagonal()) ** -0.5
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
        return scale

    def _solve(self, rhs: Vector, needed: float) -> Vector:
        b, x, residual = self._vectors
        solution = np.zeros_like(rhs)
        residual.array_w[:] = rhs
        size = left = residual.norm()
        for _ in range(4):
            if left <= 1e-8 * size:
                break
            self._ldl.solve(residual, x)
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
