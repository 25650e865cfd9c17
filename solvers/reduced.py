"""An iterate seen from the control: multiplier, reduced gradient and unit-free measures."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .driver import Measures
from .protocol import ControlModel, LinearMap, Values, split
from .space import EPSILON, Mask, Space, Vector, quotient


@dataclass
class Scales:
    """What a run has learnt about the sizes of things."""

    curvature: list[float] = field(default_factory=list)
    """Of the reduced objective per squared control, for each part of the controls."""
    largest_state: float = 0.0
    largest_control: float = 0.0

    @property
    def typical_curvature(self) -> float:
        return statistics.geometric_mean(self.curvature)

    def remember(self, point: "ReducedPoint", state_step: float = 0.0) -> None:
        model = point.model
        self.largest_state = max(self.largest_state, model.states.norm(point.state), state_step)
        self.largest_control = max(self.largest_control, model.controls.norm(point.control))


class ReducedPoint:
    """The linearisation at x, with the state eliminated from it.

    In the thesis' symbols: `newton` is the step (4.4) that restores the linearised state
    equation, `multiplier` is (5.93), `lift` applies W, `reduce` its transpose.
    """

    def __init__(
        self,
        model: ControlModel,
        x: Vector,
        values: Values,
        scales: Scales,
        *,
        rtol: float,
        newton: Vector | None = None,
        multiplier: Vector | None = None,
    ) -> None:
        """`newton` and `multiplier` are guesses, which save iterative solvers work."""
        self.model, self.x, self.values, self.scales = model, x, values, scales
        self.state, self.control = split(model, x)
        self.box = model.box[model.states.local_size :]
        self.linearization = model.linearize(x)
        self.newton = self.linearization.solve_state(-values.residual, rtol, newton)
        self.violation = model.states.norm(self.newton)
        self.multiplier = model.states.zeros() if multiplier is None else multiplier
        self.refine_multiplier(rtol)

    def refine_multiplier(self, rtol: float) -> None:
        """Solve for the multiplier's remaining error, and update the reduced gradient."""
        linear, states = self.linearization, self.model.states
        by_state, self._by_control = split(self.model, linear.gradient)
        defect = by_state + linear.state_jacobian.apply_transpose(self.multiplier)
        correction = linear.solve_adjoint(-defect, rtol)
        self.multiplier = self.multiplier + correction
        self.multiplier_error = rtol * quotient(
            states.norm(correction), states.norm(self.multiplier) + states.norm(correction)
        )
        self._through_state = linear.control_jacobian.apply_transpose(self.multiplier)
        self.gradient = self._by_control + self._through_state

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
    def hessian(self) -> LinearMap:
        return self.linearization.hessian(self.multiplier)

    def calibrate(self, curvature_along: Callable[[Vector], float]) -> None:
        """Measure the curvature of each part of the controls along its gradient."""
        controls = self.model.controls
        slope = self.projected_gradient if self.scales.curvature else self.gradient
        downhill = np.where(self.box.fixed, 0.0, -slope / controls.weights)
        lumped = self.linearization.control_block.lumped
        self.scales.curvature = []
        for part in controls.parts:
            direction = controls.zeros()
            direction[part] = downhill[part]
            steepness = controls.norm(direction)
            if not steepness:
                direction[part] = 1.0
            direction /= controls.norm(direction) or 1.0
            curvature = max(abs(curvature_along(direction)), controls.dot(lumped, direction**2))
            self.scales.curvature.append(curvature or self._stand_in_curvature(steepness, part))

    def _stand_in_curvature(self, steepness: float, part: slice) -> float:
        """For a flat model: one whose Newton step is as long as the control, or spends f."""
        controls = self.model.controls
        size = math.sqrt(controls.dot(controls.weights[part], self.control[part] ** 2))
        length = size or (abs(self.values.objective) / steepness if steepness else 0.0)
        return steepness / length if steepness and length else steepness or 1.0

    @property
    def metric(self) -> Space:
        """The controls' inner product times their curvature: a squared norm is an objective."""
        controls = self.model.controls
        factor = controls.zeros()
        for part, curvature in zip(controls.parts, self.scales.curvature, strict=True):
            factor[part] = curvature
        return controls.scaled(factor)

    @property
    def projected_gradient(self) -> Vector:
        """The reduced gradient, fading out where it points at a bound that is near."""
        limit = self.metric.weights * self.box.distance(self.control, self.gradient)
        return np.clip(self.gradient, -limit, limit)

    @cached_property
    def state_size(self) -> float:
        return _size(self.model.states.norm(self.state), self.scales.largest_state)

    @cached_property
    def _state_energy(self) -> float:
        """What the objective would change by if the state changed by its own size."""
        state = np.concatenate([self.state, self.model.controls.zeros()])
        energy = self.model.variables.dot(state, self.linearization.objective_hessian(state))
        norm = self.model.states.norm(self.state)
        return abs(energy) * (self.state_size / norm) ** 2 if norm else 0.0

    @cached_property
    def noise(self) -> float:
        """A bound on the round-off in the Lagrangian's value."""
        first_order = self.model.variables.dot(np.abs(self.linearization.gradient), np.abs(self.x))
        # The factor allows for sums over millions of cells.
        return (
            1e3 * EPSILON * (abs(self.values.objective) + first_order + 1e-3 * self._state_energy)
        )

    @property
    def natural_step(self) -> float:
        """A length in `metric`: the control's own, or one that could spend the objective."""
        return max(self.metric.norm(self.control), math.sqrt(abs(self.values.objective))) or 1.0

    @property
    def gradient_scale(self) -> float:
        """What the reduced gradient is small against.

        It is the sum of two terms that cancel. Where both vanish too, it is compared with
        what a small change of the control, the objective or the state would make of it.
        """
        metric, free = self.metric, self._free
        terms = (metric.dual_norm(free * term) for term in (self._by_control, self._through_state))
        norm = self.model.controls.norm(self.control)
        growth = _size(norm, self.scales.largest_control) / norm if norm else 0.0
        return (
            max(terms)
            + 1e-2 * growth * metric.norm(self.control)
            + 1e-4 * math.sqrt(abs(self.values.objective))
            + 1e-5 * math.sqrt(self._state_energy)
        )

    @property
    def _free(self) -> Mask:
        return (self.projected_gradient == self.gradient) & ~self.box.fixed

    def measure(self) -> Measures:
        """Relative errors that depend neither on units nor on the start.

        Bounds not yet reached and the residual change the objective at first order, so they
        are also held against it.
        """
        dot, scale, held = self.model.variables.dot, self.gradient_scale, ~self._free
        objective_scale = abs(self.values.objective) + scale**2
        pull = np.abs(self.gradient[held])
        gap = dot(pull, self.box.distance(self.control, self.gradient)[held])
        gap_scale = objective_scale + dot(pull, np.abs(self.control[held]))
        drift = abs(dot(self.multiplier, self.values.residual))
        return Measures(
            objective=self.values.objective,
            optimality=max(
                quotient(self.metric.dual_norm(self.projected_gradient), scale),
                quotient(gap, gap_scale),
            ),
            infeasibility=max(
                quotient(self.violation, max(self.state_size, self.violation)),
                quotient(drift, drift + objective_scale + 1e10 * self.noise),
            ),
        )


def _size(now: float, largest: float) -> float:
    """The norm to measure errors against: the present one, unless that is zero to round-off."""
    return now if now > 1e-11 * largest else 1e-4 * largest
