"""Conn, Gould, Orban and Toint, "A primal-dual trust-region algorithm for minimizing a non-convex
function subject to general inequality and linear equality constraints".

This is the inner iteration, Algorithm 3.1. The paper's iterates meet their linear equalities.
Here a normal step and a penalty cope with those that do not; both vanish once they do.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from operator import itemgetter

from ..driver import StepReport
from ..protocol import LinearMap
from ..space import Vector
from ..trust_region import GOOD_RATIO, MOST_GROWTH, decrease_ratio, next_growth, next_radius
from .interior import InteriorMethod
from .lanczos import LanczosStep, gltr
from .line_search import Trial, corrected_trials, merit_decrease, merit_noise, solved_trial
from .normal import normal_step
from .schedule import LastStep


@dataclass(frozen=True)
class Constants:
    # Section 5
    eta_1: float = 0.01
    # Byrd, Hribar and Nocedal, "An interior point algorithm for large-scale nonlinear programming"
    penalty_share: float = 0.3
    """Of the predicted decrease, which the violation's fall must make up."""
    # Gondzio, "Multiple centrality corrections in a primal-dual method for linear programming"
    correctors: int = 4
    least_gain: float = 1.05
    long_enough: float = 0.9
    # Ours
    first_radius: float = 10.0
    """In natural steps, so that a good first Newton step is not cut."""
    least_penalty: float = 1e-6
    """Of `Point.objective_share`. Without it, a step that only restores would predict nothing."""
    backtracks: int = 25
    """Halvings. They span the root of the precision."""
    blocked_left: float = 0.2
    """Of the share of a Newton step that is cut: what the blocking entry keeps of its distance
    besides. The other products fall little, so it would be far off centre and block the next steps.
    """
    minor: float = 0.1
    """A part of a step that is this much shorter than the other is not to blame for a failure."""
    asymmetry: float = 0.1
    """Of the gradient: the random part that it gets after a step of negative curvature."""
    funnel: float = 1.0
    """The natural residual. A solved trial may not raise the violation beyond it, since no penalty
    outweighs a concave objective far from the constraints.
    """
    slow_share: float = 0.3
    """Of a step with several factorisations: what one more costs."""
    concave_steps: int = 3
    """About so many more follow a step of negative curvature, since each takes one direction."""


CONSTANTS = Constants()


def is_successful(ratio: float) -> bool:
    """Step 3."""
    return ratio >= CONSTANTS.eta_1


def needed_penalty(cost: float, reduction: float) -> float:
    """For a step with this change of the objective's model, and this fall of the violation."""
    return cost / ((1 - CONSTANTS.penalty_share) * reduction)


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
    most_growth: float = MOST_GROWTH
    penalty: float = 0.0
    was_concave: bool = False
    wants_exact: bool = False
    """Whether a factorisation with the whole Hessian is worth trying."""
    multiplier: Vector | None = None
    """Newton's, if there are side constraints. Beside a strongly curved one, its stiff modes fill
    its gradient, and the least-squares multiplier is far too small.
    """


class PrimalDual(InteriorMethod[PrimalDualOptions, PrimalDualMemory]):
    name = "primal-dual"

    def _fresh_memory(self) -> PrimalDualMemory:
        size = self.program.variables.norm(self.program.free * self.point.x)
        radius = CONSTANTS.first_radius * max(size, 1.0)
        return PrimalDualMemory(radius, radius)

    def _step(self) -> StepReport:
        point, own = self.point, self.memory.own
        multiplier = self._trusted_multiplier() if own.multiplier is None else own.multiplier
        hessian = point.hessian(multiplier)
        normal = normal_step(point, own.normal_radius, is_feasible=self._is_feasible)
        is_exact = own.wants_exact and point.precondition_exactly()
        tangential = self._tangential_step(normal, hessian)
        is_slow = tangential.iterations >= CONSTANTS.slow_share * self._model.reduced_inverse_cost
        own.wants_exact = (is_exact or is_slow) and not tangential.is_concave
        if not tangential.on_boundary:
            self.program.adapt_preconditioner(*tangential.curvatures)
        whole, offsets = self._recentred(normal + tangential.step, hessian, tangential)
        share = self.barrier.longest_step(point.x, whole)
        if not tangential.on_boundary:
            share *= 1 - CONSTANTS.blocked_left * (1 - share)
        share, predicted, needed = self._prediction(whole, share, hessian)
        step = share * whole
        reduction = point.reduction(step)  # before a move overwrites the Jacobian
        trial, ratio = self._try(step, predicted, hessian)
        if self._model.sides.size and is_successful(ratio):
            pull = point.lagrangian_gradient(multiplier) + hessian(whole)
            own.multiplier = multiplier - share * point.solve(pull, 0 * multiplier)[1]
        if trial and is_successful(ratio) and not self._move(trial.x, trial.values, whole, offsets):
            ratio = -math.inf
        if ratio >= GOOD_RATIO:  # or one wild early iterate would shorten all later steps
            own.penalty = max(needed, own.penalty / 2)
        self._update_radii(ratio, share, tangential, point.space.norm(normal))
        own.was_concave = tangential.is_concave
        self._keep_room(share, is_concave=tangential.is_concave)
        promise = predicted * (CONSTANTS.concave_steps if tangential.is_concave else 1)
        self.memory.last_step = LastStep.of(share, promise, is_newton=not tangential.on_boundary)
        report = self._report(point, step, reduction, predicted, tangential.iterations)
        return replace(report, is_concave=tangential.is_concave)

    def _tangential_step(self, normal: Vector, hessian: LinearMap) -> LanczosStep:
        """Step 2. If the bounds cut a step short, another may leave more of its gain."""
        point = self.point
        gradient = point.lagrangian_gradient(point.multiplier) + hessian(normal)
        if self.memory.own.was_concave:
            gradient = self._without_symmetry(gradient)
        within = gltr(point, gradient, hessian, self.memory.own.radius, self.forcing)
        if not (whole := within(self.memory.own.radius)).on_boundary:
            return whole

        def candidates(spread: bool) -> Iterator[tuple[float, LanczosStep]]:
            found = within(self.memory.own.radius, spread=spread)
            for _ in range(CONSTANTS.backtracks):
                share = self.barrier.longest_step(point.x, normal + found.step)
                step = share * found.step
                yield -point.space.dot(gradient + hessian(step) / 2, step), found
                if share > CONSTANTS.long_enough:
                    return
                found = within(found.length / 2, spread=spread)

        tried = chain(candidates(False), candidates(True) if whole.is_concave else ())
        return max(tried, key=itemgetter(0))[1]

    def _without_symmetry(self, gradient: Vector) -> Vector:
        """Lanczos' vectors keep a symmetry of the gradient, which may lead to a saddle."""
        point, dot = self.point, self.point.space.dot
        probe = self.program.free * point.space.weights**0.5 * point.space.random()
        probe[: self._model.states.local_size] = 0.0
        size, unit = (abs(dot(each, point.project(each))) for each in (gradient, probe))
        return gradient + CONSTANTS.asymmetry * math.sqrt(size / unit) * probe if unit else gradient

    def _prediction(
        self, whole: Vector, share: float, hessian: LinearMap
    ) -> tuple[float, float, float]:
        """The share of the step to take, its predicted decrease, and the penalty that it needs.

        The logarithms are known, so they count as they are, and the ratio judges the model alone.
        """
        point, own = self.point, self.memory.own
        for _ in range(CONSTANTS.backtracks):
            step, taken = share * whole, share
            reduction = point.reduction(step)
            cost = point.space.dot(point.gradient + hessian(step) / 2, step)
            needed = needed_penalty(cost, reduction) if reduction > point.violation_noise else 0.0
            own.penalty = max(needed, CONSTANTS.least_penalty * point.objective_share, own.penalty)
            predicted = own.penalty * reduction - cost - self.barrier.model_error(point.x, step)
            if predicted >= -point.noise - point.unpenalized_cost:
                break
            share /= 2
        return taken, predicted, needed

    def _recentred(
        self, step: Vector, hessian: LinearMap, tangential: LanczosStep
    ) -> tuple[Vector, Vector | float]:
        """Mehrotra's corrector for a Newton step, and Gondzio's for the few bounds that cut it
        short. They cost only solves.
        """
        point, barrier = self.point, self.barrier
        if tangential.on_boundary or not barrier.total_weight:
            return step, 0.0

        def gain(step: Vector) -> float:
            step = barrier.longest_step(point.x, step) * step
            cost = point.space.dot(gradient + hessian(step) / 2, step)
            return worth * point.reduction(step) - cost

        def bend(push: Vector) -> Vector:
            """The step's Krylov space holds the stiff modes that the preconditioner misses.

            If it holds all modes, `new` is round-off. So is its slope, if taken from the `rest`.
            """
            known = tangential.inverse(push)
            new, rest = point.projection(push - hessian(known))
            new -= tangential.inverse(hessian(new))
            slope, curvature = point.space.dots((rest, new), (new, hessian(new)))
            return -known - new * (slope / curvature if curvature > 0 else 0)

        gradient = point.lagrangian_gradient(point.multiplier)
        normal_cost = abs(point.space.dot(gradient + hessian(step), step))
        worth = 2 * normal_cost / point.violation if point.violation > point.violation_noise else 0

        def corrected(push: Vector, least_share: float) -> Vector | None:
            bent = step + bend(push)
            is_long = barrier.longest_step(point.x, bent) >= least_share
            return bent if is_long and not gain(bent) < gain(step) / 2 else None

        offsets: Vector | float = 0.0
        further, push = barrier.second_order(point.x, step)
        least_share = CONSTANTS.long_enough * barrier.longest_step(point.x, step)
        if (bent := corrected(push, least_share)) is not None:
            step, offsets = bent, further
        for _ in range(CONSTANTS.correctors):
            if (share := barrier.longest_step(point.x, step)) > CONSTANTS.long_enough:
                break
            further, push = barrier.recentring(point.x, step, offsets)
            if (bent := corrected(push, CONSTANTS.least_gain * share)) is None:
                break
            step, offsets = bent, offsets + further
        return step, offsets

    def _try(
        self, step: Vector, predicted: float, hessian: LinearMap
    ) -> tuple[Trial | None, float]:
        """Step 3. If the constraints' curvature spoils it, it is corrected, or else solved for."""
        point, penalty = self.point, self.memory.own.penalty
        noise = merit_noise(point, penalty) + point.unpenalized_cost
        best, best_ratio = None, -math.inf

        def trials() -> Iterator[Trial]:
            has_moved_slack = False
            for trial in corrected_trials(point, step, hessian):
                has_moved_slack |= trial.has_moved_slack
                yield trial
            if has_moved_slack:  # towards its bound, that has a cost in the barrier
                yield from corrected_trials(point, step, hessian, moves_slacks=False)
            is_near = point.space.norm(point.newton) <= point.space.norm(step)
            may_solve = self.memory.may_solve and is_near and not is_successful(best_ratio)
            end = solved_trial(point, step) if may_solve else None
            if end and end.violation <= max(point.violation, CONSTANTS.funnel):
                yield end

        for trial in trials():
            ratio = decrease_ratio(merit_decrease(point, trial, penalty), predicted, noise)
            if ratio > best_ratio:
                best, best_ratio = trial, ratio
            if ratio >= GOOD_RATIO:
                break
        return best, best_ratio

    def _update_radii(
        self, ratio: float, share: float, tangential: LanczosStep, normal_length: float
    ) -> None:
        """Step 4, for each part of the step."""
        own, least = self.memory.own, CONSTANTS.minor * max(tangential.length, normal_length)
        if ratio >= GOOD_RATIO or tangential.length >= least:
            own.radius = next_radius(own.radius, share * tangential.length, ratio, own.most_growth)
            own.most_growth = next_growth(own.most_growth, has_failed=not is_successful(ratio))
        if ratio >= GOOD_RATIO or normal_length >= least:
            own.normal_radius = next_radius(own.normal_radius, share * normal_length, ratio)
