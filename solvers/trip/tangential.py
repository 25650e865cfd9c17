"""The tangential step: a quadratic in the control, a trust region and the admissible steps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..protocol import FACTORIZED_STEP, LinearMap
from ..space import ROUND_OFF, Space, Vector, quotient
from ..trust_region import Exit, KrylovStep, negligible_gradient, truncated_cg
from . import conditions
from .admissible import Admissible
from .clipping import least_of_estimate
from .constants import TRIP
from .handover import ActiveSetUnsettled
from .preconditioner import FLATTEST, STIFFEST, AlongRows, Preconditioner
from .quadratic import Quadratic
from .rounds import Move, Origin, TangentialStep


@dataclass(frozen=True)
class Region:
    """The trust region, in the norm of the regularisation and a little of the least curvature.

    Conjugate gradients' steps grow in that norm, and for a total variation it knows the edges.
    """

    radius: float
    states: Space | None = None
    """If coupled: the norm of the state's share, with its radius as the unit."""


class _Concave(Exception):
    """Its arguments are those of `TangentialStep.concave`."""


def _decrease(step: TangentialStep) -> float:
    return step.decrease if math.isfinite(step.decrease) else -math.inf


class TangentialProblem:
    """Subproblem (5.17) or (5.19), with the step confined to `steps`, and a diagonal `shift`."""

    def __init__(
        self,
        quadratic: Quadratic,
        gradient: Vector,
        shift: Vector,
        steps: Admissible,
        region: Region,
        preconditioner: Preconditioner,
    ) -> None:
        self._quadratic, self._gradient, self._steps = quadratic, gradient, steps
        self._region, self._preconditioner, self._shift = region, preconditioner, shift
        point = self._point = quadratic.point
        self._metric, self._block = point.metric, point.linearization.control_block
        self._weights = TRIP.softest_share * point.softest.weights
        self._iterations = self._failures = 0
        self._looks_ahead = True

    def solve(self, forcing: float, floor: float, *, may_yield: bool) -> TangentialStep:
        """Reduce the projected gradient by the factor `forcing`, or to `floor`.

        Each round is Algorithm 5.7.1 from the point reached, except that conjugate gradients
        run past the bounds and the step is then projected. Stopping at the first bound, as
        the thesis does, takes more iterations on every finer mesh.

        If it `may_yield` to another method, it may raise `ActiveSetUnsettled`.
        """
        best = TangentialStep(self._metric.zeros(), lifted=self._point.model.variables.zeros())
        origin, truncated = self._origin(best, self._gradient), False
        target = max(forcing * origin.error, min(floor, origin.error / 2))
        settled = not self._metric.any(self._steps.box.is_bounded)
        self._preconditioner.begin_step()
        for _ in range(TRIP.rounds if origin.error else 0):
            if may_yield and not settled and self._has_many_setbacks:
                raise ActiveSetUnsettled
            rtol = max(target / origin.error / 2, 0.0 if settled else TRIP.rough_cg)
            try:
                trial = self._projected_newton(origin, rtol)
            except _Concave as found:
                return replace(best, iterations=self._iterations, concave=found.args)
            if origin.holds_early and not trial.decrease > best.decrease:
                # Looking ahead goes by the least curvature, and far too far in stiff modes.
                self._looks_ahead = False
                origin = self._origin(best, origin.gradient)
                continue
            cauchy = 0.0 if best.decrease else self._cauchy_estimate(origin)
            if not conditions.has_cauchy_decrease(trial.decrease - best.decrease, cauchy):
                trial = max(self._cauchy(origin), trial, key=_decrease)
            truncated = trial.truncated
            if not trial.decrease > best.decrease:
                break
            best = trial
            if truncated or self._fills_region(best):
                break
            target = min(target, max(negligible_gradient(best.decrease), floor))
            if trial.gradient is not None and self._origin(best, trial.gradient).error <= target:
                break
            previous, origin = (
                origin.error,
                self._origin(best, self._gradient_at(trial, origin.gradient)),
            )
            if origin.error <= target:
                break
            settled = origin.error <= 2 * rtol * previous
        else:
            self._preconditioner.is_step_unfinished = origin.error > 0
        return replace(best, iterations=self._iterations, truncated=truncated)

    @property
    def _has_many_setbacks(self) -> bool:
        failures = self._failures if self._iterations > FACTORIZED_STEP else 0
        return max(failures, self._preconditioner.helpful_factorizations) >= TRIP.setbacks

    def _origin(self, at: TangentialStep, gradient: Vector) -> Origin:
        return Origin(self._point, self._steps, at, gradient, looks_ahead=self._looks_ahead)

    def _fills_region(self, step: TangentialStep) -> bool:
        return step.length >= TRIP.full_region * self._region.radius

    def _projected_newton(self, origin: Origin, rtol: float) -> Move:
        # Less the control's own curvature, the bound term takes an entry that will end on its
        # bound right there, and vanishes for the others. Whole, it would only halve the error
        # of nearly degenerate entries, and a fine mesh always has some.
        at, shift = origin.at, np.maximum(origin.bound_term - self._block.softest, 0.0)
        newton, truncated, residual = self._newton(origin, shift, rtol)
        aim = at.step + newton
        foreseen = None if truncated else self._least_of_estimate(origin, aim, -shift * newton)
        trial = self._projected(
            origin, foreseen if foreseen is not None and self._is_in_region(foreseen) else aim
        )
        if not self._preconditioner.factorizes:
            cut = trial.step - aim
            there = (
                self._shift * cut + self._block.apply(cut) + self._preconditioner.learnt.apply(cut)
            )
            there += origin.gradient - origin.lagrangian - residual - shift * newton
            trial = replace(trial, gradient=there)
        if foreseen is not None and not trial.decrease > at.decrease:
            trial = self._quasi_newton(origin) or trial
        trial = self._repaired(origin, trial, aim, shift)
        self._failures += not trial.decrease > at.decrease
        for share in TRIP.projected_search:
            if not trial.decrease > at.decrease:
                trial = self._projected(origin, at.step + share * newton)
        return replace(trial, truncated=truncated)

    def _repaired(self, origin: Origin, trial: Move, aim: Vector, shift: Vector) -> Move:
        """If the projection spoils the step, let the other entries make up for it."""
        held = np.zeros(len(aim), dtype=bool)
        for _ in range(TRIP.repairs):
            clipped = self._steps.box.project(aim) != aim
            spoilt = not trial.decrease > origin.at.decrease and not self._fills_region(trial)
            if not spoilt or not self._metric.any(clipped):
                break
            held |= clipped
            there = self._gradient_at(trial, origin.gradient) + shift * trial.change
            stiffened = np.where(held, STIFFEST * self._metric.weights, shift)
            repair = self._newton(self._origin(trial, there), stiffened, 2 * TRIP.rough_cg)[0]
            trial = self._projected(origin, aim := trial.step + repair)
        return trial

    def _least_of_estimate(self, origin: Origin, centre: Vector, slope: Vector) -> Vector | None:
        preconditioner = self._preconditioner
        if not preconditioner.foresees_active_set:
            return None
        diagonal = self._block.softest + self._shift + FLATTEST * self._point.softest.weights
        step = least_of_estimate(origin.steps, preconditioner.learnt, diagonal, centre, slope)
        preconditioner.has_missed_active_set = step is None
        return step

    def _is_in_region(self, step: Vector) -> bool:
        radius = self._region.radius
        return math.isinf(radius) or self._metric.dot(step, self._weighed(step)) < radius**2

    def _quasi_newton(self, origin: Origin) -> Move | None:
        """The estimate's own step. Its error is small beside its gain, however far Newton's is."""
        at, metric = origin.at, self._metric
        if (step := self._least_of_estimate(origin, at.step, origin.gradient)) is None:
            return None
        change = step - at.step
        length = math.sqrt(abs(metric.dot(change, self._weighed(change))))
        change = min(quotient(self._region.radius - at.length, length), 1.0) * change
        trial = self._projected(origin, at.step + change)
        if trial.decrease > at.decrease or not (slope := metric.dot(origin.gradient, change)) < 0:
            return trial
        product = self._quadratic.product(trial.change, trial.rtol)
        self._preconditioner.learn(self._point, trial.change, product)
        # Not `shortened`, which keeps a tenth: the estimate can overshoot by far more.
        curvature = 2 * (at.decrease - trial.decrease - slope)
        return self._projected(origin, at.step - slope / curvature * change)

    def _newton(self, origin: Origin, shift: Vector, rtol: float) -> tuple[Vector, bool, Vector]:
        """The step, whether it was truncated, and the residual of conjugate gradients."""
        found = self._cg(origin, shift, rtol)
        self._iterations += found.iterations
        if found.exit is Exit.NEGATIVE_CURVATURE:
            raise _Concave(found.direction, -found.curvature)
        return found.step, found.exit is Exit.BOUNDARY, found.residual

    def _cg(self, origin: Origin, shift: Vector, rtol: float) -> KrylovStep:
        point, preconditioner, shift = self._point, self._preconditioner, shift + self._shift
        left = 1.0

        def note_progress(share: float) -> None:
            nonlocal left
            left = min(share, 1.0)

        def hessian(step: Vector) -> Vector:
            # Its error counts in proportion to the residual that is left (Bouras and Fraysse).
            product = self._quadratic.product(step, min(rtol / left, TRIP.margin * TRIP.rough_cg))
            preconditioner.learn(point, step, product)
            return product + shift * step

        rows = origin.steps.rows[origin.steps.limits.fixed]
        precondition = AlongRows(self._metric, preconditioner.inverse(point, shift), rows)
        gradient = origin.lagrangian
        if len(rows):  # along flat directions, a slope of round-off would make a long step
            gradient = precondition.project(gradient)[1]
            gradient = gradient * (np.abs(gradient) > ROUND_OFF * np.abs(origin.gradient))
        return truncated_cg(
            self._metric,
            gradient,
            hessian,
            precondition,
            rtol=rtol,
            limit=TRIP.cg_iterations,
            embed=self._embed if math.isfinite(self._region.radius) else None,
            weigh=self._weighing(origin),
            on_progress=note_progress,
        )

    def _cauchy_estimate(self, origin: Origin) -> float:
        """The Cauchy decrease, by the curvature that the metric stands for."""
        pull = np.minimum(np.abs(origin.lagrangian), self._metric.weights * origin.room)
        return self._metric.dual_norm(pull) ** 2 / 2

    def _cauchy(self, origin: Origin) -> Move:
        """The best step along -D^2 gradient, inside the region and the admissible steps."""
        metric, at, steps = self._metric, origin.at, self._steps
        # The Lagrangian's gradient may lead off a limit that holds, which is uphill.
        aim = at.step - origin.gradient / origin.scaled
        direction = steps.project(aim, origin.scaled)[0] - at.step
        slope, square = metric.dots(
            (origin.gradient, direction), (direction, self._weights * direction)
        )
        if not slope < 0 < square:  # where the rows leave no step, its round-off may underflow
            return self._projected(origin, at.step)
        curvature = self._quadratic.curvature(direction, TRIP.loosest_solve)
        curvature += metric.dot(direction, self._shift * direction)
        length = -slope / curvature if curvature > 0 else math.inf
        if curvature <= 0 or math.isfinite(self._region.radius):
            length = min(length, self._reach(origin, direction))
        length = min(
            length, 1.0 if len(steps.rows) else steps.box.longest_step(metric, at.step, direction)
        )
        step, gain = at.step + length * direction, -length * (slope + length * curvature / 2)
        change, size = length * direction, math.sqrt(abs(metric.dot(step, self._weighed(step))))
        return Move(
            step, at.decrease + gain, size, change=change, rtol=self._quadratic.tolerance_for(1.0)
        )

    def _projected(self, origin: Origin, aim: Vector) -> Move:
        quadratic, at = self._quadratic, origin.at
        step = origin.steps.project(aim, origin.scaled)[0]
        change, weighed = step - at.step, self._weighed(step)
        slope, of_shift, *squares = self._metric.dots(
            (origin.gradient, change),
            (change, self._shift * change),
            (step, weighed),
            (change, self._weighed(change) if at.length else weighed),
        )
        length, of_change = (math.sqrt(abs(square)) for square in squares)
        rtol = quadratic.tolerance_for(quotient(of_change, length))
        gain = -slope - (quadratic.curvature(change, rtol) + of_shift) / 2
        lifted = quadratic.known_lift(change)
        lifted = None if lifted is None or at.lifted is None else at.lifted + lifted
        return Move(step, at.decrease + gain, length, lifted=lifted, change=change, rtol=rtol)

    def _gradient_at(self, move: Move, before: Vector) -> Vector:
        return before + self._quadratic.product(move.change, move.rtol) + self._shift * move.change

    def _weighed(self, step: Vector) -> Vector:
        """Its product with a step is that step's squared length."""
        return self._weights * step + self._block.apply(step)

    def _embed(self, step: Vector) -> Vector:
        if self._region.states is None:
            return step
        return self._quadratic.lift(step, TRIP.loosest_solve)

    def _weighing(self, origin: Origin) -> LinearMap:
        """The norm of embedded steps in which what is left of the region is the unit ball."""
        region, weights = self._region, self._weights * origin.scaled / self._metric.weights
        left = (1 - origin.at.length / region.radius) ** 2

        def weigh(step: Vector) -> Vector:
            state, control = np.split(step, [len(step) - len(weights)])
            weighed = (weights * control + self._block.apply(control)) / region.radius**2
            if region.states is not None:
                weighed = np.concatenate([region.states.weights * state, weighed])
            return weighed / left

        return weigh

    def _reach(self, origin: Origin, direction: Vector) -> float:
        """How far to go where the model sets no limit: to the region's edge, if it has one."""
        metric = self._metric
        if math.isfinite(self._region.radius):
            heading = self._embed(direction)
            return abs(metric.dot(heading, self._weighing(origin)(heading))) ** -0.5
        length = max(self._point.natural_step, math.sqrt(2 * self._cauchy_estimate(origin)))
        return max(length, metric.norm(origin.at.step)) / metric.norm(direction)
