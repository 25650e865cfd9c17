"""What all draws share: their outcome, and the units that they are solved in."""

from dataclasses import dataclass

import numpy as np

TOL, ITERATIONS = 1e-8, 200
ERROR = 10 * TOL  # that a converged run may have, beside what round-off explains
EPSILON = np.finfo(float).eps


@dataclass(frozen=True)
class Outcome:
    status: str
    iterations: int
    error: float
    """Of the objective and the constraints, over what is allowed. Infinite if none can be met."""
    is_unbounded: bool = False

    @property
    def is_false(self):
        if self.is_unbounded:
            return self.status in ("converged", "infeasible")
        claims_infeasible = self.status == "infeasible" and np.isfinite(self.error)
        wrong = self.status == "converged" and not self.error <= 1
        return wrong or claims_infeasible or self.status == "unbounded"

    @property
    def has_verdict(self):
        return self.status in ("converged", "infeasible", "unbounded")


def wild(random, count):
    return 10 ** random.uniform(-12, 12, count)


def natural(random, count):
    return wild(random, count) ** 0


def nearly_natural(random, count):
    """These differ from 1 in their last two digits, so they change nothing but the round-off."""
    return wild(random, count) ** EPSILON


def powers_of_four(random, count):
    """As wild, but with no round-off: not in a product, nor in a root."""
    return 4.0 ** np.round(np.log2(wild(random, count)) / 2)
