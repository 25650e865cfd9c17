"""The constants and the numbered rules of the DCI paper, as functions of numbers.

Steps are those of its Algorithm 2.1. h is the constraints' value, L the Lagrangian, and rho the
trust cylinder's radius.
"""

from dataclasses import dataclass

from ..space import quotient


@dataclass(frozen=True)
class Constants:
    # Section 2
    eta_1: float = 1e-3
    eta_2: float = 0.7
    alpha_r: float = 0.25
    alpha_i: float = 2.5
    least_radius: float = 1e-5
    # Section 5.1.1
    widest_share: float = 0.75
    good_restoration: float = 0.5
    reuses: int = 4
    worth_reusing: float = 0.9
    poor_restoration: float = 0.95
    poor_in_a_row: int = 3
    # Section 5.1.4
    nearly_feasible: float = 1e-5
    # Ours
    attempts: int = 30
    """The paper's loops have no limit. This many rejections shrink a radius by 1e18."""
    first_radius: float = 10.0
    """In natural steps, so that a good first Newton step is not cut."""
    first_cylinder: float = 1.0
    """The natural residual. A start that jumps at the boundary has far more."""
    vertical_to_boundary: float = 0.8
    """Vertical steps ignore the barrier, and several in a row would jam an entry at its bound."""


CONSTANTS = Constants()


def cylinder_radius(projected: float, gradient: float, unit: float, widest: float) -> float:
    """Step 1.3.3, with (1.7) and the rule of section 5.1.1, from the two gradients' norms.

    The paper adds 1 to the gradient, which has the objective's `unit`.
    """
    return min(quotient(projected, gradient + unit), CONSTANTS.widest_share) * widest


def needs_restoration(violation: float, cylinder: float) -> bool:
    """Step 1.3.1."""
    return violation > cylinder


def may_reuse_jacobian(before: float, after: float) -> bool:
    """Section 5.1.1, from the violation before and after a dogleg step."""
    return after <= CONSTANTS.worth_reusing * before


def next_vertical_radius(radius: float, length: float, ratio: float) -> float:
    """Section 5.1.1. It follows the step's length, which may be far below the radius."""
    if ratio >= CONSTANTS.good_restoration:
        return max(radius, 2 * length)
    return length if ratio >= CONSTANTS.eta_1 else CONSTANTS.alpha_r * length


def lagrangian_change(objective_change: float, old_price: float, new_price: float) -> float:
    """(2.2) and (2.3). A price is lambda . h, each with the multiplier of its own iteration."""
    return objective_change + new_price - old_price


def narrows_cylinder(vertical: float, progress: float) -> bool:
    """Step 3.2: restoring has undone half of the `progress` since L_ref."""
    return vertical >= progress / 2


def renews_reference(vertical: float, horizontal: float) -> bool:
    """Step 3.3."""
    return vertical > -horizontal / 2


def leaves_cylinder(violation: float, trial: float, cylinder: float) -> bool:
    """The first trigger of the second-order correction, in section 5.1.4."""
    return trial > min(2 * cylinder, 2 * violation + cylinder / 2)


def loses_feasibility(violation: float, trial: float) -> bool:
    """The second trigger."""
    small = CONSTANTS.nearly_feasible
    return violation <= small and trial > max(small, 2 * violation)


def stays_in_cylinder(trial: float, cylinder: float) -> bool:
    """The first half of step 4.2."""
    return trial <= 2 * cylinder


def lowers_lagrangian(ratio: float) -> bool:
    """The second half."""
    return ratio >= CONSTANTS.eta_1


def next_horizontal_radius(radius: float, length: float, ratio: float) -> float:
    """Steps 4.1.7 and 5.2, after an accepted step."""
    if ratio > CONSTANTS.eta_2:
        radius = max(radius, CONSTANTS.alpha_i * length)
    return max(radius, CONSTANTS.least_radius)
