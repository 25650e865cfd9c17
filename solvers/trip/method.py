"""Algorithm 5.2.1."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..driver import Measures, StepReport
from ..protocol import Breakdown, ControlModel, SingularJacobian, Values, split
from ..recycling import LowRankCurvature
from ..reduced import ReducedPoint, Scales
from ..secant import Pair
from ..space import EPSILON, Vector, quotient
from ..trust_region import ACCEPTABLE_RATIO, GOOD_RATIO, next_radius
from .merit import CompositeStep, Merit, Trial
from .options import TripOptions
from .quadratic import Accuracy, Quadratic, quadratic_model, useful_accuracy
from .tangential import Region, TangentialProblem, TangentialStep

TO_BOUNDARY = 0.99995  # sigma, section 5.8
NEARLY_FEASIBLE = 0.1
AMPLIFIED = 4.0  # a Newton correction that has grown as much since the best iterate
SMALL_CHANGE = 0.02  # of the state: what was learnt about the Hessian outlives such a step


@dataclass
class TripMemory:
    """All that one iteration hands to the next.

    State and control have different units, so each has its own radius. Both start infinite
    and the penalty at zero: the first steps give them their scales.
    """

    x: Vector
    state_radius: float = math.inf
    control_radius: float = math.inf
    penalty: float = 0.0
    forcing: float = 0.01
    restoring: bool = False
    """Far from feasible the multiplier misleads. After a failure there, the control waits."""
    least_violation: float = math.inf
    scales: Scales = field(default_factory=Scales)
    pairs: list[Pair] = field(default_factory=list)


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
        self._learnt = LowRankCurvature(model.controls)
        self._accuracy = Accuracy(options.inexact, tol)
        self._quadratic: Quadratic | None = None
        self._drift = math.inf  # of the iterate, relatively, since its curvature was measured
        self.measures = Measures(math.nan, 1.0, 1.0)
        if memory is not None:
            self.memory = memory
            self._settle(self.x, model.evaluate(self.x))
            return
        # A start on a bound moves inside: by a hair if it is optimal, else by a hundredth.
        on_bound = model.variables.any(model.box.touched_by(model.start))
        for fraction in (1e-14, 1e-2) if on_bound else (0.0,):
            self._drift = math.inf
            self.memory = TripMemory(model.box.move_inside(model.variables, model.start, fraction))
            try:
                self._settle(self.x, model.evaluate(self.x))
            except Breakdown:
                if fraction != 1e-14:
                    raise
            if self.measures.error <= tol:
                break

    @property
    def x(self) -> Vector:
        return self.memory.x

    @property
    def multiplier(self) -> Vector:
        return self._point.multiplier

    @property
    def bound_multiplier(self) -> Vector:
        held = self._point.projected_gradient - self._point.gradient
        return np.concatenate([self._model.states.zeros(), held])

    def step(self) -> StepReport:
        point, memory = self._point, self.memory
        memory.least_violation = min(memory.least_violation, point.violation)
        if point.violation > AMPLIFIED * max(memory.least_violation, point.state_size):
            raise SingularJacobian("the linearised state equation is nearly singular")
        step = self._composite_step()
        merit = Merit(self._model_here(), step, memory.penalty)
        try:
            trial = self._trial(step)
            ratio = merit.ratio(trial)
            if ratio >= ACCEPTABLE_RATIO:
                self._accept(step, trial)
        except Breakdown:
            ratio = -math.inf
        accepted = ratio >= ACCEPTABLE_RATIO
        # The penalty may fall again, or one wild early iterate would shorten all later steps.
        memory.penalty = merit.needed_penalty / (4 if ratio >= GOOD_RATIO else 1)
        self._update_radii(step, ratio)
        small = step.state_length <= SMALL_CHANGE * point.state_size
        nearly_linear = self._point.violation <= SMALL_CHANGE * step.state_length
        if not (accepted and (small or nearly_linear)) or step.tangential.truncated:
            self._learnt.forget()
        moved = self._model.variables.any(np.abs(step.whole) > 10 * EPSILON * np.abs(point.x))
        return StepReport(
            accepted=accepted,
            length=self._model.controls.norm(step.tangential.step),
            inner_iterations=step.tangential.iterations,
            negligible=not moved or abs(merit.predicted) <= point.noise,
        )

    def is_minimum(self) -> bool:
        return self._way_down() is None

    def _way_down(self) -> TangentialStep | None:
        if self._options.hessian != "exact" or not self._options.second_order:
            return None
        step = self._tangential_problem(self._point.gradient).negative_curvature_step()
        return step if step is not None and step.decrease > self._point.noise else None

    def _composite_step(self) -> CompositeStep:
        point, memory = self._point, self.memory
        self._accuracy.tie(self.measures, quotient(memory.state_radius, point.state_size))
        quadratic = self._model_here()
        share = min(1.0, quotient(memory.state_radius, point.violation))
        gradient_change, multiplier_change = quadratic.normal_response
        tangential = None
        if memory.restoring:
            tangential = TangentialStep(self._model.controls.zeros())
        elif self.measures.error <= self._tol:
            tangential = self._way_down()
        if tangential is None:
            problem = self._tangential_problem(point.gradient + share * gradient_change)
            tangential = problem.solve(memory.forcing, floor=0.5 * self._tol * point.gradient_scale)
        whole = quadratic.lift(tangential.step) if tangential.lifted is None else tangential.lifted
        whole = whole.copy()
        state = split(self._model, whole)[0]
        tangent_length = self._model.states.norm(state)
        state += share * point.newton
        return CompositeStep(
            whole=whole,
            normal_share=share,
            normal_length=share * point.violation,
            tangential=tangential,
            tangent_length=tangent_length,
            multiplier=point.multiplier + share * multiplier_change,
        )

    def _tangential_problem(self, gradient: Vector) -> TangentialProblem:
        quadratic, point, memory = self._model_here(), self._point, self.memory
        # Sigma tends to 1, or an active bound would be reached only linearly.
        fraction = max(TO_BOUNDARY, 1 - max(self.measures.error, 1e-12))
        coupled = self._options.trust_region == "coupled"
        region = Region(
            point.metric.scaled(1 / memory.scales.typical_curvature),
            memory.control_radius,
            memory.state_radius if coupled else math.inf,
        )
        box = point.box.steps_from(point.control, fraction)
        return TangentialProblem(quadratic, gradient, box, region, self._learnt)

    def _trial(self, step: CompositeStep) -> Trial:
        point, left = self._point, 1 - step.normal_share
        x = self._model.box.keep_inside(point.x + step.whole)
        values = self._model.evaluate(x)
        surprise = values.residual - left * point.values.residual
        error = point.linearization.solve_state(-surprise, self._accuracy.of(1e-2))
        return Trial(x, values, left * point.newton + error)

    def _update_radii(self, step: CompositeStep, ratio: float) -> None:
        memory, tangential, rejected = self.memory, step.tangential, ratio < ACCEPTABLE_RATIO
        state_radius = next_radius(memory.state_radius, step.state_length, ratio)
        misled = self.measures.is_far_from_feasible and step.normal_share >= 0.01
        if rejected and tangential.length and misled:
            memory.restoring = True
            if step.normal_length > step.tangent_length:
                memory.state_radius = state_radius
            return
        radius = memory.control_radius
        if math.isinf(radius) and tangential.truncated:
            radius = tangential.length
        radius = next_radius(radius, tangential.length, ratio)
        if rejected and tangential.length:
            # Along a nearly flat direction the step may have been too long by many orders.
            natural = self._point.natural_step / math.sqrt(memory.scales.typical_curvature)
            radius = min(radius, 3 * natural)
        memory.state_radius, memory.control_radius = state_radius, radius
        if self.measures.infeasibility < NEARLY_FEASIBLE or step.normal_share < 0.01:
            memory.restoring = False

    def _accept(self, step: CompositeStep, trial: Trial) -> None:
        """Move to the trial point. If its linearisation is no good, stay, and raise `Breakdown`."""
        old, memory, error = self._point, self.memory, self.measures.error
        before = self._secant_gradient(step)
        self._drift += quotient(step.state_length, old.state_size)
        self._drift += quotient(step.tangential.length, self._model.controls.norm(old.control))
        try:
            self._settle(trial.x, trial.values, trial.newton, step.multiplier)
            expected = max(old.violation, step.tangent_length, 1e-2 * old.state_size)
            if self._point.violation > 2 * expected:
                raise Breakdown("the step leads towards a singular Jacobian")
        except Breakdown:
            self._settle(old.x, old.values, old.newton, old.multiplier)
            raise
        memory.x = trial.x
        forcing = quotient(self.measures.error, error) ** 2  # Eisenstat and Walker's
        memory.forcing = min(0.1, max(forcing, useful_accuracy(self.measures.error)))
        memory.scales.remember(self._point, step.normal_length)
        if self._options.hessian == "full-bfgs":
            memory.pairs.append((trial.x - old.x, self._secant_gradient(step) - before))
        elif self._options.hessian == "reduced-bfgs" and step.normal_length <= step.tangent_length:
            memory.pairs.append((step.tangential.step, self._secant_gradient(step) - before))
        del memory.pairs[: -self._options.memory]

    def _secant_gradient(self, step: CompositeStep) -> Vector:
        if self._options.hessian != "full-bfgs":
            return self._point.gradient
        linear = self._point.linearization
        return linear.gradient + linear.jacobian.apply_transpose(step.multiplier)

    def _settle(
        self,
        x: Vector,
        values: Values,
        newton: Vector | None = None,
        multiplier: Vector | None = None,
    ) -> None:
        """Linearise at x, and measure it."""
        scales, rtol = self.memory.scales, self._accuracy.of_step
        point = self._point = ReducedPoint(
            self._model, x, values, scales, rtol=rtol, newton=newton, multiplier=multiplier
        )
        self._quadratic = None
        if not scales.curvature:
            scales.remember(point)
            self._model_here()
        self.measures = point.measure()
        for _ in range(8):
            # The next step can square the error only if the gradient is that accurate.
            needed = max(0.3 * min(self.measures.error, 1) ** 2, 0.1 * self._tol)
            if point.multiplier_error <= needed:
                break
            point.refine_multiplier(self._accuracy.of(needed / point.multiplier_error))
            self.measures = point.measure()
        if self.measures.error <= self._tol:
            self._model_here()  # convergence is judged with this point's own curvature
            self.measures = point.measure()

    def _model_here(self) -> Quadratic:
        if self._quadratic is None:
            quadratic = self._quadratic = quadratic_model(
                self._options.hessian, self._point, self.memory.pairs, self._accuracy
            )
            if self._drift > SMALL_CHANGE or self._options.hessian != "exact":
                self._point.calibrate(lambda step: quadratic.curvature(step, 1e-2))
                self._drift = 0.0
        return self._quadratic
