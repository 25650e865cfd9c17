"""The augmented matrix [G A^T; A -S], by the first of several solvers that serves.

Unlike state and adjoint solves, it needs no regular state Jacobian and sees a barrier on the state.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Protocol

from petsc4py import PETSc

from ...solvers.protocol import AugmentedSolver, Unaffordable
from ...solvers.space import Vector
from ..matrices import Resources
from .blocks import KktBlocks
from .condensed import CondensedMatrix
from .full import FullMatrix

# State unknowns up to which a factorisation beats state and adjoint solves, by dimension. Time
# counts as one.
AFFORDABLE = {1: math.inf, 2: 1_200_000, 3: 40_000, 4: 10_000}
# State unknowns from which multigrid beats it.
MULTIGRID_FROM = {1: math.inf, 2: 50_000, 3: 5_000}
CONDENSED_FROM = 3_000  # state unknowns


class NotConverged(ArithmeticError):
    """The next solver must take over."""


class Trial(Protocol):
    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver | None:
        """None, if the next must take over."""


def is_affordable(states: int, dimension: int) -> bool:
    return PETSc.Sys.hasExternalPackage("mumps") and states <= AFFORDABLE[dimension]


class AugmentedMatrix:
    """The iterative solvers that it is given, then the condensed matrix, then the whole one."""

    def __init__(
        self,
        kkt: KktBlocks,
        resources: Resources,
        counts: Counter[str],
        iterative: Sequence[Callable[[Resources], Trial]] = (),
    ) -> None:
        self._kkt, self._resources, self._counts = kkt, resources, counts
        self._untried = list(iterative)
        states = kkt.comm.allreduce(kkt.shape[0])
        self._chances = 0 if is_affordable(states, kkt.dimension) else len(iterative)
        """The iterative solvers that may yet decline the first matrix, where that matters."""
        if kkt.dimension > 1 and states > CONDENSED_FROM:
            self._untried.append(partial(CondensedMatrix, kkt, counts=counts))
        self._owned = resources.enter_context(Resources())
        self._trial: Trial | None = None

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver:
        solver = self._solver(diagonal, softness, curved)

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            nonlocal solver
            while True:
                try:
                    return solver(a, b)
                except NotConverged:
                    self._take_next()
                    solver = self._solver(diagonal, softness, curved)

        return solve

    def _solver(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver:
        while self._untried:
            self._trial = self._trial or self._untried[0](self._owned)
            if solve := self._trial.factorize(diagonal, softness, curved):
                self._chances = 0
                return solve
            self._take_next()
            self._chances -= 1
            if self._chances == 0:
                raise Unaffordable
        return self._full.factorize(diagonal, softness, curved)

    def _take_next(self) -> None:
        self._owned.close()
        self._trial, self._untried = None, self._untried[1:]

    @cached_property
    def _full(self) -> FullMatrix:
        return FullMatrix(self._kkt, self._resources, self._counts)
