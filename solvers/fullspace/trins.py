"""TRINS: Curtis, Nocedal and Waechter, "A matrix-free algorithm for equality constrained
optimization problems with rank-deficient Jacobians".

Numbers of formulas are that paper's, and the constants are from its Table 4.1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..driver import StepReport
from ..space import Vector
from .interior import InteriorMethod
from .line_search import merit_noise
from .newton_system import LEAST_CURVATURE, Candidate, NewtonSystem, next_shift
from .normal import normal_step, steepest_descent
from .point import Point

PSI = ZETA = TAU = 0.1
EPSILON = 1 - 1e-4
BETA = 10.0
KAPPA_B = EPSILON_B = 1e-2
SHIFTS = 20


@dataclass(frozen=True, kw_only=True)
class TrinsOptions:
    """Options of the method "trins"."""

    factorize: bool | None = None
    """Precondition by a factorised augmented matrix, not state and adjoint solves. None chooses."""


@dataclass
class TrinsMemory:
    multiplier: Vector
    penalty: float = 0.1
    omega: float = 1e3
    """The normal step's radius, over the length of the violation's gradient."""
    shift: float = 0.0
    previous_error: float = math.inf
    """The second term in the minimum of (2.13)."""


class Trins(InteriorMethod[TrinsOptions, TrinsMemory]):
    name = "trins"

    def _fresh_memory(self) -> TrinsMemory:
        return TrinsMemory(self._first_multiplier())

    def _barrier_lowered(self) -> None:
        self.memory.own.previous_error = math.inf

    def _step(self) -> StepReport:
        point, own = self.point, self.memory.own
        steepness = point.space.dual_norm(steepest_descent(point, point.values.residual))
        normal = normal_step(point, own.omega * steepness)  # (2.2)
        system = NewtonSystem(point, own.multiplier, -point.linear.apply(normal), own.shift)
        tests = TerminationTests(point, system, normal, own, self.forcing, steepness)
        found = tests.first_to_pass()
        step, reduction = found.step, point.reduction(found.step)
        if reduction > point.violation_noise and not tests.reduces_model(step):
            needed = tests.cost(step) / ((1 - TAU) * reduction)  # (2.17)
            own.penalty = max(own.penalty, needed + 1e-4)
        slope = own.penalty * reduction - point.space.dot(point.gradient, step)
        longest = point.barrier.longest_step(point.x, step)
        multipliers = self._dual_path(found, system)
        length = self._search(step, slope, own.penalty)
        own.multiplier, own.previous_error = multipliers(length)
        if length < 0.1:
            own.multiplier = self._first_multiplier()
        normal_length = point.space.norm(normal)
        if length == longest and normal_length >= 0.99 * own.omega * steepness:
            own.omega = min(10 * own.omega, 1e20)
        elif length < 0.5 * longest and normal_length > PSI * point.space.norm(step):
            own.omega = max(2 * length, 0.1) * normal_length / steepness
        own.penalty = self._eased(own.penalty, length / longest)
        own.shift = next_shift(system.shift, length, longest)
        return self._report(
            point, length * step, length * reduction, length * slope, system.iterations
        )

    def _dual_path(
        self, found: Candidate, system: NewtonSystem
    ) -> Callable[[float], tuple[Vector, float]]:
        """For a primal step length: the multiplier of (2.19), and its error at this point."""
        point, multiplier = self.point, self.memory.own.multiplier
        gradient = point.lagrangian_gradient(multiplier)
        change = point.linear.apply_transpose(found.multiplier_step)
        slope = point.space.dot(gradient, change / point.space.weights)
        best = -slope / (point.space.dual_norm(change) ** 2 or 1.0)

        def at(length: float) -> tuple[Vector, float]:
            share = min(max(best, length), 1.0)
            dual = point.space.dual_norm(gradient + share * change)
            error = math.hypot(dual, system.first.primal_residual)
            return multiplier + share * found.multiplier_step, error

        return at


class TerminationTests:
    """Algorithm TRINS-step: solves the perturbed system (2.6) until a test passes."""

    def __init__(
        self,
        point: Point,
        system: NewtonSystem,
        normal: Vector,
        memory: TrinsMemory,
        forcing: float,
        steepness: float,
    ) -> None:
        self._point, self._system, self._normal, self._memory = point, system, normal, memory
        self._reference = min(system.first.residual, memory.previous_error)
        self._enough = forcing * self._reference  # (2.13)
        self._normal_reduction = point.reduction(normal)
        self._normal_length = point.space.norm(normal)
        self._is_stationary = steepness <= EPSILON_B * system.first.dual_residual  # (2.14)

    def first_to_pass(self) -> Candidate:
        system, found = self._system, self._system.first
        for _ in range(SHIFTS):
            for found in system.candidates(self._normal):
                if found.residual > self._enough:
                    continue
                if self._needs_shift(found.step):
                    break
                if self._is_tangential_enough(found.step) and (
                    self.reduces_model(found.step) or self._reduces_violation(found)
                ):
                    return found  # Termination Test 1 or 3
                if self._improves_multiplier(found):
                    return replace(found, step=0 * found.step)  # Termination Test 2
            if system.concave is None and not self._needs_shift(found.step):
                break
            system.convexify(found.step - self._normal)
        return found

    def cost(self, step: Vector) -> float:
        point, tangential = self._point, step - self._normal
        least = LEAST_CURVATURE * point.program.variables.norm(tangential) ** 2
        return (
            point.space.dot(point.gradient, step)
            + max(self._system.curvature(tangential), least) / 2
        )

    def reduces_model(self, step: Vector) -> bool:
        """The Model Reduction Condition (2.12), for the present penalty."""
        point, penalty = self._point, self._memory.penalty
        decrease = penalty * point.reduction(step) - self.cost(step)
        needed = TAU * EPSILON * penalty * self._normal_reduction
        return decrease >= needed - merit_noise(point, penalty)

    def _is_mostly_normal(self, step: Vector) -> bool:
        """(2.10)."""
        return self._point.space.norm(step - self._normal) <= PSI * self._normal_length

    def _needs_shift(self, step: Vector) -> bool:
        """The Hessian Modification Strategy."""
        convex = self._system.is_convex_along(step - self._normal)
        return not convex and not self._is_mostly_normal(step)

    def _is_tangential_enough(self, step: Vector) -> bool:
        """The Tangential Component Condition, for a step that needs no shift."""
        point, tangential = self._point, step - self._normal
        midway = point.gradient + self._system.hessian(self._normal + tangential / 2)
        descends = point.space.dot(midway, tangential) <= ZETA * self._normal_length + point.noise
        return descends or self._is_mostly_normal(step)

    def _reduces_violation(self, found: Candidate) -> bool:
        """(2.16)."""
        keeps = self._point.reduction(found.step) >= EPSILON * self._normal_reduction > 0
        return keeps and found.dual_residual <= BETA * self._normal_reduction

    def _improves_multiplier(self, found: Candidate) -> bool:
        """(2.15)."""
        gradient = self._point.lagrangian_gradient(self._memory.multiplier + found.multiplier_step)
        improves = self._point.space.dual_norm(gradient) <= KAPPA_B * self._reference
        return self._is_stationary and improves
