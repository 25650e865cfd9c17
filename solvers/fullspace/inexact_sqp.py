"""Byrd, Curtis and Nocedal, "An inexact SQP method for equality constrained optimization".

Numbers of formulas are that paper's, and the constants are from its Table 5.1.
"""

from dataclasses import dataclass
from typing import Literal

from ..driver import Halt, Status, StepReport
from ..options import require_choice
from ..space import Vector
from .interior import InteriorMethod
from .line_search import merit_noise
from .newton_system import Candidate, NewtonSystem, next_shift

KAPPA_1 = EPSILON = TAU = 0.1
SIGMA = TAU * (1 - EPSILON)
SHIFTS = 20


@dataclass(frozen=True, kw_only=True)
class InexactSqpOptions:
    """Options of the method "inexact-sqp"."""

    termination: Literal["smart", "residual"] = "smart"
    """What stops the Krylov solve: Termination Tests I and II, or the residual alone."""
    forcing: float | None = None
    """The relative residual that a step must also reach. None tightens it near a solution."""
    precondition: bool = True
    factorize: bool | None = None
    """Precondition by a factorised augmented matrix, not state and adjoint solves. None chooses."""

    def __post_init__(self) -> None:
        require_choice("termination", self.termination, ("smart", "residual"))
        if self.forcing is not None and not 0 < self.forcing <= 1:
            raise ValueError(f"forcing must lie in (0, 1], not {self.forcing!r}.")


@dataclass
class InexactSqpMemory:
    multiplier: Vector
    beta: float
    """The ratio of dual to primal infeasibility at the start, (5.3)."""
    penalty: float = 1.0
    shift: float = 0.0


class InexactSqp(InteriorMethod[InexactSqpOptions, InexactSqpMemory]):
    """Algorithms A and B, with the forcing terms and the correction of section 6."""

    name = "inexact-sqp"

    def _fresh_memory(self) -> InexactSqpMemory:
        point = self.point
        dual = point.space.dual_norm(point.lagrangian_gradient(point.multiplier))
        return InexactSqpMemory(
            self._first_multiplier(), beta=max(dual / (point.violation + 1), 1.0)
        )

    def _step(self) -> StepReport:
        point, own = self.point, self.memory.own
        system = NewtonSystem(
            point, own.multiplier, point.values.residual, own.shift, self._options.precondition
        )
        found = self._solve(system)
        reduction, cost = point.violation - found.primal_residual, self._cost(system, found)
        if reduction > point.violation_noise and not self._reduces_model(system, found):
            own.penalty = max(own.penalty, cost / ((1 - TAU) * reduction) + 1e-4)  # (3.6)
        slope = own.penalty * reduction - point.space.dot(point.gradient, found.step)
        if slope < -merit_noise(point, own.penalty) and self._options.termination == "residual":
            raise Halt(Status.STALLED, "The step is uphill. Use the default termination tests.")
        length = self._search(found.step, slope, own.penalty)
        own.multiplier = own.multiplier + length * found.multiplier_step
        if length < 0.1:
            own.multiplier = self._first_multiplier()
        longest = point.barrier.longest_step(point.x, found.step)
        own.penalty = self._eased(own.penalty, length / longest)
        own.shift = next_shift(system.shift, length, longest)
        return self._report(
            point, length * found.step, length * reduction, length * slope, system.iterations
        )

    def _solve(self, system: NewtonSystem) -> Candidate:
        """The first candidate that passes, with W shifted where it is not convex enough."""
        point, found = self.point, system.first
        enough = (self._options.forcing or self.forcing) * system.first.residual
        for _ in range(SHIFTS):
            for found in system.candidates(point.newton if self._options.precondition else None):
                if found.residual > enough or not system.iterations:
                    continue
                if not system.is_convex_along(found.step - point.newton):
                    break
                if self._options.termination == "residual" or self._passes(system, found):
                    return found
            tangential = found.step - point.newton
            if system.concave is None and system.is_convex_along(tangential):
                break
            system.convexify(tangential)
        return found

    def _passes(self, system: NewtonSystem, found: Candidate) -> bool:
        point, first = self.point, system.first
        allowed = self.memory.own.beta * point.violation
        if found.primal_residual <= EPSILON * point.violation and found.dual_residual <= allowed:
            return True  # Termination Test II
        small = found.dual_residual <= max(KAPPA_1 * first.dual_residual, allowed)  # (3.4)
        return small and self._reduces_model(system, found)  # Termination Test I

    def _reduces_model(self, system: NewtonSystem, found: Candidate) -> bool:
        """The Model Reduction Condition (3.2), for the present penalty."""
        violation, left = self.point.violation, found.primal_residual
        penalty = self.memory.own.penalty
        decrease = penalty * (violation - left) - self._cost(system, found)
        needed = SIGMA * penalty * max(violation, left - violation)
        return decrease >= needed - merit_noise(self.point, penalty)

    def _cost(self, system: NewtonSystem, found: Candidate) -> float:
        """The objective's share of the model (3.1)."""
        slope = self.point.space.dot(self.point.gradient, found.step)
        return slope + max(system.curvature(found.step) / 2, 0.0)
