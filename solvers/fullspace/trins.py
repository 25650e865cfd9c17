"""TRINS: Curtis, Nocedal and Waechter, "A matrix-free algorithm for equality constrained
optimization problems with rank-deficient Jacobians". Numbers of formulas are that paper's.
"""

import math
from dataclasses import dataclass, replace

from ..driver import StepReport
from ..space import Vector
from . import trins_conditions as conditions
from .line_search import merit_noise
from .newton_method import NewtonMethod
from .newton_system import Candidate, Decision, NewtonSystem
from .normal import normal_step, steepest_descent
from .trins_conditions import CONSTANTS, StepFacts


@dataclass(frozen=True, kw_only=True)
class TrinsOptions:
    """Options of the method "trins"."""

    factorize: bool | None = None
    """Precondition by a factorised augmented matrix, not state and adjoint solves. None chooses."""


@dataclass
class TrinsMemory:
    multiplier: Vector
    penalty: float
    omega: float = CONSTANTS.first_omega
    """The normal step's radius, over the length of the violation's gradient."""
    shift: float = 0.0
    previous_error: float = math.inf
    """The second term in the minimum of (2.13)."""


class Trins(NewtonMethod[TrinsOptions, TrinsMemory]):
    name = "trins"

    def _fresh_memory(self) -> TrinsMemory:
        return TrinsMemory(
            self._trusted_multiplier(), CONSTANTS.first_penalty * self.point.objective_share
        )

    def _barrier_lowered(self) -> None:
        self.memory.own.previous_error = math.inf

    def _step(self) -> StepReport:
        point, own = self.point, self.memory.own
        steepness = point.space.dual_norm(steepest_descent(point, point.values.residual))
        normal = normal_step(point, own.omega * steepness, is_feasible=self._is_feasible)  # (2.2)
        system = NewtonSystem(point, own.multiplier, -point.linear.apply(normal), own.shift)
        found = self._solve(system, normal, steepness)
        facts = self._facts(system, normal, found)
        if facts.reduction > point.violation_noise:
            own.penalty = conditions.next_penalty(facts, own.penalty)
        gradient = point.lagrangian_gradient(own.multiplier)
        change = point.linear.apply_transpose(found.multiplier_step)

        length, share, report = self._line_search(found.step, facts.reduction, system)

        dual_length = conditions.dual_step_length(
            slope=point.space.dot(gradient, change / point.space.weights),
            curvature=point.space.dual_norm(change) ** 2,
            primal_length=length,
        )
        dual_error = point.space.dual_norm(gradient + dual_length * change)
        own.previous_error = math.hypot(dual_error, system.first.primal_residual)
        own.multiplier = self._next_multiplier(dual_length * found.multiplier_step, length)
        own.omega = conditions.next_omega(facts, own.omega, steepness, share)
        return report

    def _solve(self, system: NewtonSystem, normal: Vector, steepness: float) -> Candidate:
        """Algorithm TRINS-step: solve (2.6) until a termination test passes."""
        point, own, kappa = self.point, self.memory.own, self.forcing
        first = system.first

        def passes_test_2(found: Candidate) -> bool:
            gradient = point.lagrangian_gradient(own.multiplier + found.multiplier_step)
            return conditions.termination_test_2(
                steepness, first.dual_residual, point.space.dual_norm(gradient), own.previous_error
            )

        def judge(found: Candidate) -> Decision:
            if not conditions.residual_is_small(
                found.residual, first.residual, own.previous_error, kappa
            ):
                return Decision.GO_ON
            facts = self._facts(system, normal, found)
            if conditions.needs_modification(facts):
                return Decision.SHIFT
            passes = moves(facts) or passes_test_2(found)
            return Decision.ACCEPT if passes else Decision.GO_ON

        def moves(facts: StepFacts) -> bool:
            passes_test_1 = conditions.termination_test_1(facts, own.penalty)
            return passes_test_1 or conditions.termination_test_3(facts)

        found = system.solve(judge, normal)
        if not moves(self._facts(system, normal, found)) and passes_test_2(found):
            return replace(found, step=0 * found.step)
        return found

    def _facts(self, system: NewtonSystem, normal: Vector, found: Candidate) -> StepFacts:
        point, tangential = self.point, found.step - normal
        dot, bent = point.space.dot, system.hessian(tangential)
        return StepFacts(
            normal_length=point.space.norm(normal),
            tangential_length=point.space.norm(tangential),
            tangential_size=point.program.variables.norm(tangential),
            unit=point.objective_share,
            curvature=dot(tangential, bent),
            tangential_slope=dot(point.gradient, tangential) + dot(normal, bent),
            slope=dot(point.gradient, found.step),
            normal_reduction=point.reduction(normal),
            reduction=point.reduction(found.step),
            dual_residual=found.dual_residual,
            noise=merit_noise(point, self.memory.own.penalty),
        )
