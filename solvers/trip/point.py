"""An iterate seen from the control: its multiplier, reduced gradient and metrics."""

import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..box import Box
from ..convergence import NOISE, Convergence
from ..curvature import TangentModel
from ..protocol import (
    Breakdown,
    ControlModel,
    LinearMap,
    SingularJacobian,
    Values,
    lift,
    reduce,
    split,
)
from ..scaling import curvatures, with_fallbacks
from ..space import Mask, Space, Vector, quotients
from .admissible import Admissible
from .constants import TRIP
from .sides import Sides


@dataclass
class Scales:
    """What a run has learnt about the sizes of things."""

    largest: list[float] = field(default_factory=list)
    """For each component of x, its largest size so far."""
    curvature: list[float] = field(default_factory=list)
    """Of the reduced objective, for each component of the controls. Empty at first."""


@dataclass(frozen=True)
class Guesses:
    """They save iterative solvers work."""

    newton: Vector
    multiplier: Vector
    row_multipliers: Vector


class ReducedPoint:
    """The linearisation at x, with the state eliminated from it. Implements `Iterate`.

    In the thesis' symbols: `newton` is the step (4.4) that restores the linearised state
    equation, `multiplier` is (5.93), `lift` applies W, `reduce` its transpose.

    Two points are alive at a time, so a vector that takes no solve and is seldom read is not kept.
    """

    def __init__(
        self,
        model: ControlModel,
        x: Vector,
        values: Values,
        scales: Scales,
        tangent_model: Callable[..., TangentModel],
        *,
        rtol: float,
        tol: float,
        guesses: Guesses | None = None,
    ) -> None:
        self.model, self.scales = model, scales
        self._rtol, self._tol = rtol, tol
        self._hessian: LinearMap | None = None
        self.box = model.box[model.states.local_size :]
        self.x, self.values, self.tangent_model = x, values, tangent_model
        self.state, self.control = split(model, x)
        self.residual = values.residual[: model.states.local_size]
        self.linearization = model.linearize(x)
        self._state_step = model.variables.zeros()
        self.newton = split(model, self._state_step)[0]
        self.newton[:] = self.linearization.solve_state(
            -self.residual, rtol, guesses.newton if guesses else None
        )
        sides = self.sides = Sides(model, self.linearization, values, rtol)
        self._limits = sides.limits.steps_from(sides.values + sides.change(self._state_step))
        self.excess = self.steps.excess
        """By how much each side constraint is broken after Newton's step for the state."""
        self.multiplier = guesses.multiplier if guesses else model.states.zeros()
        self.row_multipliers = guesses.row_multipliers if guesses else np.zeros(sides.count)
        self.refine_multiplier(rtol)
        # In a cycle, an old point's vectors would wait for the garbage collector.
        self.convergence = Convergence(weakref.proxy(self), scales.largest)

    @property
    def steps(self) -> Admissible:
        box = self.box.steps_from(self.control)
        return Admissible(self.model.controls, box, self.sides.rows, self._limits)

    def refine_multiplier(self, rtol: float) -> None:
        """Solve for the multiplier's remaining error, and update the reduced gradient."""
        linear, sides, before = self.linearization, self.sides, self.multiplier
        gradient = _plus(linear.gradient, self.row_multipliers, sides.gradients)
        by_state, by_control = split(self.model, gradient)
        if not self.model.states.any(by_state != 0):  # a correction would leave its round-off
            before = 0 * before
        defect = by_state + linear.state_jacobian.apply_transpose(before)
        self.multiplier = before + linear.solve_adjoint(-defect, rtol)
        gradient = by_control + linear.control_jacobian.apply_transpose(self.multiplier)
        self.gradient = _plus(gradient, -self.row_multipliers, sides.rows)
        """Of the objective alone."""
        if self.scales.curvature:
            self._estimate_multipliers()
        change, size = self.model.states.components.sizes_of(
            self.multiplier - before, self.multiplier
        )
        if not np.isfinite(size + change).all():
            raise SingularJacobian("the adjoint overflows")
        self.multiplier_error = rtol * quotients(change, size + change).max(initial=0.0)

    def lift(self, step: Vector, rtol: float) -> Vector:
        return lift(self.linearization, step, rtol)

    def reduce(self, gradient: Vector, rtol: float) -> tuple[Vector, Vector]:
        return reduce(self.model, self.linearization, gradient, rtol)

    def onto_rows(self, steps: Admissible) -> Vector:
        """The shortest of these steps. It leaves alone what the bounds hold."""
        weights = np.where(self.held, 1 / TRIP.held_share, 1.0) * self.softest.weights
        zeros = self.model.controls.zeros()
        return steps.steps_from(zeros, TRIP.to_boundary).project(zeros, weights)[0]

    @cached_property
    def normal(self) -> Vector:
        """The step that meets the linearised equation and side constraints, if there is one."""
        if self.excess.any():
            with suppress(Breakdown):
                return self._state_step + self.lift(self.onto_rows(self.steps), self._rtol)
        return self._state_step

    @property
    def hessian(self) -> LinearMap:
        if self._hessian is None:
            self._hessian = self.linearization.hessian(self.multipliers)
        return self._hessian

    def use_in_hessian(self, multiplier: Vector) -> None:
        """This multiplier of the state equation, in place of the adjoint."""
        padded = self.sides.padded(multiplier, self.row_multipliers)
        self._hessian = self.linearization.hessian(padded)

    def calibrate(self, along: Callable[[Vector], float], product: LinearMap) -> None:
        """Measure the curvature of each component of the controls."""
        controls, box = self.model.controls, self.box
        slope = ~self.held * self.lagrangian_gradient if self.scales.curvature else self.gradient
        slope = ~box.fixed * slope
        lumped, components = self.linearization.control_block.lumped, controls.components
        found = np.maximum(
            curvatures(controls, slope, along, product),
            quotients(components.sums(lumped), components.volumes),
        )
        if self.scales.curvature:  # what bounds hold entirely is not idle
            is_held = components.spread(components.sums(~self.held)) == 0
            slope = np.where(is_held & ~box.fixed, self.lagrangian_gradient, slope)
        self.scales.curvature = with_fallbacks(
            controls, found, self.control, slope, box.upper - box.lower, self.values.objective
        ).tolist()
        self._estimate_multipliers()
        if self.sides.count:
            self._hessian = None  # the new metric has moved their multipliers

    def _estimate_multipliers(self) -> None:
        """Tell the bounds and rows that hold the control from those that do not."""
        controls, lumped = self.model.controls, self.linearization.control_block.lumped
        self.metric = controls.scaled(controls.components.spread(np.array(self.scales.curvature)))
        """The controls' inner product times their curvature: a squared norm is an objective."""
        softest = np.where(lumped > 0, np.minimum(lumped, self.metric.weights), self.metric.weights)
        self.softest = Space(controls.comm, softest)
        """The same with the least curvature that is known, so that stiff modes hide no others."""
        self.stiffness = controls.max(self.metric.weights / softest, 1.0)
        """By how much the curvature along the gradient exceeds the least that is known."""
        before, steps = self.row_multipliers, self.steps.relaxed()
        if self.sides.count:
            self.row_multipliers = steps.project(-self.gradient / softest, softest)[1]
            self.multiplier = _plus(
                self.multiplier, self.row_multipliers - before, self.sides.adjoints
            )
        self.lagrangian_gradient = _plus(self.gradient, self.row_multipliers, self.sides.rows)
        pull, room = np.abs(self.lagrangian_gradient), self.room
        self.held: Mask = pull > softest * np.maximum(room - self.clearance, 0.0)
        free_pull = np.where(self.held, 0.0, pull)
        self.decrement, of_bounds = controls.dots(
            (free_pull, free_pull / softest), (pull[self.held], room[self.held])
        )
        slack = steps.held(self.row_multipliers).excess
        self.gap = of_bounds + float(np.abs(self.row_multipliers) @ np.abs(slack))

    @property
    def room(self) -> Vector:
        """The distance to the bounds that lie downhill."""
        return self.box.distance(self.control, self.lagrangian_gradient)

    @property
    def clearance(self) -> Vector:
        """The distance from a bound that matters neither to the control nor to the objective.

        Nearer to a singularity, such as that of u ln u, an entry takes many steps to return.
        """
        controls, components = self.model.controls, self.model.controls.components
        worth = abs(self.values.objective) / components.count
        shares = controls.weights * components.spread(worth / components.volumes)
        sizes, pull = components.spread(self._sizes), np.abs(self.lagrangian_gradient)
        return TRIP.clearance * self._tol * np.minimum(sizes, quotients(shares, pull))

    @cached_property
    def _sizes(self) -> Vector:
        return self.model.controls.components.sizes(self.control)

    @cached_property
    def violations(self) -> Vector:
        return self.sides.padded(self.residual, self.sides.excess(self.sides.values))

    @property
    def multipliers(self) -> Vector:
        return self.sides.padded(self.multiplier, self.row_multipliers)

    @property
    def bound_multipliers(self) -> Vector:
        return np.concatenate([self.model.states.zeros(), -self.lagrangian_gradient * self.held])

    def state_correction(self, violations: Vector) -> Vector:
        return self.linearization.solve_state(-violations[: len(self.residual)], TRIP.loosest_solve)

    def restoration(self, values: Values) -> Vector:
        sides, state = self.sides, self.state_correction(values.residual - self.values.residual)
        step = np.append(state, self.model.controls.zeros())
        back = sides.values - sides.of(values) - sides.change(step)
        room = np.where((self.row_multipliers != 0) | sides.limits.fixed, 0.0, np.inf)
        control = self.onto_rows(replace(self.steps, limits=Box(back - room, back + room)))
        return step + self.lift(control, TRIP.loosest_solve)

    def side_excess(self, values: Values) -> Vector:
        return self.sides.padded(np.empty(0), self.sides.excess(self.sides.of(values)))

    def along_constraints(self, step: Vector) -> Vector:
        steps = self.steps.relaxed().held(self.row_multipliers)
        control = steps.project(split(self.model, step)[1], self.softest.weights)[0]
        return self.lift(control, TRIP.loosest_solve)

    def relative(self, *changes: Vector) -> Space:
        """The root mean square over the state's components, each against its size or changes."""
        states = self.model.states
        components, sizes = states.components, self.convergence.state_sizes
        sizes = np.maximum(sizes, components.sizes_of(*changes).max(axis=0))
        factors = quotients(np.sign(sizes), components.volumes * sizes**2)
        return states.scaled(components.spread(factors / components.count))

    @cached_property
    def violation(self) -> float:
        """The Newton correction relative to the state, or `side_violation`."""
        return max(self.relative(self.newton).norm(self.newton), self.side_violation)

    @cached_property
    def side_violation(self) -> float:
        """The step that the side constraints call for, relative to the control."""
        if not self.excess.any():
            return 0.0
        length = self.metric.norm(split(self.model, self.normal)[1])
        return min(length / self.natural_step, 1.0) if self.normal is not self._state_step else 1.0

    @cached_property
    def noise(self) -> float:
        """A bound on the round-off in the Lagrangian's value."""
        return NOISE * self.convergence.round_off

    @property
    def natural_step(self) -> float:
        """A length in `metric`: the control's own, or one that could spend the objective."""
        return max(self.metric.norm(self.control), math.sqrt(abs(self.values.objective))) or 1.0


def _plus(vector: Vector, factors: Vector, rows: Vector) -> Vector:
    return vector + factors @ rows if len(rows) else vector
