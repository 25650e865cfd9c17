"""Conn, Gould, Orban and Toint, "A primal-dual trust-region algorithm for minimizing a non-convex
function subject to general inequality and linear equality constraints".

This is the inner iteration, Algorithm 3.1. The paper's iterates meet their linear equalities.
Here a normal step and a penalty cope with those that do not; both vanish once they do.
"""

import math
from dataclasses import dataclass

from ..driver import StepReport
from ..protocol import LinearMap
from ..space import Vector
from ..trust_region import GOOD_RATIO, decrease_ratio, next_radius
from .interior import InteriorMethod
from .lanczos import LanczosStep, gltr
from .line_search import Trial, corrected, merit_decrease, merit_noise, trial_at
from .normal import normal_step

ACCEPTABLE = 0.01  # eta_1
SHARE_OF_PENALTY = 0.3  # of the predicted decrease, as in Byrd, Hribar and Nocedal
CORRECTORS, BACKTRACKS = 4, 10


@dataclass(frozen=True, kw_only=True)
class PrimalDualOptions:
    """Options of the method "primal-dual"."""

    second_order: bool = True
    """Look for negative curvature before reporting convergence."""
    factorize: bool | None = None
    """Project by a factorised augmented matrix, not state and adjoint solves. None chooses."""


@dataclass
class PrimalDualMemory:
    radius: float
    normal_radius: float
    penalty: float = 0.0


class PrimalDual(InteriorMethod[PrimalDualOptions, PrimalDualMemory]):
    name = "primal-dual"

    def _fresh_memory(self) -> PrimalDualMemory:
        radius = max(self.program.variables.norm(self.point.x), 1.0)
        radius *= 1 if self.program.is_algebraic else 10
        return PrimalDualMemory(radius, radius)

    def _step(self) -> StepReport:
        point, own = self.point, self.memory.own
        hessian = point.hessian(point.multiplier)
        normal = normal_step(point, own.normal_radius)
        gradient = point.lagrangian_gradient(point.multiplier) + hessian(normal)
        tangential = gltr(point, gradient, hessian, own.radius, self.forcing)
        whole, offsets = self._recentred(normal + tangential.step, hessian, tangential)
        share = self.barrier.longest_step(point.x, whole)
        share, predicted, needed = self._prediction(whole, share, hessian)
        step = share * whole
        trial, ratio = self._try(step, predicted)
        if trial and ratio >= ACCEPTABLE and not self._move(trial.x, trial.values, whole, offsets):
            ratio = -math.inf
        if ratio >= GOOD_RATIO:  # or one wild early iterate would shorten all later steps
            own.penalty = max(needed, own.penalty / 2)
        self._update_radii(ratio, share, tangential, point.space.norm(normal))
        return self._report(point, step, point.reduction(step), predicted, tangential.iterations)

    def _prediction(
        self, whole: Vector, share: float, hessian: LinearMap
    ) -> tuple[float, float, float]:
        """The share of the step to take, its predicted decrease, and the penalty that it needs.

        The logarithms are known, so they count as they are, and the ratio judges the model alone.
        """
        point, own = self.point, self.memory.own
        for _ in range(BACKTRACKS):
            step, taken = share * whole, share
            reduction, needed = point.reduction(step), 0.0
            cost = point.space.dot(point.gradient + hessian(step) / 2, step)
            if reduction > point.violation_noise:
                needed = cost / ((1 - SHARE_OF_PENALTY) * reduction)
            own.penalty = max(needed, 1e-6, own.penalty)
            quadratic = own.penalty * reduction - cost
            predicted = quadratic - self.barrier.model_error(point.x, step)
            if predicted >= 1e-8 * quadratic - point.noise - point.unpriced_cost:
                break
            share /= 2
        return taken, predicted, needed

    def _recentred(
        self, step: Vector, hessian: LinearMap, tangential: LanczosStep
    ) -> tuple[Vector, Vector | float]:
        """Bend the step away from the few bounds that cut it short. That costs only solves."""
        point, barrier, own = self.point, self.barrier, self.memory.own
        offsets: Vector | float = 0.0

        def gain(step: Vector) -> float:
            step = barrier.longest_step(point.x, step) * step
            cost = point.space.dot(gradient + hessian(step) / 2, step)
            return worth * point.reduction(step) - cost

        def bend(push: Vector) -> Vector:
            if tangential.iterations > 2:
                return gltr(point, push, hessian, own.radius, 0.03).step
            # The preconditioner has proved close to the Hessian, so one projection will do.
            downhill = -point.project(push)
            curvature = point.space.dot(downhill, hessian(downhill))
            return downhill * (-point.space.dot(push, downhill) / curvature if curvature > 0 else 0)

        gradient = point.lagrangian_gradient(point.multiplier)
        normal_cost = abs(point.space.dot(gradient + hessian(step), step))
        worth = 2 * normal_cost / point.violation if point.violation > point.violation_noise else 0
        for _ in range(0 if tangential.on_boundary else CORRECTORS):
            if (share := barrier.longest_step(point.x, step)) > 0.9:
                break
            further, push = barrier.recentring(point.x, step, offsets, min(1.0, 2 * share + 0.3))
            bent = step + bend(push)
            if barrier.longest_step(point.x, bent) < 1.05 * share or gain(bent) < gain(step) / 2:
                break
            step, offsets = bent, offsets + further
        return step, offsets

    def _try(self, step: Vector, predicted: float) -> tuple[Trial | None, float]:
        """Step 3, with a second-order correction if the constraints' curvature spoils it."""
        point, penalty = self.point, self.memory.own.penalty
        noise = merit_noise(point, penalty) + point.unpriced_cost

        def ratio(trial: Trial | None) -> float:
            actual = merit_decrease(point, trial, penalty) if trial else -math.inf
            return decrease_ratio(actual, predicted, noise)

        trial = trial_at(point, step)
        if trial and ratio(trial) < GOOD_RATIO:
            trial = max(trial, corrected(point, step, trial), key=ratio)
        return trial, ratio(trial)

    def _update_radii(
        self, ratio: float, share: float, tangential: LanczosStep, normal_length: float
    ) -> None:
        own, longest = self.memory.own, max(tangential.length, normal_length)
        if share < 0.5 and tangential.on_boundary:
            own.radius = max(2 * share, 0.1) * tangential.length  # the bounds cut it anyway
        if ratio >= GOOD_RATIO or tangential.length >= 0.1 * longest:
            own.radius = next_radius(own.radius, share * tangential.length, ratio)
        if ratio >= GOOD_RATIO or normal_length >= 0.1 * longest:
            own.normal_radius = next_radius(own.normal_radius, share * normal_length, ratio)
