"""An iterate of a full-space method, with what each of them asks about it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..protocol import Breakdown, LinearMap, Values
from ..space import ROUND_OFF, Vector
from ..standard.program import Program, ProgramLinearization, has_state_bounds
from ..trust_region import truncated_cg
from .barrier import Barrier


@dataclass(frozen=True)
class Constants:
    noise: float = 100 * ROUND_OFF
    """In the objective, relative to its terms. An integral is a long sum."""
    steep_barrier: float = 1e-6
    """Below this parameter, a barrier's curvature dwarfs what state and adjoint solves know of."""
    norm_rtol: float = 1e-4
    norm_iterations: int = 30


CONSTANTS = Constants()


class Point:
    def __init__(
        self, program: Program, barrier: Barrier, x: Vector, values: Values, guess: Vector | None
    ) -> None:
        """`guess` is a multiplier. Solving only for its error keeps more digits."""
        self.program, self.barrier, self.x, self.values = program, barrier, x, values
        self.linear = ProgramLinearization(program, x, values.objective)
        self.curvature = barrier.curvature(x)
        self.space = replace(program.variables, weights=program.variables.weights + self.curvature)
        """The variables' metric, stiffened near bounds."""
        self.solve = self._plain_solve = self.linear.augmented(self.curvature)
        self.violation = program.equations.norm(values.residual)
        self.newton = self.correction(values.residual)
        gradient = self.linear.gradient + barrier.multipliers
        guess = program.equations.zeros() if guess is None else guess
        gradient = gradient + self.linear.apply_transpose(guess)
        step, multiplier = self.solve(-gradient, program.equations.zeros())
        self.multiplier = guess + multiplier
        """The least-squares multiplier."""
        self.dual_residual = gradient + self.linear.apply_transpose(multiplier)
        self.dual_error = math.sqrt(abs(self.space.dot(self.dual_residual, step)))
        """The seminorm in (3.19) of Conn et al."""
        is_late = barrier.memory.parameter < CONSTANTS.steep_barrier
        self.is_stiff = is_late and not program.sees_state and has_state_bounds(program.model)
        """Whether a steep barrier is hidden from the preconditioner."""
        if self.is_stiff:
            self.dual_error = min(self.dual_error, self._dual_error_near_state_bounds())

    def _dual_error_near_state_bounds(self) -> float:
        """An upper bound for it in a norm that knows their barrier, which forgives round-off."""
        weights = self.curvature + self.program.least_curvature
        found = truncated_cg(
            self.space,
            self.dual_residual,
            lambda step: weights * step,
            self.project,
            rtol=CONSTANTS.norm_rtol,
            limit=CONSTANTS.norm_iterations,
        )
        left = self.space.dot(found.residual, self.project(found.residual))
        return math.sqrt(abs(self.space.dot(found.step, self.dual_residual)) + abs(left))

    @cached_property
    def has_slope(self) -> bool:
        """If the objective has none, all true multipliers are zero, and ours are the barrier's."""
        return self.space.any(self.linear.gradient != 0)

    @property
    def true_multiplier(self) -> Vector:
        return self.has_slope * self.multiplier

    @property
    def true_bound_multiplier(self) -> Vector:
        return self.has_slope * self.barrier.multipliers

    @property
    def gradient(self) -> Vector:
        """Of the objective with its barrier."""
        return self.linear.gradient + self.barrier.gradient(self.x)

    def lagrangian_gradient(self, multiplier: Vector) -> Vector:
        return self.gradient + self.linear.apply_transpose(multiplier)

    def hessian(self, multiplier: Vector) -> LinearMap:
        """Of the Lagrangian with its barrier. The next call reuses its storage."""
        hessian = self.linear.hessian(multiplier)
        return lambda step: hessian(step) + self.curvature * step

    def factorize(self) -> None:
        """In place of state and adjoint solves from now on, unless that breaks down."""
        self.program.eliminates = False
        try:
            self.solve = self._plain_solve = self.linear.augmented(self.curvature)
        except Breakdown:
            self.program.eliminates = True

    def precondition_exactly(self) -> bool:
        """With the latest Hessian, where the model can factorise that. Returns whether it could.

        Where a control is a coefficient, as a thickness is, most curvature is the equation's.
        """
        exact = None
        if not self.program.eliminates:
            with suppress(Breakdown):
                exact = self.linear.exactly_augmented(self.curvature)
        self.solve = exact or self._plain_solve
        return exact is not None

    def correction(self, residual: Vector) -> Vector:
        """The short step that cancels a residual to first order, as far as one can."""
        return self.solve(self.space.zeros(), -residual)[0]

    def project(self, gradient: Vector) -> Vector:
        """A gradient as a step along the linearised constraints."""
        return self.solve(gradient, self.program.equations.zeros())[0]

    def projection(self, gradient: Vector) -> tuple[Vector, Vector]:
        """The same, and the gradient less the constraints' share."""
        step, multiplier = self.solve(gradient, self.program.equations.zeros())
        return step, gradient - self.linear.apply_transpose(multiplier)

    def reduction(self, step: Vector) -> float:
        """By how much a step lowers the linearised violation."""
        left = self.values.residual + self.linear.apply(step)
        return self.violation - self.program.equations.norm(left)

    @property
    def can_restore(self) -> bool:
        """Whether a natural step within the bounds removes most of the linearised violation."""
        return (
            self.space.norm(self.newton) < 1
            and self.barrier.longest_step(self.x, self.newton) == 1
            and self.reduction(self.newton) > self.violation / 2
        )

    def objective_change(self, x: Vector, values: Values) -> float:
        """With the barrier's."""
        return values.objective - self.values.objective + self.barrier.change(self.x, x)

    @property
    def objective_share(self) -> float:
        """The share of the objective's unit that is left, where one stiff mode made that unit."""
        return min(abs(self.values.objective) + self.dual_error + self.violation**2, 1.0)

    @cached_property
    def noise(self) -> float:
        """A bound on the round-off in the objective."""
        slopes = np.abs(self.linear.gradient) + np.abs(self.barrier.multipliers)
        size = abs(self.values.objective) + self.space.dot(slopes, np.abs(self.x))
        size += self.barrier.gap(self.x)
        return CONSTANTS.noise * size

    @cached_property
    def violation_noise(self) -> float:
        shaken = self.linear.apply(self.program.shake * self.x)
        return ROUND_OFF * self.program.equations.norm(shaken)

    @cached_property
    def unpenalized_cost(self) -> float:
        """What removing the violation may add to the objective, if it is too small to penalise."""
        if self.violation > 2 * self.violation_noise:
            return 0.0
        return 2 * abs(self.space.dot(self.multiplier, self.values.residual))
