"""The augmented matrix with all its unknowns, and the exact Hessian in G."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ...solvers.protocol import AugmentedSolver, SingularJacobian
from ...solvers.space import Space, Vector, first_index
from ..matrices import Resources, through
from ..refinement import STABLE
from .blocks import KktBlocks
from .ldl import Ldl

ACCURACY = 1e-8  # of a solve, whose lax pivots may cost half of the digits
REFINEMENTS, GAIN = 4, 0.1  # they go on while each gains a digit
REGULAR = 1e-4  # a random load leaves less of a residual, unless the rows are dependent


class FullMatrix:
    """Each rank owns its variables, followed by its rows."""

    def __init__(
        self, kkt: KktBlocks, resources: Resources, counts: Counter[str], is_regular: bool = False
    ) -> None:
        """Unless the rows are known to be independent, a first solve probes for that."""
        comm, (rows, variables) = kkt.comm, kkt.shape
        self._kkt, self._counts = kkt, counts
        self._size, size = variables, variables + rows
        self._first = first = first_index(comm, size)
        self._rows = comm.allreduce(rows)
        jacobian, self._kept = kkt.jacobian_places(first + variables, first)
        diagonal = np.tile(first + np.arange(size), (2, 1))
        places = np.hstack([kkt.hessian_places(first), jacobian, jacobian[::-1], diagonal])
        self._mat = resources.own(PETSc.Mat().createAIJ(((size, None), (size, None)), comm=comm))
        self._mat.setPreallocationCOO(*places.astype(PETSc.IntType))
        self._vectors = [resources.own(self._mat.createVecRight()) for _ in range(2)]
        self._ldl = Ldl(self._mat, kkt.dimension, resources)
        self._is_probed, self._space = is_regular, Space(comm, np.ones(size))

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver:
        """The Hessian counts if `curved`, and as far as G stays positive along the constraints."""
        plain = self._kkt.of_objective_alone()
        for kkt, raised in self._convexifications() if curved else ():
            scale = self._load(kkt, diagonal + raised, softness, curved)
            if self._is_convex():
                break
        else:
            diagonal = diagonal + curved * plain.hessian_diagonal()
            scale = self._load(plain, diagonal, softness, curved=False)
            self._ldl.renew()
        if not self._is_probed and not self._space.any(softness != 0):
            self._solve(np.sin(self._first + np.arange(len(scale)) ** 1.5), needed=REGULAR)
            self._is_probed = True
        return self._solver(scale)

    def if_convex(self, diagonal: Vector, softness: Vector) -> AugmentedSolver | None:
        """With all Hessians, unless G is not positive along the constraints then."""
        scale = self._load(self._kkt, diagonal, softness, curved=True)
        return self._solver(scale) if self._is_convex() else None

    def _convexifications(self) -> Iterator[tuple[KktBlocks, Vector | float]]:
        """Ever less exact Hessians, each with what is added to its diagonal."""
        if any(each.weight for each in self._kkt.of_constraints):
            yield self._kkt, 0.0
        yield (plain := self._kkt.of_objective_alone()), 0.0
        if self._space.any((concavity := plain.concavity()) > 0):
            yield plain, 2 * concavity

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
        mat, (left, work) = self._mat, self._vectors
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
        """With refinement. The rows are also held against their own terms: beside a large
        gradient their error would go unseen, and steps would drift off the constraints.
        """
        solution, residual, rows = np.zeros_like(rhs), rhs, slice(self._size, None)
        (size,), left = self._norms(rhs), np.full(2, math.inf)
        for _ in range(REFINEMENTS if size else 0):
            solution += through(self._ldl.solve, residual, self._vectors)
            residual = rhs - through(self._mat.mult, solution, self._vectors)
            terms = through(self._mat.mult, self._space.signs * solution, self._vectors)
            before, norms = left, self._norms(residual, residual[rows], terms[rows])
            left, allowed = norms[:2], [ACCURACY * size, STABLE * norms[2]]
            if not ((left > allowed) & (left < GAIN * before)).any():
                break
        if size and not left[0] < needed * size:
            raise SingularJacobian("the linearised constraints are dependent")
        return solution

    def _norms(self, *vectors: Vector) -> Vector:
        return np.sqrt(self._space.dots(*((each, each) for each in vectors)))
