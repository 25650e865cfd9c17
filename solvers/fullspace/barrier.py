"""The primal-dual logarithmic barrier, through which all full-space methods treat bounds.

Conn, Gould, Orban and Toint, "A primal-dual trust-region algorithm for minimizing a non-convex
function subject to general inequality and linear equality constraints".
"""

from dataclasses import dataclass

import numpy as np

from ..space import Vector, quotient
from ..standard.program import Program


@dataclass(frozen=True)
class Constants:
    # Section 5
    fall: float = 0.1
    exponent: float = 1.5
    # Below (4.42)
    kappa_low: float = 0.5
    # Ours
    kappa_high: float = 1e10
    """Ipopt's. The paper's 1e20 lets a dual swamp the precision of the barrier's curvature."""
    gentle_fall: float = 0.3
    """After a step that was no Newton step. A low barrier would cut the next ones short."""
    most_left: float = 0.01
    least_left: float = 1e-8
    """The range of varsigma in (3.15). The lower end keeps half of a distance's digits."""
    gap_ratio: float = 3.0
    """In place of epsilon^C."""
    least_product: float = 0.1
    """Of its target: below that, Gondzio's corrector lifts a product."""
    least_distance: float = 1e-100
    """Its square must not underflow."""


CONSTANTS = Constants()


def fraction_to_boundary(aim: float, gap: float) -> float:
    """1 - varsigma of (3.15). It lets the gap fall to a new, lower `aim` in one step."""
    left = CONSTANTS.fall * quotient(aim, gap)
    return 1 - min(max(left, CONSTANTS.least_left), CONSTANTS.most_left)


def is_complementary(gap: float, aim: float) -> bool:
    """(3.18), for the sum of the products of distance and dual, and the sum of their targets."""
    return gap <= CONSTANTS.gap_ratio * aim


def is_stationary(dual_error: float, distance: float, aim: float) -> bool:
    """(3.16) and (3.19): together, they cost the objective no more than the barrier does."""
    return dual_error**2 + distance**2 <= aim


def is_finished(unfinished: float, aim: float) -> bool:
    """In place of (3.20): negative curvature, or a direction that bounds cut, is worth little."""
    return unfinished <= CONSTANTS.fall * aim


def aim_for(dual_error: float) -> float:
    """A gap that is a little too small for (3.19) to hold with this error."""
    return dual_error**2 / CONSTANTS.gap_ratio


def next_parameter(
    parameter: float, share: float = 1.0, unit: float = 1.0, *, is_newton: bool = True
) -> float:
    """Section 5, but no faster than Mehrotra's rule allows after this share of a step.

    The power is taken of a share of `unit`, which is what is left of the objective.
    """
    if not is_newton:
        return CONSTANTS.gentle_fall * parameter
    in_unit = unit * min(quotient(parameter, unit), CONSTANTS.fall) ** CONSTANTS.exponent
    fastest = max(parameter**CONSTANTS.exponent, in_unit, (1 - share) ** 3 * parameter)
    return min(CONSTANTS.fall * parameter, fastest)


def safeguarded(predicted: Vector, duals: Vector, central: Vector) -> Vector:
    """(4.40), without its terms that have no unit. `central` is the parameter over the distance."""
    lowest = CONSTANTS.kappa_low * np.minimum(duals, central)
    return np.clip(predicted, lowest, CONSTANTS.kappa_high * central)


@dataclass
class BarrierMemory:
    parameter: float
    duals: Vector
    """One for each finite bound."""


class Barrier:
    """-parameter * sum(weights * log(distances)), over the finite bounds of free variables."""

    def __init__(self, program: Program, memory: BarrierMemory) -> None:
        box, self._space, self.memory = program.box, program.variables, memory
        lower, upper = (
            np.flatnonzero(np.isfinite(bound) & program.free) for bound in (box.lower, box.upper)
        )
        self._box, self._entries = box, np.concatenate([lower, upper])
        self._bounds = np.concatenate([box.lower[lower], box.upper[upper]])
        self._signs = np.concatenate([np.ones(lower.size), -np.ones(upper.size)])
        self._weights = program.barrier_weights[self._entries]
        self.total_weight = self._space.sum(self._weights)
        self._last: tuple[Vector, Vector] | None = None
        self.aim_at_centre()

    @property
    def aim(self) -> float:
        """The gap on the central path."""
        return self.memory.parameter * self.total_weight

    def centre(self, x: Vector, parameter: float) -> None:
        self.memory.parameter = parameter if self.total_weight else 0.0
        self.aim_at_centre()
        self.memory.duals = self._targets / self._distances(x)

    def aim_at_centre(self) -> None:
        self._least_targets: Vector | float = 0.0

    def aim_at_present_gap(self, x: Vector) -> None:
        """Steps then lower no product of distance and dual, so the bounds do not cut them."""
        self._least_targets = self.memory.duals * self._distances(x)

    def change(self, x: Vector, trial: Vector) -> float:
        """Of the barrier's value, free of the round-off in the values themselves."""
        return -self._space.dot(self._targets, np.log(self._distances(trial) / self._distances(x)))

    def model_error(self, x: Vector, step: Vector) -> float:
        """Its change along a step, less what its gradient and curvature make of it."""
        model = self._space.dot(self.gradient(x) + self.curvature(x) * step / 2, step)
        relative = self._signs * step[self._entries] / self._distances(x)
        return -self._space.dot(self._targets, np.log1p(relative)) - model

    def gradient(self, x: Vector) -> Vector:
        return -self._scatter(self._signs * self._targets / self._distances(x))

    def curvature(self, x: Vector) -> Vector:
        """The diagonal (3.4)."""
        return self._scatter(self.memory.duals / self._distances(x))

    @property
    def multipliers(self) -> Vector:
        """The bounds' share of the Lagrangian's gradient: positive for an upper bound."""
        return -self._scatter(self._signs * self.memory.duals)

    def gap(self, x: Vector) -> float:
        """By how much the barrier keeps the objective from its optimum."""
        return self._space.dot(self.memory.duals, self._distances(x))

    def longest_step(self, x: Vector, step: Vector) -> float:
        """The share of a step that meets (3.15)."""
        fraction = fraction_to_boundary(self.aim, self.gap(x))
        return min(1.0, fraction * self._box.longest_step(self._space, x, step))

    def second_order(self, x: Vector, step: Vector) -> tuple[Vector, Vector]:
        """Mehrotra's corrector: offsets that cancel what Newton's step leaves out of the products
        of distance and dual, and their gradient.
        """
        change = self._newton_duals(x, step, 0.0) - self.memory.duals
        return self._with_gradient(x, -self._signs * step[self._entries] * change)

    def recentring(self, x: Vector, step: Vector, offsets: Vector | float) -> tuple[Vector, Vector]:
        """Gondzio's corrector, for a step that aims `offsets` beside the central path.

        It returns further offsets, and their gradient. They lift the products of distance and
        dual that the whole step would leave far too small.
        """
        distances = self._distances(x) + self._signs * step[self._entries]
        duals = self._newton_duals(x, step, offsets)
        products = distances * np.maximum(duals, CONSTANTS.least_product * self.memory.duals)
        further = np.maximum(CONSTANTS.least_product * self._targets - products, 0.0)
        return self._with_gradient(x, further)

    def update_duals(
        self, x: Vector, step: Vector | None, new_x: Vector, offsets: Vector | float = 0.0
    ) -> None:
        """Newton's prediction (4.39) for the whole step, projected into (4.40)."""
        duals, central = self.memory.duals, self._targets / self._distances(new_x)
        predicted = duals if step is None else self._newton_duals(x, step, offsets)
        self.memory.duals = safeguarded(predicted, duals, central)

    def _with_gradient(self, x: Vector, offsets: Vector) -> tuple[Vector, Vector]:
        return offsets, -self._scatter(self._signs * offsets / self._distances(x))

    def _newton_duals(self, x: Vector, step: Vector, offsets: Vector | float) -> Vector:
        away = self._signs * step[self._entries]
        return (self._targets + offsets - self.memory.duals * away) / self._distances(x)

    @property
    def _targets(self) -> Vector:
        return np.maximum(self.memory.parameter * self._weights, self._least_targets)

    def _distances(self, x: Vector) -> Vector:
        if self._last is None or self._last[0] is not x:
            distances = self._signs * (x[self._entries] - self._bounds)
            self._last = x, np.maximum(distances, CONSTANTS.least_distance)
        return self._last[1]

    def _scatter(self, values: Vector) -> Vector:
        return np.bincount(self._entries, values, self._space.local_size).astype(float)
