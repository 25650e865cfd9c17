"""The factorisation of the whole augmented matrix."""

import math
from collections import Counter

import numpy as np

from ...solvers.protocol import AugmentedSolver, SingularJacobian
from ...solvers.space import Vector, first_index
from ..matrices import Resources, through
from ..refinement import STABLE
from .blocks import KktBlocks
from .ldl import Ldl
from .whole import WholeMatrix, equilibrate

ACCURACY = 1e-8  # of a solve, whose lax pivots may cost half of the digits
REFINEMENTS, GAIN = 4, 0.1  # they go on while each gains a digit
REGULAR = 1e-4  # a random load leaves less of a residual, unless the rows are dependent


class FullMatrix:
    def __init__(
        self, kkt: KktBlocks, resources: Resources, counts: Counter[str], is_regular: bool = False
    ) -> None:
        """Unless the rows are known to be independent, a first solve probes for that."""
        self._kkt, self._counts, self._is_probed = kkt, counts, is_regular
        self._whole = whole = WholeMatrix(kkt, resources)
        self._space, self._size = whole.space, kkt.shape[1]
        self._first = first_index(kkt.comm, whole.space.local_size)
        self._rows = kkt.comm.allreduce(kkt.shape[0])
        self._ldl = Ldl(whole.mat, kkt.dimension, resources, is_refined=True)

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver:
        """The Hessian counts if `curved`, and as far as G stays positive along the constraints."""
        plain = self._kkt.of_objective_alone()
        for kkt, raised in self._whole.convexifications() if curved else ():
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
        free = self._whole.load(kkt, diagonal, softness, curved)
        curvature = np.where(free[: self._size], diagonal + curved * kkt.hessian_diagonal(), 1.0)
        self._counts["factorizations"] += 1
        return free * equilibrate(self._whole, np.arange(len(free)) < self._size, curvature)

    def _solve(self, rhs: Vector, needed: float) -> Vector:
        """With refinement. The rows are also held against their own terms: beside a large
        gradient their error would go unseen, and steps would drift off the constraints.
        """
        solution, residual, rows = np.zeros_like(rhs), rhs, slice(self._size, None)
        (size,), left = self._norms(rhs), np.full(2, math.inf)
        for _ in range(REFINEMENTS if size else 0):
            solution += through(self._ldl.solve, residual, self._whole.vectors)
            residual = rhs - self._whole.times(solution)
            terms = self._whole.times(self._space.signs * solution)
            before, norms = left, self._norms(residual, residual[rows], terms[rows])
            left, allowed = norms[:2], [ACCURACY * size, STABLE * norms[2]]
            if not ((left > allowed) & (left < GAIN * before)).any():
                break
        if size and not left[0] < needed * size:
            raise SingularJacobian("the linearised constraints are dependent")
        return solution

    def _norms(self, *vectors: Vector) -> Vector:
        return np.sqrt(self._space.dots(*((each, each) for each in vectors)))
