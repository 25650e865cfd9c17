"""An iterate of a full-space method, with what each of them asks about it."""

import math
from functools import cached_property

import numpy as np

from ..driver import Measures
from ..protocol import LinearMap, Values
from ..space import EPSILON, Space, Vector, quotient
from ..trust_region import truncated_cg
from .barrier import Barrier
from .program import FLATTEST, Program, ProgramLinearization, has_state_bounds


class Point:
    def __init__(
        self, program: Program, barrier: Barrier, x: Vector, values: Values, guess: Vector | None
    ) -> None:
        """`guess` is a multiplier. Solving only for its error keeps more digits."""
        self.program, self.barrier, self.x, self.values = program, barrier, x, values
        self.linear = ProgramLinearization(program, x)
        self._curvature = barrier.curvature(x)
        self.space = Space(program.variables.comm, program.variables.weights + self._curvature)
        """The variables' metric, stiffened near bounds."""
        self.solve = self.linear.augmented(self._curvature)
        self.violation = program.equations.norm(values.residual)
        self.newton = self.correction(values.residual)
        gradient = self.linear.gradient + barrier.multipliers
        guess = program.equations.zeros() if guess is None else guess
        gradient = gradient + self.linear.apply_transpose(guess)
        step, multiplier = self.solve(-gradient, program.equations.zeros())
        self.multiplier = guess + multiplier
        """The least-squares multiplier."""
        self._dual_residual = gradient + self.linear.apply_transpose(multiplier)
        self.dual_error = math.sqrt(abs(self.space.dot(self._dual_residual, step)))
        """The seminorm in (3.19) of Conn et al."""
        is_late = barrier.memory.parameter < 1e-6
        self.is_stiff = program.eliminates and is_late and has_state_bounds(program.model)
        """Whether a steep barrier is hidden from the preconditioner."""
        if self.is_stiff:
            self.dual_error = min(self.dual_error, self._dual_error_near_state_bounds())

    def _dual_error_near_state_bounds(self) -> float:
        """An upper bound for it in a norm that knows their barrier, which forgives round-off."""
        weights = self._curvature + FLATTEST * self.program.variables.weights
        found = truncated_cg(
            self.space,
            self._dual_residual,
            lambda step: weights * step,
            self.project,
            rtol=1e-4,
            limit=30,
        )
        left = self.space.dot(found.residual, self.project(found.residual))
        return math.sqrt(abs(self.space.dot(found.step, self._dual_residual)) + abs(left))

    @property
    def gradient(self) -> Vector:
        """Of the objective with its barrier."""
        return self.linear.gradient + self.barrier.gradient(self.x)

    def lagrangian_gradient(self, multiplier: Vector) -> Vector:
        return self.gradient + self.linear.apply_transpose(multiplier)

    def hessian(self, multiplier: Vector) -> LinearMap:
        """Of the Lagrangian with its barrier. The next call reuses its storage."""
        hessian = self.linear.hessian(multiplier)
        return lambda step: hessian(step) + self._curvature * step

    def correction(self, residual: Vector) -> Vector:
        """The short step that cancels a residual to first order, as far as one can."""
        return self.solve(self.space.zeros(), -residual)[0]

    def project(self, gradient: Vector) -> Vector:
        """A gradient as a step along the linearised constraints."""
        return self.solve(gradient, self.program.equations.zeros())[0]

    def reduction(self, step: Vector) -> float:
        """By how much a step lowers the linearised violation."""
        left = self.values.residual + self.linear.apply(step)
        return self.violation - self.program.equations.norm(left)

    def objective_change(self, x: Vector, values: Values) -> float:
        """With the barrier's."""
        return values.objective - self.values.objective + self.barrier.change(self.x, x)

    @cached_property
    def noise(self) -> float:
        """A bound on the round-off in the objective."""
        slopes = np.abs(self.linear.gradient) + np.abs(self.barrier.multipliers)
        size = abs(self.values.objective) + self.space.dot(slopes, np.abs(self.x))
        size += self.barrier.gap(self.x)
        return (10 if self.program.is_algebraic else 1e3) * EPSILON * size

    @cached_property
    def violation_noise(self) -> float:
        shaken = self.linear.apply(self.space.random() * self.x)
        return 10 * EPSILON * self.program.equations.norm(shaken)

    @cached_property
    def unpriced_cost(self) -> float:
        """What removing the violation may add to the objective, if it is too small to penalise.

        Only for a PDE is the bound on round-off so far above what a step can reach.
        """
        if self.program.is_algebraic or self.violation > 2 * self.violation_noise:
            return 0.0
        return 2 * abs(self.space.dot(self.multiplier, self.values.residual))

    def measure(self) -> Measures:
        errors = self._pointwise_errors() if self.program.is_algebraic else self._field_errors()
        return Measures(self.values.objective * self.program.units.objective, *errors)

    @cached_property
    def gap_scale(self) -> float:
        """What the barrier's gap is small against."""
        if self.program.is_algebraic:
            value = max(abs(self.values.objective), 1 / self.program.units.objective)
            return min(self._slope * self.barrier.total_weight, 10 * value)
        return abs(self.values.objective) + 1e-6 * self._gradient_scale**2

    @cached_property
    def _slope(self) -> float:
        floor = min(1.0, 1 / self.program.units.objective)
        return max(self.space.max(np.abs(self.linear.gradient)), floor)

    def _pointwise_errors(self) -> tuple[float, float]:
        """Largest entries, as users of SciPy expect them."""
        program, space = self.program, self.space
        gradient = self._dual_residual - self.barrier.multipliers
        room = np.minimum(program.box.distance(self.x, gradient), 1.0)
        gradient[program.slacks] *= np.where(room[program.slacks] < 1, 1, self._row_sizes)
        attainable = 1e-4 * self._row_sizes * space.max(np.abs(program.without_slacks(self.x)))
        residual = np.abs(self.values.residual) / (np.minimum(self._row_sizes, 1.0) + attainable)
        gap = quotient(self.barrier.gap(self.x), self.gap_scale)
        return max(space.max(np.abs(gradient) * room) / self._slope, gap), space.max(residual)

    @property
    def _row_sizes(self) -> Vector:
        return self.program.equations.weights**-0.5

    @cached_property
    def _size(self) -> float:
        """The iterate's norm, unless that is zero to round-off."""
        size = self.program.variables.norm(self.program.free * self.x)
        return size if size > 1e-11 else 1e-4

    @cached_property
    def _gradient_scale(self) -> float:
        """The metric dates from the start, so it counts only as far as the objective agrees."""
        x, linear = self.program.without_slacks(self.x), self.linear.of_model
        terms = (linear.gradient, linear.objective_hessian(x))
        energy = sum(abs(self.space.dot(x, term)) for term in terms) / self.program.units.objective
        value = abs(self.values.objective)
        size = min(self._size, math.sqrt(energy + value)) + 1e-3 * math.sqrt(value)
        return size if size > 1e-11 else 1e-4

    def _field_errors(self) -> tuple[float, float]:
        """Relative errors in function-space norms, and the objective's error that they imply."""
        optimality = max(
            quotient(self.dual_error, self._gradient_scale),
            quotient(self.barrier.gap(self.x), self.gap_scale),
        )
        distance = self.program.variables.norm(self.newton)
        distance += max(self.violation - self.reduction(self.newton) - self.violation_noise, 0.0)
        drift = abs(self.space.dot(self.multiplier, self.values.residual))
        return optimality, max(
            quotient(distance, max(self._size, distance)),
            quotient(drift, drift + self.gap_scale + 1e10 * self.noise),
        )
