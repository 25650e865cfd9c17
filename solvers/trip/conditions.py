"""The numbered conditions and formulas of Algorithm 5.2.1."""

import numpy as np

from ..space import Vector, quotient
from .constants import TRIP


def quasi_normal_share(radius: float, newton_length: float) -> float:
    """(5.90): the share of the state's Newton step that fits into its region."""
    return min(quotient(radius, newton_length), 1.0) if newton_length else 1.0


def fraction_to_boundary(error: float) -> float:
    """Sigma of step 2.2. It tends to 1 as Condition 5.4 asks, or bounds are reached linearly."""
    return max(TRIP.to_boundary, 1 - max(error, TRIP.nearest_to_boundary))


def bound_term(gradient: Vector, distance: Vector, most: Vector) -> Vector:
    """The diagonal E / D^2 of (5.15), for the distances to the bounds that lie downhill."""
    pull = np.abs(gradient)
    distance = np.maximum(distance, pull / most)
    return np.divide(pull, distance, out=np.zeros_like(pull), where=distance > 0)


def has_cauchy_decrease(decrease: float, cauchy_decrease: float) -> bool:
    """(5.21) and (5.22)."""
    return decrease > TRIP.cauchy_share * cauchy_decrease


def next_penalty(penalty: float, gain: float, restored: float) -> float:
    """Step 2.4. The Lagrangian's model falls by `gain`, and the squared violation by `restored`."""
    return max(penalty, -TRIP.penalty_margin * gain / restored)


def is_acceptable(ratio: float) -> bool:
    """Step 2.5."""
    return ratio >= TRIP.acceptable_ratio


def solve_tolerance(infeasibility: float, radius: float) -> float:
    """(6.49), which is at most (6.50)."""
    return TRIP.loosest_solve * min(1.0, infeasibility, radius)
