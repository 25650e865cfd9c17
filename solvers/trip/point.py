"""An iterate seen from the control: its multiplier, reduced gradient and metrics."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..convergence import Convergence
from ..curvature import TangentModel
from ..protocol import ControlModel, LinearMap, Values, split
from ..scaling import curvatures, with_stand_ins
from ..space import Mask, Space, Vector, quotients
from .admissible import Admissible

NOISE = 100.0  # times the typical round-off, so that a ratio test never trips on it


@dataclass
class Scales:
    """What a run has learnt about the sizes of things."""

    largest: list[float] = field(default_factory=list)
    """For each component of x, its largest size so far."""
    curvature: list[float] = field(default_factory=list)
    """Of the reduced objective, for each component of the controls. Empty at first."""


class ReducedPoint:
    """The linearisation at x, with the state eliminated from it. Implements `Iterate`.

    In the thesis' symbols: `newton` is the step (4.4) that restores the linearised state
    equation, `multiplier` is (5.93), `lift` applies W, `reduce` its transpose.
    """

    def __init__(
        self,
        model: ControlModel,
        admissible: Admissible,
        x: Vector,
        values: Values,
        scales: Scales,
        tangent_model: Callable[..., TangentModel],
        *,
        rtol: float,
        newton: Vector | None = None,
        multiplier: Vector | None = None,
    ) -> None:
        """`newton` and `multiplier` are guesses, which save iterative solvers work."""
        self.model, self.admissible, self.scales = model, admissible, scales
        self.x, self.values, self.tangent_model = x, values, tangent_model
        self.state, self.control = split(model, x)
        self.residual = values.residual[: model.states.local_size]
        self.linearization = model.linearize(x)
        self.newton = self.linearization.solve_state(-self.residual, rtol, newton)
        self.multiplier = model.states.zeros() if multiplier is None else multiplier
        self.row_multipliers = np.zeros(len(admissible.rows))
        self.refine_multiplier(rtol)
        self.convergence = Convergence(self, scales.largest)

    def refine_multiplier(self, rtol: float) -> None:
        """Solve for the multiplier's remaining error, and update the reduced gradient."""
        linear, sizes = self.linearization, self.model.states.components.sizes
        by_state, by_control = split(self.model, linear.gradient)
        defect = by_state + linear.state_jacobian.apply_transpose(self.multiplier)
        correction = linear.solve_adjoint(-defect, rtol)
        self.multiplier = self.multiplier + correction
        change = sizes(correction)
        self.multiplier_error = rtol * quotients(change, sizes(self.multiplier) + change).max(
            initial=0
        )
        self.gradient = by_control + linear.control_jacobian.apply_transpose(self.multiplier)
        if self.scales.curvature:
            self._price_constraints()

    def lift(self, step: Vector, rtol: float) -> Vector:
        """A control step, joined by the state step that keeps the linearised equation."""
        linear = self.linearization
        return np.concatenate(
            [linear.solve_state(-linear.control_jacobian.apply(step), rtol), step]
        )

    def reduce(self, gradient: Vector, rtol: float) -> tuple[Vector, Vector]:
        """A gradient by x as one by the control, and the multiplier that this takes."""
        by_state, by_control = split(self.model, gradient)
        multiplier = self.linearization.solve_adjoint(-by_state, rtol)
        coupling = self.linearization.control_jacobian.apply_transpose(multiplier)
        return by_control + coupling, multiplier

    @cached_property
    def normal(self) -> Vector:
        return np.concatenate([self.newton, self.model.controls.zeros()])

    @cached_property
    def hessian(self) -> LinearMap:
        return self.linearization.hessian(self.padded(self.multiplier))

    def calibrate(self, along: Callable[[Vector], float], product: LinearMap) -> None:
        """Measure the curvature of each component of the controls."""
        controls, box = self.model.controls, self.admissible.box
        slope = ~self.held * self.priced_gradient if self.scales.curvature else self.gradient
        slope = ~box.fixed * slope
        lumped, components = self.linearization.control_block.lumped, controls.components
        found = np.maximum(
            curvatures(controls, slope, along, product),
            quotients(components.sums(lumped), components.volumes),
        )
        self.scales.curvature = with_stand_ins(
            controls, found, self.control, slope, box.upper - box.lower, self.values.objective
        ).tolist()
        self._price_constraints()

    def _price_constraints(self) -> None:
        """Tell the bounds and rows that hold the control from those that do not."""
        controls, lumped = self.model.controls, self.linearization.control_block.lumped
        self.metric = controls.scaled(controls.components.spread(np.array(self.scales.curvature)))
        """The controls' inner product times their curvature: a squared norm is an objective."""
        softest = np.where(lumped > 0, np.minimum(lumped, self.metric.weights), self.metric.weights)
        self.softest = Space(controls.comm, softest)
        """The same with the least curvature that is known, so that stiff modes hide no others."""
        self.steps = self.admissible.steps_from(self.control, 1.0)
        if len(self.steps.rows):
            self.row_multipliers = self.steps.project(-self.gradient / softest, softest)[1]
        self.priced_gradient = self.gradient + self.row_multipliers @ self.steps.rows
        self.room = self.steps.box.distance(controls.zeros(), self.priced_gradient)
        self.held: Mask = np.abs(self.priced_gradient) > softest * self.room

    @property
    def gap(self) -> float:
        of_bounds = self.metric.dot(np.abs(self.priced_gradient[self.held]), self.room[self.held])
        slack = self.admissible.slack(self.control, self.row_multipliers)
        return of_bounds + float(np.abs(self.row_multipliers) @ slack)

    @property
    def decrement(self) -> float:
        return self.softest.dual_norm(~self.held * self.priced_gradient) ** 2

    @cached_property
    def violations(self) -> Vector:
        values = self.admissible.values(self.control)
        return self.padded(self.residual, values - self.admissible.limits.project(values))

    @property
    def multipliers(self) -> Vector:
        return self.padded(self.multiplier, self.row_multipliers)

    def state_correction(self, violations: Vector) -> Vector:
        return self.linearization.solve_state(-violations[: len(self.residual)], 1e-2)

    def padded(self, of_states: Vector, of_rows: Vector | None = None) -> Vector:
        """As long as this rank's residual, which ends in the rows if it owns them."""
        owned = len(self.values.residual) - len(of_states)
        if not owned:
            return of_states
        return np.concatenate([of_states, np.zeros(owned) if of_rows is None else of_rows])

    def relative(self, *changes: Vector) -> Space:
        """The norm that holds each component of the state against its size, or its changes'."""
        states = self.model.states
        components, sizes = states.components, self.convergence.state_sizes
        for change in changes:
            sizes = np.maximum(sizes, components.sizes(change))
        factors = quotients(np.sign(sizes), components.volumes * sizes**2)
        return states.scaled(components.spread(factors))

    @cached_property
    def violation(self) -> float:
        """The Newton correction, relative to the state."""
        return self.relative(self.newton).norm(self.newton)

    @cached_property
    def noise(self) -> float:
        """A bound on the round-off in the Lagrangian's value."""
        return NOISE * self.convergence.round_off

    @property
    def natural_step(self) -> float:
        """A length in `metric`: the control's own, or one that could spend the objective."""
        return max(self.metric.norm(self.control), math.sqrt(abs(self.values.objective))) or 1.0

    @property
    def stiffness(self) -> float:
        """By how much the curvature along the gradient exceeds the least that is known."""
        return self.metric.max(self.metric.weights / self.softest.weights, 1.0)
