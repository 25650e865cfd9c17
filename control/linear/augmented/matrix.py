"""The augmented matrix [G A^T; A -S], factorised.

Unlike state and adjoint solves, it needs no regular state Jacobian and sees a barrier on the state.
"""

import math
from collections import Counter
from functools import cached_property

from petsc4py import PETSc

from ...solvers.protocol import AugmentedSolver
from ...solvers.space import Vector
from ..matrices import Resources
from .blocks import KktBlocks
from .condensed import CondensedMatrix
from .full import FullMatrix

# State unknowns up to which it is the better choice, by dimension. Time counts as one.
AFFORDABLE = {1: math.inf, 2: 1_200_000, 3: 40_000, 4: 10_000}
CONDENSED_FROM = 3_000  # state unknowns


def is_affordable(states: int, dimension: int) -> bool:
    return PETSc.Sys.hasExternalPackage("mumps") and states <= AFFORDABLE[dimension]


class AugmentedMatrix:
    """Condensed for as long as that serves, and otherwise whole."""

    def __init__(self, kkt: KktBlocks, resources: Resources, counts: Counter[str]) -> None:
        self._kkt, self._resources, self._counts = kkt, resources, counts
        self._trial = resources.enter_context(Resources())
        is_large = kkt.dimension > 1 and kkt.comm.allreduce(kkt.shape[0]) > CONDENSED_FROM
        self._condensed = CondensedMatrix(kkt, self._trial, counts) if is_large else None

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver:
        if self._condensed and (solve := self._condensed.factorize(diagonal, softness, curved)):
            return solve
        self._condensed = None
        self._trial.close()
        return self._full.factorize(diagonal, softness, curved)

    @cached_property
    def _full(self) -> FullMatrix:
        return FullMatrix(self._kkt, self._resources, self._counts)
