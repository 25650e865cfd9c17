"""Byrd, Curtis and Nocedal, "An inexact SQP method for equality constrained optimization".

Numbers of formulas are that paper's. d is a step, and (rho, r) its residuals in (2.6). c, g and W
are the constraints, the gradient and the Hessian.
"""

from dataclasses import dataclass
from typing import Literal

from ..driver import Halt, Status, StepReport
from ..options import require_choice
from ..space import Vector
from .line_search import merit_noise
from .newton_method import NewtonMethod
from .newton_system import Candidate, Decision, NewtonSystem


@dataclass(frozen=True)
class Constants:
    # Table 5.1
    kappa_1: float = 0.1
    epsilon: float = 0.1
    tau: float = 0.1
    first_penalty: float = 1.0
    # Algorithm B
    penalty_margin: float = 1e-4


CONSTANTS = Constants()


@dataclass(frozen=True, kw_only=True)
class StepFacts:
    violation: float
    """|c|"""
    primal_residual: float
    """|r|"""
    dual_residual: float
    """|rho|"""
    slope: float
    """g . d"""
    curvature: float
    """d . W d"""
    noise: float = 0.0
    """The round-off in the merit function"""
    unit: float = 1.0
    """Of the objective, for the constant that has it"""

    @property
    def reduction(self) -> float:
        return self.violation - self.primal_residual

    @property
    def cost(self) -> float:
        """The objective's share of the model (3.1)."""
        return self.slope + max(self.curvature / 2, 0.0)


def reduces_model(step: StepFacts, penalty: float) -> bool:
    """The Model Reduction Condition (3.2), with the sigma of (5.3)."""
    sigma = CONSTANTS.tau * (1 - CONSTANTS.epsilon)
    needed = sigma * penalty * max(step.violation, -step.reduction)
    return penalty * step.reduction - step.cost >= needed - step.noise


def residual_is_small(residual: float, first: float, kappa: float) -> bool:
    """(3.3) and (6.1)."""
    return residual <= kappa * first


def dual_residual_is_bounded(step: StepFacts, dual_error: float, beta: float) -> bool:
    """(3.4), for the dual error |g + A^T lambda|."""
    return step.dual_residual <= max(CONSTANTS.kappa_1 * dual_error, beta * step.violation)


def removes_violation(step: StepFacts) -> bool:
    """(3.5a)."""
    return step.primal_residual <= CONSTANTS.epsilon * step.violation


def dual_residual_is_small(step: StepFacts, beta: float) -> bool:
    """(3.5b)."""
    return step.dual_residual <= beta * step.violation


def termination_test_1(step: StepFacts, penalty: float, dual_error: float, beta: float) -> bool:
    """The caller has checked (3.3)."""
    return dual_residual_is_bounded(step, dual_error, beta) and reduces_model(step, penalty)


def termination_test_2(step: StepFacts, beta: float) -> bool:
    return removes_violation(step) and dual_residual_is_small(step, beta)


def next_penalty(step: StepFacts, penalty: float) -> float:
    """(3.6), for a step that lowers the violation."""
    if reduces_model(step, penalty):
        return penalty
    trial = step.cost / ((1 - CONSTANTS.tau) * step.reduction)
    return max(penalty, trial + CONSTANTS.penalty_margin * step.unit)


def first_beta(dual_error: float, violation: float) -> float:
    """(5.3)."""
    return max(dual_error / (violation + 1), 1.0)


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
    penalty: float
    shift: float = 0.0


class InexactSqp(NewtonMethod[InexactSqpOptions, InexactSqpMemory]):
    """Algorithms A and B, with the forcing terms and the correction of section 6."""

    name = "inexact-sqp"

    def _fresh_memory(self) -> InexactSqpMemory:
        point = self.point
        dual = point.space.dual_norm(point.lagrangian_gradient(point.multiplier))
        return InexactSqpMemory(
            self._trusted_multiplier(),
            first_beta(dual, point.violation),
            CONSTANTS.first_penalty * point.objective_share,
        )

    def _step(self) -> StepReport:
        point, own = self.point, self.memory.own
        system = NewtonSystem(
            point, own.multiplier, point.values.residual, own.shift, self._options.precondition
        )
        found = system.solve(lambda found: self._judge(system, found), point.newton)
        facts = self._facts(system, found)
        if facts.reduction > point.violation_noise:
            own.penalty = next_penalty(facts, own.penalty)
        is_uphill = facts.slope - own.penalty * facts.reduction > facts.noise  # (3.9)
        if is_uphill and self._options.termination == "residual":
            raise Halt(Status.STALLED, "The step is uphill. Use the default termination tests.")
        length, _, report = self._line_search(found.step, facts.reduction, system)
        own.multiplier = self._next_multiplier(length * found.multiplier_step, length)
        return report

    def _judge(self, system: NewtonSystem, found: Candidate) -> Decision:
        own, first, kappa = self.memory.own, system.first, self._options.forcing or self.forcing
        if not (system.iterations and residual_is_small(found.residual, first.residual, kappa)):
            return Decision.GO_ON
        if not system.is_convex_along(found.step - self.point.newton):
            return Decision.SHIFT
        facts = self._facts(system, found)
        passes = (
            self._options.termination == "residual"
            or termination_test_1(facts, own.penalty, first.dual_residual, own.beta)
            or termination_test_2(facts, own.beta)
        )
        return Decision.ACCEPT if passes else Decision.GO_ON

    def _facts(self, system: NewtonSystem, found: Candidate) -> StepFacts:
        point = self.point
        return StepFacts(
            violation=point.violation,
            unit=point.objective_share,
            primal_residual=found.primal_residual,
            dual_residual=found.dual_residual,
            slope=point.space.dot(point.gradient, found.step),
            curvature=system.curvature(found.step),
            noise=merit_noise(point, self.memory.own.penalty),
        )
