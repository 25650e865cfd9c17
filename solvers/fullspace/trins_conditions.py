"""The constants and the numbered conditions of the TRINS paper, as functions of numbers.

A step d is a normal step v plus a tangential step u. c, g, A and W are the constraints, the
gradient, the Jacobian and the Hessian, and rho is the residual of the first row of (2.6).
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # Table 4.1
    psi: float = 0.1
    theta: float = 1e-12
    zeta: float = 0.1
    tau: float = 0.1
    epsilon: float = 1 - 1e-4
    beta: float = 10.0
    kappa_b: float = 1e-2
    epsilon_b: float = 1e-2
    delta_pi: float = 1e-4
    first_penalty: float = 0.1
    first_omega: float = 1e3
    # Section 4
    largest_omega: float = 1e20
    # Ours
    omega_factor: float = 10.0
    """The paper doubles omega. A PDE's must grow with the square of the condition number."""


CONSTANTS = Constants()


@dataclass(frozen=True, kw_only=True)
class StepFacts:
    normal_length: float
    """|v|"""
    tangential_length: float
    """|u|"""
    tangential_size: float
    """|u| without the barrier's share of the norm"""
    curvature: float
    """u . W u"""
    tangential_slope: float
    """(g + W v) . u"""
    slope: float
    """g . d"""
    normal_reduction: float
    """|c| - |c + A v|"""
    reduction: float
    """|c| - |c + A d|"""
    dual_residual: float
    """|rho|"""
    noise: float = 0.0
    """The round-off in the merit function"""
    unit: float = 1.0
    """Of the objective, for the constants that have it"""

    @property
    def least_curvature(self) -> float:
        return CONSTANTS.theta * self.unit * self.tangential_size**2

    @property
    def cost(self) -> float:
        """The numerator of (2.17)."""
        return self.slope + max(self.curvature / 2, self.least_curvature)


def is_mostly_normal(step: StepFacts) -> bool:
    """(2.10)."""
    return step.tangential_length <= CONSTANTS.psi * step.normal_length


def curves_up(step: StepFacts) -> bool:
    """(2.11a)."""
    return step.curvature / 2 >= step.least_curvature


def lowers_tangential_model(step: StepFacts) -> bool:
    """(2.11b)."""
    model = step.tangential_slope + step.curvature / 2
    return model <= CONSTANTS.zeta * step.unit * step.normal_length + step.noise


def meets_tangential_condition(step: StepFacts) -> bool:
    return is_mostly_normal(step) or (curves_up(step) and lowers_tangential_model(step))


def needs_modification(step: StepFacts) -> bool:
    """The Hessian Modification Strategy."""
    return not (is_mostly_normal(step) or curves_up(step))


def reduces_model(step: StepFacts, penalty: float) -> bool:
    """The Model Reduction Condition (2.12), with sigma = tau epsilon."""
    needed = CONSTANTS.tau * CONSTANTS.epsilon * penalty * step.normal_reduction
    return penalty * step.reduction - step.cost >= needed - step.noise


def residual_is_small(residual: float, first: float, previous: float, kappa: float) -> bool:
    """(2.13), against this iterate's right-hand side and the last one's."""
    return residual <= kappa * min(first, previous)


def is_nearly_stationary(steepness: float, dual_error: float) -> bool:
    """(2.14), for |A^T c| and |g + A^T lambda|."""
    return steepness <= CONSTANTS.epsilon_b * dual_error


def improves_multiplier(new_dual_error: float, dual_error: float, previous: float) -> bool:
    """(2.15)."""
    return new_dual_error <= CONSTANTS.kappa_b * min(dual_error, previous)


def keeps_normal_reduction(step: StepFacts) -> bool:
    """(2.16a)."""
    return step.reduction >= CONSTANTS.epsilon * step.normal_reduction > 0


def dual_residual_is_small(step: StepFacts) -> bool:
    """(2.16b)."""
    return step.dual_residual <= CONSTANTS.beta * step.normal_reduction


def termination_test_1(step: StepFacts, penalty: float) -> bool:
    """The caller has checked (2.13)."""
    return meets_tangential_condition(step) and reduces_model(step, penalty)


def termination_test_2(
    steepness: float, dual_error: float, new_dual_error: float, previous: float
) -> bool:
    stationary = is_nearly_stationary(steepness, dual_error)
    return stationary and improves_multiplier(new_dual_error, dual_error, previous)


def termination_test_3(step: StepFacts) -> bool:
    feasibility = keeps_normal_reduction(step) and dual_residual_is_small(step)
    return feasibility and meets_tangential_condition(step)


def next_penalty(step: StepFacts, penalty: float) -> float:
    """(2.17), for a step that lowers the violation."""
    if reduces_model(step, penalty):
        return penalty
    trial = step.cost / ((1 - CONSTANTS.tau) * step.reduction)
    return max(penalty, trial + CONSTANTS.delta_pi * step.unit)


def dual_step_length(slope: float, curvature: float, primal_length: float) -> float:
    """(2.19): the t in [primal_length, 1] with the least  slope t + curvature t^2 / 2."""
    return min(max(-slope / curvature, primal_length), 1.0) if curvature else 1.0


def next_omega(step: StepFacts, omega: float, steepness: float, share: float) -> float:
    """Section 4 raises it. We also lower it, if the search kept a small `share` of the step."""
    on_boundary = math.isclose(step.normal_length, omega * steepness, rel_tol=1e-2)
    if share == 1 and on_boundary:
        return min(CONSTANTS.omega_factor * omega, CONSTANTS.largest_omega)
    if share < 0.5 and step.normal_length > CONSTANTS.psi * step.tangential_length:
        return max(2 * share, 1 / CONSTANTS.omega_factor) * step.normal_length / steepness
    return omega
