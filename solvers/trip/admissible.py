"""The steps of the control that TRIP allows: a box, and a few linear rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..box import Box
from ..protocol import Breakdown
from ..space import ROUND_OFF, Space, Vector, quotient, quotients, reduced

ASCENTS = 50  # Newton steps for the rows' multipliers; one row takes one
TRIALS = 200  # for such a step's length: to widen or narrow its bracket by more than 1e30
MET = 100 * ROUND_OFF  # of a row's terms
CLIPPED_SHARE = 1e-10  # keeps their matrix regular where the box holds all of a row's entries
DEPENDENT = 100 * ROUND_OFF  # the same for dependent rows: above the round-off of its long sums


@dataclass(frozen=True)
class Admissible:
    """box.lower <= s <= box.upper and limits.lower <= rows @ s <= limits.upper.

    Every rank has all limits, and its share of the rows.
    """

    space: Space
    box: Box
    rows: Vector
    limits: Box

    def values(self, step: Vector) -> Vector:
        return reduced(self.space.comm, self.rows @ step) if len(self.rows) else np.empty(0)

    @property
    def excess(self) -> Vector:
        """By how much the zero step breaks each row."""
        return -self.limits.project(np.zeros(len(self.rows)))

    def relaxed(self, share: float = 1.0) -> "Admissible":
        """With the limits moved by this share of `excess`."""
        return Admissible(
            self.space, self.box, self.rows, self.limits.steps_from(-share * self.excess)
        )

    def steps_from(
        self, step: Vector, fraction: float, clearance: Vector | float = 0.0
    ) -> "Admissible":
        """The further steps that go at most `fraction` of the way to the box, and to no less than
        `clearance` from it.
        """
        down, up = (
            np.minimum(fraction * room, np.maximum(room - clearance, 0.0))
            for room in (step - self.box.lower, self.box.upper - step)
        )
        limits = self.limits.steps_from(self.values(step))
        return Admissible(self.space, Box(-down, up), self.rows, limits)

    def held(self, multipliers: Vector) -> "Admissible":
        """With each row that has a multiplier fixed at that limit."""
        lower, upper = self.limits.lower, self.limits.upper
        limits = Box(
            np.where(multipliers > 0, upper, lower), np.where(multipliers < 0, lower, upper)
        )
        return Admissible(self.space, self.box, self.rows, limits)

    def reached_by(self, step: Vector) -> "Admissible":
        """Without the limits that it stays clear of."""
        values, terms = self._values_and_terms(step)
        lower, upper = self.limits.lower, self.limits.upper
        limits = Box(
            np.where((values - MET * terms > lower) & ~self.limits.fixed, -np.inf, lower),
            np.where((values + MET * terms < upper) & ~self.limits.fixed, np.inf, upper),
        )
        return Admissible(self.space, self.box, self.rows, limits)

    def project(self, aim: Vector, weights: Vector) -> tuple[Vector, Vector]:
        """The nearest step in that metric, and the rows' multipliers, positive at upper limits.

        The dual problem is piecewise quadratic, and is solved by Newton's method with exact
        line searches. Where the limits of dependent rows disagree, it meets a mean of them.
        """
        multipliers, normals = np.zeros(len(self.rows)), self.rows / weights
        if not len(self.rows):
            return self.box.project(aim), multipliers
        for _ in range(ASCENTS):
            nearest = self.box.project(aim)
            values, terms = self._values_and_terms(nearest)
            targets = self.held(multipliers).limits.project(values)
            if (np.abs(values - targets) <= MET * terms).all():
                break
            shares = np.where(nearest == aim, 1.0, CLIPPED_SHARE)
            schur = reduced(self.space.comm, self.rows * shares @ normals.T)
            change = self._ascent(schur, values - targets, multipliers)
            # The multiplier of an inequality stops at zero.
            falls = (multipliers * change < 0) & ~self.limits.fixed
            stops = np.where(falls, quotients(np.abs(multipliers), np.abs(change)), np.inf)
            normal, row = change @ normals, change @ self.rows
            value, fall = self.space.dots((row, nearest), (row, shares * normal))
            if not value - fall < value:
                break
            length = self._length(aim, normal, row, value - fall, stops.min())
            aim = aim - length * normal
            multipliers = np.where(stops <= length, 0.0, multipliers + length * change)
            if ASCENTS * fall < change @ (values - targets) and stops.min() == np.inf:
                break  # What is left is the disagreement of dependent rows.
        return self.box.project(aim), multipliers

    def _values_and_terms(self, step: Vector) -> Vector:
        return reduced(self.space.comm, [self.rows @ step, np.abs(self.rows) @ np.abs(step)])

    def _ascent(self, schur: Vector, excess: Vector, multipliers: Vector) -> Vector:
        """Newton's direction, without the rows whose multiplier it would give the wrong sign."""
        moves = (multipliers != 0) | (excess != 0) | self.limits.fixed
        if (np.diag(schur)[excess != 0] == 0).any():
            raise Breakdown("a constraint that is broken does not depend on the control")
        while True:
            scale = moves * quotients(np.sign(np.diag(schur)), np.sqrt(np.diag(schur)))
            scaled = np.outer(scale, scale) * schur + DEPENDENT * np.eye(len(scale))
            change = scale * np.linalg.solve(scaled, scale * excess)
            wrong = (multipliers == 0) & (change * excess < 0) & ~self.limits.fixed
            if not wrong.any():
                return change
            moves &= ~wrong

    def _length(
        self, aim: Vector, normal: Vector, row: Vector, target: float, most: float
    ) -> float:
        """The t up to `most` at which the projection of aim - t * normal meets a row's target."""

        def excess_at(length: float) -> tuple[float, float]:
            nearest = self.box.project(moved := aim - length * normal)
            value, terms, fall = self.space.dots(
                (row, nearest), (np.abs(row), np.abs(nearest)), (row, normal * (nearest == moved))
            )
            return (0.0 if abs(value - target) <= ROUND_OFF * terms else value - target), fall

        if (length := root_of_falling(excess_at, most)) is None:
            raise Breakdown("no control within the bounds meets the linearised constraints")
        return length


def root_of_falling(
    function: Callable[[float], tuple[float, float]], most: float = math.inf
) -> float | None:
    """Up to `most`, or None. The function gives its value, or zero if that will do, and its fall.

    It is piecewise linear, so Newton's method ends on the root exactly. SciPy's root finders take
    more reductions, and importing them takes as long as a small solve.
    """
    near, far, length = 0.0, math.inf, min(1.0, most)
    for _ in range(TRIALS):
        value, fall = function(length)
        near, far = (length, far) if value > 0 else (near, length)
        if value == 0 or near == most or far - near <= ROUND_OFF * near:
            return length
        newton = length + quotient(value, fall)
        length = min(
            newton if near < newton < far else min(4 * near or far, (near + far) / 2), most
        )
    return None
