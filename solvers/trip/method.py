"""Algorithm 5.2.1, which solves the state equation wherever its linearisation is a poor guide."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..convergence import Measures, Verdict
from ..curvature import TangentModel
from ..driver import StepReport
from ..protocol import Breakdown, ControlModel, SingularJacobian, Values, split
from ..secant import Pair
from ..space import ROUND_OFF, Vector, quotient
from ..trust_region import (
    ACCEPTABLE_RATIO,
    GOOD_RATIO,
    POOR_RATIO,
    decrease_ratio,
    next_radius,
    shortened,
)
from .admissible import admissible_controls
from .constants import TRIP
from .merit import CompositeStep, Merit, Trial
from .options import TripOptions
from .point import ReducedPoint, Scales
from .preconditioner import Preconditioner
from .quadratic import LOOSEST_SOLVE, Accuracy, Quadratic, quadratic_model, useful_accuracy
from .tangent import tangent_model
from .tangential import Region, TangentialProblem


@dataclass
class TripMemory:
    """All that one iteration hands to the next.

    State and control have different units, so each has its own radius. Both start infinite
    and the penalty at zero: the first steps give them their scales.
    """

    x: Vector
    scales: Scales
    state_radius: float = math.inf
    control_radius: float = math.inf
    penalty: float = 0.0
    forcing: float = TRIP.first_forcing
    restores: bool = False
    """Whether the next iteration begins with a forward solve."""
    has_state: bool = True
    """False from a failed forward solve until the iterate is nearly feasible."""
    factorizes: bool = False
    pairs: list[Pair] = field(default_factory=list)


@dataclass(frozen=True)
class _Attempt:
    """The best trial along a step, and its share of the tangential part."""

    ratio: float
    trial: Trial | None = None
    share: float = 1.0


class Trip:
    name = "trip"

    def __init__(
        self,
        model: ControlModel,
        options: TripOptions,
        tol: float,
        memory: TripMemory | None = None,
    ) -> None:
        self._model, self._options, self._tol = model, options, tol
        self._admissible = admissible_controls(model)
        self._preconditioner = Preconditioner(
            model.controls, bool(memory and memory.factorizes), patient=options.hessian != "exact"
        )
        self._accuracy = Accuracy(options.inexact, tol)
        self._quadratic: Quadratic | None = None
        self._drift = math.inf  # of the iterate, relatively, since its curvature was measured
        self.measures = Measures(math.nan, 1.0, 1.0)
        if memory is not None:
            self.memory = memory
            self._settle(self.x, model.evaluate(self.x))
            return
        on_bound = model.variables.any(model.box.touched_by(model.start))
        for margin in TRIP.start_margins[not on_bound :]:
            scales = Scales(np.zeros(model.variables.components.count), np.empty(0))
            self.memory, self._drift = TripMemory(self._start(margin), scales), math.inf
            try:
                self._settle(self.x, model.evaluate(self.x))
            except Breakdown:
                if margin == TRIP.start_margins[-1] and not self._restored():
                    raise
            if self.measures.error <= tol:
                break

    @property
    def x(self) -> Vector:
        return self.memory.x

    @property
    def multiplier(self) -> Vector:
        return self._point.multipliers

    @property
    def bound_multiplier(self) -> Vector:
        point = self._point
        return np.concatenate([self._model.states.zeros(), -point.priced_gradient * point.held])

    def step(self) -> StepReport:
        memory = self.memory
        if memory.restores and not self._restored(TRIP.forward_tol * min(self._point.violation, 1)):
            memory.has_state = False
            self._settle(self.x, self._model.evaluate(self.x))
        old, step = self._point, self._composite_step()
        merit = Merit(self._model_here(), step, memory.penalty)
        attempt = self._attempt(step, merit)
        if attempt.trial is not None and attempt.ratio >= ACCEPTABLE_RATIO:
            attempt = attempt if self._accept(old, step, attempt.trial) else _Attempt(-math.inf)
        accepted = attempt.ratio >= ACCEPTABLE_RATIO
        # The penalty may fall again, or one wild early iterate would shorten all later steps.
        memory.penalty = merit.needed_penalty / (4 if attempt.ratio >= GOOD_RATIO else 1)
        memory.factorizes = self._preconditioner.factorizes
        self._update_radii(old, step, attempt)
        small = step.state_length <= TRIP.small_change
        nearly_linear = attempt.trial and attempt.trial.contraction <= TRIP.small_change
        if not (accepted and (small or nearly_linear)) or step.tangential.truncated:
            self._preconditioner.learnt.forget()
        moved = self._model.variables.any(
            np.abs(step.at(attempt.share)) > ROUND_OFF * np.abs(old.x)
        )
        return StepReport(
            accepted=accepted,
            length=attempt.share * self._model.controls.norm(step.tangential.step),
            inner_iterations=step.tangential.iterations,
            negligible=not moved or abs(merit.predicted) <= old.noise,
        )

    def verdict(self, *, at_floor: bool) -> Verdict:
        # What this changes in the gradient is the true error of the adjoint solves so far.
        self._point.refine_multiplier(self._accuracy.of(LOOSEST_SOLVE))
        second_order = self._options.second_order and self._options.hessian == "exact"
        return self._point.convergence.verdict(
            self._tol, at_floor=at_floor, second_order=second_order
        )

    def jump(self, x: Vector) -> StepReport:
        change = split(self._model, x - self.x)[1]
        self._move_to(x)
        self.memory.control_radius = math.inf
        return StepReport(True, self._model.controls.norm(change), inner_iterations=0)

    def _start(self, margin: float) -> Vector:
        model = self._model
        x = model.box.move_inside(model.variables, model.start, margin)
        control = split(model, x)[1]
        control += self._admissible.step_inside(control, margin)
        return model.box.keep_inside(x)

    def _restored(self, tol: float = TRIP.forward_tol) -> bool:
        """Solve the state equation for the present control, if that has a solution."""
        try:
            self._move_to(self._model.solved(self.x, tol))
        except Breakdown:
            return False
        return True

    def _move_to(self, x: Vector) -> None:
        """Without a step of the method's own, so what its steps have taught is void."""
        self._drift, self.memory.scales.curvature = math.inf, np.empty(0)
        self._preconditioner.learnt.forget()
        self._settle(x, self._model.evaluate(x))
        self.memory.x, self.memory.penalty, self.memory.state_radius = x, 0.0, math.inf

    def _composite_step(self) -> CompositeStep:
        point, memory, model = self._point, self.memory, self._model
        self._accuracy.tie(self.measures, memory.state_radius)
        quadratic = self._model_here()
        share = (
            1.0 if memory.has_state else min(1.0, quotient(memory.state_radius, point.violation))
        )
        gradient_change, multiplier_change = quadratic.normal_response
        gradient = point.gradient + share * gradient_change
        # Sigma tends to 1, or an active bound would be reached only linearly.
        fraction = max(TRIP.to_boundary, 1 - max(self.measures.error, TRIP.nearest_to_boundary))
        steps = self._admissible.steps_from(point.control, fraction)
        problem = TangentialProblem(
            quadratic, gradient, steps, self._region(), self._preconditioner
        )
        enough = self._tol * quotient(math.sqrt(point.decrement), self.measures.optimality) / 2
        tangential = problem.solve(memory.forcing, floor=enough)
        lifted = quadratic.lift(tangential.step) if tangential.lifted is None else tangential.lifted
        tangent = split(model, lifted)[0]
        states = point.relative(point.newton, tangent)
        return CompositeStep(
            normal=share * quadratic.normal,
            normal_share=share,
            tangential=tangential,
            lifted=lifted,
            slope=model.controls.dot(gradient, tangential.step),
            multiplier=point.multiplier + share * multiplier_change,
            states=states,
            state_length=max(share * states.norm(point.newton), states.norm(tangent)),
        )

    def _region(self) -> Region:
        point, memory = self._point, self.memory
        coupled = self._options.trust_region == "coupled" and math.isfinite(memory.state_radius)
        states = point.relative(point.newton).scaled(memory.state_radius**-2) if coupled else None
        return Region(point.metric.scaled(1 / memory.scales.typical), memory.control_radius, states)

    def _attempt(self, step: CompositeStep, merit: Merit) -> _Attempt:
        """The step as it is. If that fails near the equation: corrected, and then shorter."""
        first = _Attempt(-math.inf)
        with suppress(Breakdown):
            trial = self._trial(step, 1.0)
            first = _Attempt(merit.ratio(trial), trial)
        is_linear = first.trial is not None and first.trial.contraction <= TRIP.contraction
        if (is_linear and first.ratio >= POOR_RATIO) or not self.memory.has_state:
            return first
        if self._point.violation > TRIP.nearly_feasible:
            return first if is_linear else _Attempt(-math.inf)
        share, linear = 1.0, first.trial
        for _ in range(1 + TRIP.backtracks * (self._options.hessian == "exact")):
            gain = -math.inf
            with suppress(Breakdown):
                trial = self._corrected(step, linear or self._trial(step, share))
                gain = merit.reduced_gain(trial)
            ratio = decrease_ratio(gain, step.decrease(share), self._point.noise)
            if ratio >= ACCEPTABLE_RATIO:
                return _Attempt(ratio, trial, share)
            failed, linear = _Attempt(ratio, None, share), None
            share = shortened(share, step.slope, gain)
        return first if is_linear and first.ratio >= ACCEPTABLE_RATIO else failed

    def _trial(self, step: CompositeStep, share: float) -> Trial:
        point, left = self._point, 1 - step.normal_share
        x = self._model.box.keep_inside(point.x + step.at(share))
        values = self._model.evaluate(x)
        surprise = values.residual[: len(point.residual)] - left * point.residual
        error = point.linearization.solve_state(-surprise, self._accuracy.of(LOOSEST_SOLVE))
        length = max(share * step.state_length, TRIP.shortest_state_step)
        return Trial(x, values, left * point.newton + error, step.states.norm(error) / length)

    def _corrected(self, step: CompositeStep, trial: Trial) -> Trial:
        """Back towards the equation: by the known correction if that is small, else all the way."""
        model, x = self._model, trial.x.copy()
        state = split(model, x)[0]
        if trial.contraction <= TRIP.contraction:
            state += trial.newton
        else:
            if not trial.contraction < 1:
                state[:] = self._point.state
            x = model.solved(x, TRIP.forward_tol * min(step.state_length, 1.0))
        return Trial(x, model.evaluate(x), model.states.zeros(), trial.contraction)

    def _update_radii(self, old: ReducedPoint, step: CompositeStep, attempt: _Attempt) -> None:
        memory, ratio, tangential = self.memory, attempt.ratio, step.tangential
        rejected, length = ratio < ACCEPTABLE_RATIO, attempt.share * tangential.length
        memory.has_state |= self._point.violation < TRIP.forward_tol
        memory.restores = rejected and memory.has_state and old.violation > TRIP.forward_tol
        memory.restores &= attempt.trial is None or self._options.hessian == "exact"
        memory.state_radius = next_radius(memory.state_radius, step.state_length, ratio)
        if memory.restores and old.violation > TRIP.nearly_feasible:
            return
        radius = memory.control_radius
        if attempt.share < 1 or (math.isinf(radius) and tangential.truncated):
            radius = length
        radius = next_radius(radius, length, ratio)
        if rejected and length:
            radius = min(
                radius, TRIP.natural_steps * old.natural_step / math.sqrt(memory.scales.typical)
            )
        memory.control_radius = radius

    def _accept(self, old: ReducedPoint, step: CompositeStep, trial: Trial) -> bool:
        """Move to the trial point, unless its linearisation is no good."""
        memory, error, before = self.memory, self.measures.error, self._secant_gradient(old, step)
        change = split(self._model, trial.x - old.x)[1]
        self._drift += step.state_length
        self._drift += quotient(old.metric.norm(change), old.metric.norm(old.control))
        try:
            new = self._settle(trial.x, trial.values, trial.newton, step.multiplier)
            expected = max(
                step.states.norm(old.newton), step.state_length, TRIP.shortest_state_step
            )
            if step.states.norm(new.newton) > 2 * expected:
                raise Breakdown("the step leads towards a singular Jacobian")
        except Breakdown:
            self._settle(old.x, old.values, old.newton, old.multiplier)
            if not memory.has_state:
                raise SingularJacobian("the linearised state equation is nearly singular") from None
            return False
        memory.x = trial.x
        forcing = quotient(self.measures.error, error) ** 2  # Eisenstat and Walker's
        memory.forcing = min(
            TRIP.loosest_forcing, max(forcing, useful_accuracy(self.measures.error))
        )
        is_tangential = step.normal_share * step.states.norm(old.newton) < step.state_length
        if self._options.hessian == "full-bfgs":
            memory.pairs.append((trial.x - old.x, self._secant_gradient(new, step) - before))
        elif self._options.hessian == "reduced-bfgs" and (is_tangential or not step.state_length):
            memory.pairs.append((change, new.gradient - before))
        del memory.pairs[: -self._options.memory]
        return True

    def _secant_gradient(self, point: ReducedPoint, step: CompositeStep) -> Vector:
        if self._options.hessian != "full-bfgs":
            return point.gradient
        linear = point.linearization
        return linear.gradient + linear.jacobian.apply_transpose(point.padded(step.multiplier))

    def _settle(
        self,
        x: Vector,
        values: Values,
        newton: Vector | None = None,
        multiplier: Vector | None = None,
    ) -> ReducedPoint:
        """Linearise at x, and measure it."""
        scales, rtol = self.memory.scales, self._accuracy.of_step
        point = self._point = ReducedPoint(
            self._model,
            self._admissible,
            x,
            values,
            scales,
            self._tangent_model,
            rtol=rtol,
            newton=newton,
            multiplier=multiplier,
        )
        self._quadratic = None
        if not scales.curvature.size:
            self._model_here()
        self.measures = point.convergence.measures()
        # The next step can square the error only if the gradient is that accurate.
        for _ in range(TRIP.refinements):
            needed = max(0.3 * self.measures.error**2, 0.1 * self._tol)
            if point.multiplier_error <= needed:
                break
            point.refine_multiplier(self._accuracy.of(needed / point.multiplier_error))
            self.measures = point.convergence.measures()
        return point

    def _model_here(self) -> Quadratic:
        if self._quadratic is None:
            quadratic = self._quadratic = quadratic_model(
                self._options.hessian, self._point, self.memory.pairs, self._accuracy
            )
            if self._drift > TRIP.small_change or self._options.hessian != "exact":
                self._point.calibrate(
                    lambda step: quadratic.curvature(step, LOOSEST_SOLVE),
                    lambda step: quadratic.product(step, LOOSEST_SOLVE),
                )
                self._drift = 0.0
        return self._quadratic

    def _tangent_model(self, *, thorough: bool) -> TangentModel:
        """A secant Hessian is an estimate, so the objective's own stands in for it."""
        point, is_exact = self._point, self._options.hessian == "exact"
        hessian = point.hessian if is_exact else point.linearization.objective_hessian
        preconditioner = self._preconditioner if is_exact else Preconditioner(point.model.controls)
        return tangent_model(point, hessian, preconditioner, thorough)
