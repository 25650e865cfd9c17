"""The augmented matrix with a lumped Hessian of the state, solved by a Krylov method."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from typing import Protocol

import numpy as np

from ...solvers.protocol import AugmentedSolver, Operator
from ...solvers.space import Space, Vector
from ..matrices import BlockOperator, Matrix
from .blocks import KktBlocks
from .matrix import NotConverged, is_affordable

ACCURACY = 1e-3  # of the step, in the norm of G. The outer methods take no more steps for it.
CANCELLING = 10.0  # by how much the step may be shorter than what its error is measured against
# Richardson's factors after a first of 1. They leave an eighth of the error on [1/5, 1].
RELAXATIONS = 1.55, 3.9
MOST_ROUNDS = 3
# What the direct solver costs on a mesh in 2D, in Krylov iterations. In 3D it is never the quicker.
FACTORIZATION = 4  # for each entry in a row of the Jacobian
IN_TIME = 0.01  # for the unknowns in a cut through space and time, to the power 1.5
SUBSTITUTION = 2


def factorization_cost(kkt: KktBlocks) -> float:
    states = kkt.comm.allreduce(kkt.shape[0])
    if not is_affordable(states, kkt.dimension) or kkt.mesh_dimension > 2:
        return math.inf
    if kkt.dimension <= 2:
        return FACTORIZATION * kkt.row_length()
    in_step = states / kkt.steps
    return float(IN_TIME * min(in_step, kkt.steps * math.sqrt(in_step)) ** 1.5)


def next_tolerance(error: float, length: float, accuracy: float) -> float:
    """For another round, after one that left this error in a step of this length. Zero, if none."""
    if error <= CANCELLING * accuracy * length:
        return 0.0
    return max(accuracy * length / error, accuracy)


class Compliance:
    """About the inverse of the control's Hessian H plus a diagonal.

    That of the lumped H is off by a factor of up to 5 for linear elements, which the outer method
    would pay for in solves. Richardson's iteration keeps it linear, and positive definite, since
    absolute row sums bound H.
    """

    def __init__(self, hessian: BlockOperator, diagonal: Vector) -> None:
        bound = hessian.by_rows(methodcaller("absolute_row_sums"))
        self.lumped = 1 / (diagonal + bound)
        self.off_diagonal_share = (bound - hessian.by_rows(Matrix.diagonal)) * self.lumped
        self._hessian, self._diagonal = hessian, np.where(np.isfinite(diagonal), diagonal, 0.0)

    def __call__(self, load: Vector) -> Vector:
        solution = self.lumped * load
        for factor in RELAXATIONS:
            left = load - self._diagonal * solution - self._hessian.apply(solution)
            solution += factor * self.lumped * left
        return solution


@dataclass(frozen=True)
class CondensedSystem:
    """What is left without the control:  G y + A^T p = a,  A y - C p = b.

    A is the state Jacobian, and C = B G_u^-1 B^T + S holds the control's.
    """

    space: Space
    by_state: Operator
    by_control: Operator
    curvature: Vector
    """G, of the state."""
    of_objective: Vector
    """The objective's share of it."""
    compliance: Compliance
    """G_u^-1."""
    softness: Vector

    def product(self, state: Vector, multiplier: Vector) -> Vector:
        upper = self.curvature * state + self.by_state.apply_transpose(multiplier)
        return np.concatenate([upper, self.by_state.apply(state) - self.control_term(multiplier)])

    def control_term(self, multiplier: Vector) -> Vector:
        pull = self.compliance(self.by_control.apply_transpose(multiplier))
        return self.by_control.apply(pull) + self.softness * multiplier

    def lumped_control_term(self) -> Vector:
        return np.abs(self.control_term(np.ones_like(self.curvature)))


type CondensedSolver = Callable[[Vector, Vector, float], tuple[Vector, Vector, float]]
"""From a, b and a tolerance: y, p, and the norm against which their error is that small."""


class Preconditioning(Protocol):
    def solver_for(self, system: CondensedSystem, count: Callable[[], None]) -> CondensedSolver:
        """It calls `count` for each iteration, which may raise `NotConverged`."""


class IterativeMatrix:
    def __init__(
        self,
        kkt: KktBlocks,
        jacobians: tuple[Operator, Operator],
        method: Preconditioning,
        counts: Counter[str],
        memory: float,
    ) -> None:
        """`jacobians` are those by the state and by the control. `memory` is for a basis."""
        self._kkt, self._jacobians, self._method = kkt, jacobians, method
        self._space = Space(kkt.comm, np.ones(kkt.shape[0]), memory=memory)
        self._counts, self._factorization = counts, factorization_cost(kkt)
        self._saved = 0.0
        """So far, against the direct solver."""

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver | None:
        """None, if another solver must take over. The one returned may raise `NotConverged`."""
        states, (by_state, by_control) = self._kkt.shape[0], self._jacobians
        space = self._space
        lumped = self._kkt.lumped_hessian() if curved else np.zeros_like(diagonal)
        if lumped is None or self._saved < 0 or space.any(np.isinf(diagonal[:states])):
            return None
        self._saved += self._factorization
        curvature = (diagonal + lumped)[:states]
        compliance = Compliance(self._kkt.control_hessian(curved), diagonal[states:])
        system = CondensedSystem(
            space, by_state, by_control, curvature, lumped[:states], compliance, softness
        )
        solve_condensed = self._method.solver_for(system, self._count)

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            """Where a is mostly A^T p, as a gradient near the solution is, it takes rounds."""
            state, multiplier, rtol = space.zeros(), space.zeros(), ACCURACY
            control, left = compliance(a[states:]), a[:states]
            for _ in range(MOST_ROUNDS):
                missing = b - by_control.apply(control) - by_state.apply(state)
                y, p, size = solve_condensed(left, missing + softness * multiplier, rtol)
                self._saved += SUBSTITUTION
                state, multiplier = state + y, multiplier + p
                pull = a[states:] - by_control.apply_transpose(multiplier)
                control = compliance(pull)
                length = math.sqrt(space.sum(np.array([curvature @ state**2, pull @ control])))
                if not (rtol := next_tolerance(rtol * size, length, ACCURACY)):
                    break
                left = a[:states] - curvature * state - by_state.apply_transpose(multiplier)
            return np.concatenate([state, control]), multiplier

        return solve

    def _count(self) -> None:
        self._counts["krylov_iterations"] += 1
        self._saved -= 1
        if self._saved < -self._factorization:
            raise NotConverged
