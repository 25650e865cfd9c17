"""Algorithm 5.2.1, which solves the state equation wherever its linearisation is a poor guide."""

import math
import weakref
from contextlib import suppress
from functools import partial

import numpy as np

from ..convergence import Measures, Verdict
from ..curvature import TangentModel
from ..driver import Halt, Status, StepReport
from ..protocol import Breakdown, ControlModel, SingularJacobian, Values, split
from ..scaling import inner_start
from ..space import ROUND_OFF, Vector, frozen, quotient
from ..trust_region import next_radius
from . import conditions
from .composite import composite_step
from .constants import TRIP
from .handover import AmplifyingState, CurvedConstraint
from .memory import TripMemory
from .merit import CompositeStep, Merit, Trial
from .options import TripOptions
from .point import Guesses, ReducedPoint, Scales
from .preconditioner import Preconditioner
from .quadratic import Accuracy, Quadratic, quadratic_model
from .restoration import towards_sides
from .search import Attempt, Search
from .tangent import tangent_model
from .tangential import Region
from .valley import floor_multiplier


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
        self.may_yield = False
        """Whether a step may raise `Handover`."""
        self._is_exact = options.hessian == "exact"
        self._preconditioner = Preconditioner(model, may_factorize=self._is_exact)
        self._accuracy = Accuracy(options.inexact, tol)
        self._quadratic: Quadratic | None = None
        self._drift = math.inf  # of the iterate, relatively, since its curvature was measured
        self.measures = Measures(math.nan, 1.0, 1.0)
        if memory is not None:
            self.memory, self._preconditioner.factorizes = memory, memory.factorizes
            self._linearize_at(self.x, model.evaluate(self.x))
            return
        # An earlier result is tried as it is, which costs a linearisation.
        start, anywhere = model.start, model.variables.any
        may_be_optimal = anywhere(model.box.touched_by(start)) and anywhere(start != 0)
        for margin in TRIP.start_margins if may_be_optimal else TRIP.start_margins[-1:]:
            self.memory, self._drift = (
                TripMemory(frozen(inner_start(model, margin)), Scales()),
                math.inf,
            )
            try:
                self._linearize_at(self.x, model.evaluate(self.x))
            except Breakdown:
                if margin == TRIP.start_margins[-1] and not self._restored(TRIP.forward_tol):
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
        return self._point.bound_multipliers

    @property
    def growth(self) -> float:
        return self._point.linearization.growth

    @property
    def _has_paid_for_factorization(self) -> bool:
        """Whether steps with forward solves have cost as much as a factorised one would."""
        model, spent = self._model, self.memory.solved_steps * TRIP.solved_step
        return model.factorization_is_cheap and spent >= model.reduced_inverse_cost

    def step(self) -> StepReport:
        memory = self.memory
        if self.may_yield and memory.curved_steps >= TRIP.curved_steps:
            raise CurvedConstraint
        if self.may_yield and self._has_paid_for_factorization and self.growth > TRIP.amplifying:
            raise AmplifyingState
        if memory.restores or self._needs_restoration():
            self._restore()
        old, step = self._point, self._step_with_sound_hessian()
        merit = Merit(self._model_here(), step, memory.penalty)
        search = Search(
            old, step, merit, self._accuracy, self._preconditioner, memory.most_contraction
        )
        attempt = (
            search.best(TRIP.backtracks * self._is_exact) if memory.has_state else search.plain()
        )
        if memory.convexity and self.measures.error < TRIP.nearly_stationary:
            attempt = search.extended(attempt)
        memory.solved_steps += search.has_solved
        memory.most_contraction = search.most_contraction
        is_poor = attempt.share < 1 or attempt.ratio < TRIP.satisfying_ratio
        memory.curved_steps += search.is_curved and is_poor
        if self._is_exact and memory.choose_model(old, step, attempt):
            self._quadratic = None
        if (
            attempt.trial is not None
            and attempt.is_accepted
            and not self._accept(old, step, attempt.trial)
        ):
            attempt = Attempt()
        self._remember(old, step, merit, attempt)
        moved = self._model.variables.any(
            np.abs(step.at(attempt.share)) > ROUND_OFF * np.abs(old.x)
        )
        return StepReport(
            accepted=attempt.is_accepted,
            length=attempt.share * self._model.controls.norm(step.tangential.step),
            inner_iterations=step.tangential.iterations,
            negligible=not moved or abs(merit.predicted) <= old.noise,
        )

    def verdict(self, *, at_floor: bool) -> Verdict:
        # What this changes in the gradient is the true error of the adjoint solves so far.
        self._point.refine_multiplier(TRIP.loosest_solve)
        second_order = self._options.second_order and self._is_exact
        check = self._point.convergence
        return check.verdict(self._tol, at_floor=at_floor, second_order=second_order)

    def jump(self, x: Vector) -> StepReport:
        change = split(self._model, x - self.x)[1]
        self._move_to(x)
        self.memory.control_radius = math.inf
        return StepReport(True, self._model.controls.norm(change), inner_iterations=0)

    def _needs_restoration(self) -> bool:
        """Whether the Newton step for the state would change how the control acts on it."""
        point, linear = self._point, self._point.linearization
        if point.side_violation > TRIP.nearly_feasible:
            return True
        if not (
            self.memory.has_state and self._is_exact and point.violation > TRIP.nearly_feasible
        ):
            return False
        change = point.hessian(point.normal) - linear.objective_hessian(point.normal)
        action = linear.control_jacobian.apply_transpose(point.multiplier)
        norm = point.metric.dual_norm
        return not norm(split(self._model, change)[1]) <= TRIP.contraction * norm(action)

    def _restore(self) -> None:
        """Meet the state equation, and then the side constraints."""
        memory, enough = self.memory, TRIP.forward_tol * min(self._point.violation, 1.0)
        memory.has_state = self._restored(enough)
        if not memory.has_state:
            self._linearize_at(self.x, self._model.evaluate(self.x))
        with suppress(Breakdown):
            for _ in range(TRIP.restorations):
                if self._point.side_violation <= enough:
                    return
                self._move_to(towards_sides(self._point))
        self._linearize_at(self.x, self._model.evaluate(self.x))
        if self._point.side_violation > TRIP.forward_tol:
            raise Halt(
                Status.STALLED,
                "trip found no way to meet the constraints. Choose primal-dual, which tells "
                "whether there is one.",
            )

    def _restored(self, tol: float) -> bool:
        """Solve the state equation for the present control, if that has a solution."""
        try:
            self._move_to(self._model.solved(self.x, tol))
        except Breakdown:
            return False
        self.memory.most_contraction *= TRIP.tightening
        return True

    def _move_to(self, x: Vector) -> None:
        """Without a step of the method's own, so its estimates start afresh."""
        memory = self.memory
        self._drift, memory.scales.curvature = math.inf, []
        self._preconditioner.learnt.forget()
        self._linearize_at(x, self._model.evaluate(x))
        memory.x, memory.state_radius = x, math.inf
        memory.penalty = memory.convexity = 0.0

    def _step_with_sound_hessian(self) -> CompositeStep:
        """It is computed again if it shows that the Hessian's multiplier was far off."""
        point, memory = self._point, self.memory
        convexity = memory.convexity
        step = self._composite_step()
        if not self._is_exact or memory.gauss_newton:
            return step
        if (multiplier := floor_multiplier(point, step, self._accuracy.of_step)) is None:
            return step
        point.use_in_hessian(multiplier)
        self._quadratic, memory.convexity = None, convexity
        return self._composite_step()

    def _composite_step(self) -> CompositeStep:
        point, memory, quadratic = self._point, self.memory, self._model_here()
        self._accuracy.tie(self.measures, memory.state_radius, memory.forcing)
        coupled = self._options.trust_region == "coupled" and math.isfinite(memory.state_radius)
        region = Region(
            memory.control_radius,
            point.relative(point.newton).scaled(memory.state_radius**-2) if coupled else None,
        )
        radius = math.inf if memory.has_state else memory.state_radius
        step, memory.convexity = composite_step(
            quadratic,
            self._preconditioner,
            region,
            to_boundary=conditions.fraction_to_boundary(self.measures.error),
            normal_share=conditions.quasi_normal_share(radius, point.violation),
            convexity=memory.convexity,
            first_convexity=memory.first_convexity,
            forcing=memory.forcing,
            floor=self._tol * quotient(math.sqrt(point.decrement), self.measures.optimality) / 2,
            may_yield=self.may_yield and self._model.factorization_is_cheap,
        )
        quadratic.forget()
        return step

    def _remember(
        self, old: ReducedPoint, step: CompositeStep, merit: Merit, attempt: Attempt
    ) -> None:
        memory, ratio = self.memory, attempt.ratio
        memory.penalty = merit.needed_penalty
        memory.relax_convexity()
        memory.factorizes = self._preconditioner.factorizes
        change = min(step.state_length, attempt.trial.contraction if attempt.trial else math.inf)
        if not attempt.is_accepted or change > TRIP.small_change or step.tangential.truncated:
            self._preconditioner.learnt.forget()
        memory.has_state |= self._point.violation < TRIP.forward_tol
        # A secant Hessian is more likely to blame than a small violation.
        matters = old.violation > max(
            TRIP.forward_tol * attempt.share * step.tangent_length, self._tol
        )
        matters &= self._is_exact or attempt.trial is None
        memory.restores = not attempt.is_accepted and memory.has_state and matters
        memory.state_radius = next_radius(memory.state_radius, step.state_length, ratio)
        is_mostly_normal = step.normal_length > step.tangent_length
        if not (memory.restores and (is_mostly_normal or old.violation > TRIP.nearly_feasible)):
            memory.update_control_radius(old, step, attempt)

    def _accept(self, old: ReducedPoint, step: CompositeStep, trial: Trial) -> bool:
        """Move to the trial point, unless its linearisation is no good."""
        memory, error, before = self.memory, self.measures.error, self._secant_gradient(old, step)
        change = split(self._model, trial.x)[1] - old.control
        self._drift += step.state_length
        self._drift += quotient(*old.metric.norms(change, old.control))
        try:
            new = self._linearize_at(
                trial.x, trial.values, Guesses(trial.newton, step.multiplier, old.row_multipliers)
            )
            was, now = step.states.norms(old.newton, new.newton)
            if now > 2 * max(was, step.state_length, TRIP.shortest_state_step):
                raise Breakdown("the step leads towards a singular Jacobian")
        except Breakdown:
            self._linearize_at(
                old.x, old.values, Guesses(old.newton, old.multiplier, old.row_multipliers)
            )
            if not memory.has_state:
                raise SingularJacobian("the linearised state equation is nearly singular") from None
            return False
        memory.x = trial.x
        memory.forcing = self._accuracy.forcing(error, self.measures.error)
        if self._options.hessian == "full-bfgs":
            memory.pairs.append((trial.x - old.x, self._secant_gradient(new, step) - before))
        elif self._options.hessian == "reduced-bfgs" and step.normal_length <= step.tangent_length:
            memory.pairs.append((change, new.gradient - before))
        del memory.pairs[: -self._options.memory]
        return True

    def _secant_gradient(self, point: ReducedPoint, step: CompositeStep) -> Vector:
        if self._options.hessian != "full-bfgs":
            return point.gradient
        linear = point.linearization
        return linear.gradient + linear.jacobian.apply_transpose(
            point.sides.padded(step.multiplier, point.row_multipliers)
        )

    def _linearize_at(
        self, x: Vector, values: Values, guesses: Guesses | None = None
    ) -> ReducedPoint:
        """It also measures the point."""
        scales, rtol, self._quadratic = self.memory.scales, self._accuracy.of_step, None
        # In a cycle, the model's matrices would outlive the solve.
        tangent = partial(Trip._tangent_model, weakref.proxy(self))
        point = self._point = ReducedPoint(
            self._model, x, values, scales, tangent, rtol=rtol, tol=self._tol, guesses=guesses
        )
        if not scales.curvature:
            self._model_here()
        self.measures = point.convergence.measures()
        for _ in range(TRIP.refinements):
            needed = self._accuracy.of_multiplier(self.measures.error)
            if point.multiplier_error <= needed:
                break
            point.refine_multiplier(self._accuracy.of(needed / point.multiplier_error))
            self.measures = point.convergence.measures()
        return point

    def _model_here(self) -> Quadratic:
        if self._quadratic is None:
            kind = "gauss-newton" if self.memory.gauss_newton else self._options.hessian
            quadratic = quadratic_model(kind, self._point, self.memory.pairs, self._accuracy)
            if self._drift > TRIP.small_change or not self._is_exact:
                self._point.calibrate(
                    quadratic.resolved_curvature,
                    lambda step: quadratic.product(step, TRIP.loosest_solve),
                )
                self._drift = 0.0
                if self._point.sides.count and self._is_exact:
                    quadratic = quadratic_model(kind, self._point, [], self._accuracy)
            self._quadratic = quadratic
        return self._quadratic

    def _tangent_model(self, *, thorough: bool, accuracy: float = 1.0) -> TangentModel:
        """A secant Hessian is an estimate, so the objective's own stands in for it."""
        point = self._point
        if self._is_exact:
            return tangent_model(point, point.hessian, self._preconditioner, thorough, accuracy)
        plain = Preconditioner(point.model, may_factorize=True)
        return tangent_model(
            point, point.linearization.objective_hessian, plain, thorough, accuracy
        )
