"""The tangential step: a quadratic in the control, a trust region and a box."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..box import Box
from ..recycling import LowRankCurvature
from ..space import Space, Vector, quotient
from ..trust_region import Exit, KrylovStep, truncated_cg
from .quadratic import Quadratic

ROUNDS = 12
REPAIRS = 3
CG_ITERATIONS = 40  # a restart lets the preconditioner use what it has learnt
ROUGH = 0.05  # the tolerance of conjugate gradients while the active set still moves
STIFFEST = 1e14  # in units of the metric: the bound term of an entry on its bound
FLATTEST = 1e-6  # and the curvature that the preconditioner assumes without a regularisation


@dataclass(frozen=True)
class Region:
    """|s / D| <= radius in `space`. If coupled, the state's share of its radius counts too."""

    space: Space
    radius: float
    state_radius: float = math.inf


@dataclass(frozen=True)
class TangentialStep:
    step: Vector
    decrease: float = 0.0
    length: float = 0.0
    iterations: int = 0
    truncated: bool = False
    """Whether the trust region or negative curvature ended it."""
    lifted: Vector | None = None
    """W step, if it is known."""


@dataclass(frozen=True)
class _Move(TangentialStep):
    """A step, as reached from the one before. Its decrease is free of that one's solve errors."""

    change: Vector = field(kw_only=True)
    rtol: float = field(kw_only=True)
    gradient: Vector | None = None
    """An estimate of the model's gradient there, which took no solve."""


def _decrease(step: TangentialStep) -> float:
    return step.decrease if math.isfinite(step.decrease) else -math.inf


class TangentialProblem:
    """Subproblem (5.17) or (5.19), with the step confined to `box`."""

    def __init__(
        self,
        quadratic: Quadratic,
        gradient: Vector,
        box: Box,
        region: Region,
        learnt: LowRankCurvature,
    ) -> None:
        self._quadratic, self._gradient, self._box = quadratic, gradient, box
        self._region, self._learnt = region, learnt
        self._metric = quadratic.point.metric
        self._block = quadratic.point.linearization.control_block
        self._origin = TangentialStep(
            self._metric.zeros(), lifted=quadratic.point.model.variables.zeros()
        )
        self._iterations = 0
        self._damping = 0.0

    def solve(self, forcing: float, floor: float) -> TangentialStep:
        """Reduce the projected gradient by the factor `forcing`, or to `floor`.

        Each round is Algorithm 5.7.1 from the point reached, except that conjugate gradients
        run past the bounds and the step is then projected. Stopping at the first bound, as
        the thesis does, takes more iterations on every finer mesh.
        """
        best, gradient, truncated = self._origin, self._gradient, False
        error = self._error(best, gradient)
        target = max(forcing * error, min(floor, 0.5 * error))
        settled = not self._metric.any(self._box.is_bounded)
        for _ in range(ROUNDS if error else 0):
            rtol = max(0.5 * target / error, 0.0 if settled else ROUGH)
            trial = self._projected_newton(best, gradient, rtol)
            truncated = trial.truncated
            if not trial.decrease > (best.decrease or self._cauchy_estimate()):  # (5.21)
                trial = max(self._cauchy(best, gradient), trial, key=_decrease)
            if not trial.decrease > best.decrease:
                break
            best = trial
            if truncated or best.length >= 0.9 * self._region.radius:
                break
            if trial.gradient is not None and self._error(best, trial.gradient) <= target:
                break
            gradient = self._gradient_at(trial, gradient)
            previous, error = error, self._error(best, gradient)
            if error <= target:
                break
            settled = error <= 2 * rtol * previous
        return replace(best, iterations=self._iterations, truncated=truncated)

    def negative_curvature_step(self) -> TangentialStep | None:
        """A step along a direction that breaks condition (5.23), if a random search finds one."""
        metric, origin, gradient = self._metric, self._origin, self._gradient
        shift = self._bound_term(origin, gradient) + FLATTEST * metric.weights
        rhs = np.sqrt(metric.weights) * metric.random()
        rtol = 0.1 / math.sqrt(metric.size)  # a random vector holds that little of an eigenvector
        found = self._cg(rhs, shift, rtol, solve_rtol=1e-2)
        if found.exit is not Exit.NEGATIVE_CURVATURE:
            return None
        far = self._reach(origin, gradient, found.direction) * found.direction
        sides = [self._projected(origin, gradient, share * far) for share in (1.0, -1.0, 0.1, -0.1)]
        best = max(sides, key=_decrease)
        return replace(best, iterations=found.iterations, truncated=True)

    def _projected_newton(self, at: TangentialStep, gradient: Vector, rtol: float) -> _Move:
        # Less the control's own curvature, the bound term takes an entry that will end on its
        # bound right there, and vanishes for the others. Whole, it would only halve the error
        # of nearly degenerate entries, and a fine mesh always has some.
        shift = np.maximum(self._bound_term(at, gradient) - self._block.lumped, 0.0)
        shift += self._damping * self._metric.weights
        newton, truncated, residual = self._newton(at, gradient, shift, rtol)
        aim = at.step + newton
        trial, held = self._projected(at, gradient, aim), np.zeros(len(aim), dtype=bool)
        cut = trial.step - aim
        there = self._block.apply(cut) + self._learnt.apply(cut) - residual - shift * newton
        trial = replace(trial, gradient=there)
        # If the projection spoils the step, let the other entries make up for it.
        for _ in range(REPAIRS):
            clipped = trial.step != aim
            spoilt = not trial.decrease > at.decrease and trial.length < 0.9 * self._region.radius
            if not spoilt or not self._metric.any(clipped):
                break
            held |= clipped
            there = self._gradient_at(trial, gradient) + shift * trial.change
            stiffened = np.where(held, STIFFEST * self._metric.weights, shift)
            aim = trial.step + self._newton(trial, there, stiffened, 2 * ROUGH)[0]
            trial = self._projected(at, gradient, aim)
        # If that fails too, nearly flat directions are to blame, and later rounds avoid them.
        failed = not trial.decrease > at.decrease
        self._damping = max(10 * self._damping, FLATTEST) if failed else self._damping / 4
        for share in (0.3, 0.1, 0.03):
            if not trial.decrease > at.decrease:
                trial = self._projected(at, gradient, at.step + share * newton)
        return replace(trial, truncated=truncated)

    def _newton(
        self, at: TangentialStep, gradient: Vector, shift: Vector, rtol: float
    ) -> tuple[Vector, bool, Vector]:
        """The step, whether it was truncated, and the residual of conjugate gradients."""
        embed = self._embedding(at, gradient)
        found = self._cg(gradient, shift, rtol, solve_rtol=min(rtol, 0.1 * ROUGH), embed=embed)
        self._iterations += found.iterations
        if found.exit is Exit.NEGATIVE_CURVATURE and embed is None:
            onward = self._reach(at, gradient, found.direction) * found.direction
            return found.step + onward, True, found.residual
        return found.step, found.exit in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE), found.residual

    def _cg(
        self,
        gradient: Vector,
        shift: Vector,
        rtol: float,
        solve_rtol: float,
        embed: Callable[[Vector], Vector] | None = None,
    ) -> KrylovStep:
        metric, movable = self._metric, ~self._box.fixed
        floor = np.where(movable, FLATTEST, STIFFEST) * metric.weights
        inverse = self._block.preconditioner(shift + floor)

        def hessian(step: Vector) -> Vector:
            product, own = self._quadratic.product(step, solve_rtol), self._block.apply(step)
            self._learnt.learn(step, product - own, metric.dot(step, own + floor * step))
            return product + shift * step

        precondition = self._learnt.inverse_with(lambda rhs: movable * inverse(movable * rhs))
        return truncated_cg(
            metric, gradient, hessian, precondition, rtol=rtol, limit=CG_ITERATIONS, embed=embed
        )

    def _cauchy_estimate(self) -> float:
        """Half the Cauchy decrease, by the curvature that the metric stands for."""
        return self._error(self._origin, self._gradient) ** 2 / 4

    def _cauchy(self, at: TangentialStep, gradient: Vector) -> _Move:
        """The best step along -D^2 gradient, inside the region and the box."""
        metric, room = self._metric, self._box.distance(at.step, gradient)
        direction = np.clip(-self._scaling(at, gradient) * gradient / metric.weights, -room, room)
        slope = metric.dot(gradient, direction)
        if not slope < 0:
            return self._projected(at, gradient, at.step)
        curvature = self._quadratic.curvature(direction, 1e-2)
        length = -slope / curvature if curvature > 0 else math.inf
        if curvature <= 0 or math.isfinite(self._region.radius):
            length = min(length, self._reach(at, gradient, direction))
        length = min(length, self._box.longest_step(metric, at.step, direction))
        step, gain = at.step + length * direction, -length * (slope + 0.5 * length * curvature)
        change, size = length * direction, self._region.space.norm(step)
        return _Move(
            step, at.decrease + gain, size, change=change, rtol=self._quadratic.tolerance_for(1.0)
        )

    def _projected(self, at: TangentialStep, gradient: Vector, aim: Vector) -> _Move:
        quadratic, norm, step = self._quadratic, self._region.space.norm, self._box.project(aim)
        change, length = step - at.step, norm(step)
        rtol = quadratic.tolerance_for(quotient(norm(change), length))
        gain = -self._metric.dot(gradient, change) - quadratic.curvature(change, rtol) / 2
        lifted = quadratic.known_lift(change)
        lifted = None if lifted is None or at.lifted is None else at.lifted + lifted
        return _Move(step, at.decrease + gain, length, lifted=lifted, change=change, rtol=rtol)

    def _gradient_at(self, move: _Move, before: Vector) -> Vector:
        return before + self._quadratic.product(move.change, move.rtol)

    def _error(self, at: TangentialStep, gradient: Vector) -> float:
        limit = self._metric.weights * self._box.distance(at.step, gradient)
        return self._metric.dual_norm(np.minimum(np.abs(gradient), limit))

    def _bound_term(self, at: TangentialStep, gradient: Vector) -> Vector:
        """The diagonal E / D^2 of (5.15): |gradient| over the distance to its bound."""
        pull = np.abs(gradient)
        least = pull / (STIFFEST * self._metric.weights)
        distance = np.maximum(self._box.distance(at.step, gradient), least)
        return np.divide(pull, distance, out=np.zeros_like(pull), where=distance > 0)

    def _scaling(self, at: TangentialStep, gradient: Vector) -> Vector:
        """Coleman and Li's D^2: the distance to a near bound, fading to 1 as in (5.96)."""
        return 1 / (1 + self._bound_term(at, gradient) / self._metric.weights)

    def _embedding(self, at: TangentialStep, gradient: Vector) -> Callable[[Vector], Vector] | None:
        """The map that takes what is left of the trust region to the unit ball."""
        region = self._region
        if math.isinf(region.radius):
            return None
        left = 1 - at.length / region.radius
        stretch = np.sqrt(region.space.weights / self._scaling(at, gradient)) / region.radius
        if math.isinf(region.state_radius):
            return lambda step: stretch * step / left
        states = self._quadratic.point.model.states
        stretch = np.concatenate([np.sqrt(states.weights) / region.state_radius, stretch])
        return lambda step: stretch * self._quadratic.lift(step, 1e-2) / left

    def _reach(self, at: TangentialStep, gradient: Vector, direction: Vector) -> float:
        """How far to go where the model sets no limit: to the region's edge, if it has one."""
        metric = self._metric
        if embed := self._embedding(at, gradient):
            heading = embed(direction)
            return 1 / math.sqrt(metric.dot(heading, heading))
        length = max(self._quadratic.point.natural_step, self._error(at, gradient))
        return max(length, metric.norm(at.step)) / metric.norm(direction)
