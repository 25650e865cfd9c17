"""The controls that TRIP allows: a box, and linear rows that share no entry, such as volumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..box import Box
from ..protocol import Breakdown, ConstrainedModel, split
from ..space import ROUND_OFF, Space, Vector, reduced
from .constants import TRIP

WIDENINGS = 60  # of a multiplier's bracket, by a factor of 4 each


@dataclass(frozen=True)
class Admissible:
    """box.lower <= u <= box.upper and limits.lower <= rows @ u <= limits.upper.

    Every rank has all limits, and its share of the rows.
    """

    space: Space
    box: Box
    rows: Vector
    limits: Box

    def values(self, control: Vector) -> Vector:
        return reduced(self.space.comm, self.rows @ control) if len(self.rows) else np.empty(0)

    def steps_from(self, control: Vector, fraction: float) -> "Admissible":
        """The steps that go at most `fraction` of the way to the box. They may end on a row."""
        limits = self.limits.steps_from(self.values(control))
        return Admissible(self.space, self.box.steps_from(control, fraction), self.rows, limits)

    def step_inside(self, control: Vector, margin: float) -> Vector:
        """The shortest step onto the rows that keeps a margin to the box, relatively."""
        if not len(self.rows):
            return 0 * control
        sizes = self.space.components.spread(self.space.components.sizes(control))
        weights = self.space.weights / np.where(sizes > 0, sizes, 1.0) ** 2
        return self.steps_from(control, 1 - margin).project(0 * control, weights)[0]

    def held(self, multipliers: Vector) -> "Admissible":
        """With each row that has a multiplier fixed at that limit."""
        lower, upper = self.limits.lower, self.limits.upper
        limits = Box(
            np.where(multipliers > 0, upper, lower), np.where(multipliers < 0, lower, upper)
        )
        return Admissible(self.space, self.box, self.rows, limits)

    def slack(self, control: Vector, multipliers: Vector) -> Vector:
        """How far each row is from the limit that its multiplier belongs to."""
        values = self.values(control)
        return np.abs(values - self.held(multipliers).limits.project(values))

    def project(self, aim: Vector, weights: Vector) -> tuple[Vector, Vector]:
        """The nearest point in that metric, and the rows' multipliers, positive at upper limits."""
        nearest, multipliers = self.box.project(aim), np.zeros(len(self.rows))
        values = self.values(nearest)
        for index, (row, target) in enumerate(
            zip(self.rows, self.limits.project(values), strict=True)
        ):
            if target != values[index]:
                multipliers[index] = self._multiplier(aim, row / weights, row, target)
                aim = aim - multipliers[index] * row / weights
        return self.box.project(aim) if multipliers.any() else nearest, multipliers

    def _multiplier(self, aim: Vector, normal: Vector, row: Vector, target: float) -> float:
        def excess(multiplier: float) -> float:
            return self.space.dot(row, self.box.project(aim - multiplier * normal)) - target

        first = excess(0.0)
        near, far = 0.0, first / self.space.dot(row, normal)
        if abs(first) <= ROUND_OFF * self.space.dot(np.abs(row), np.abs(self.box.project(aim))):
            return far
        for _ in range(WIDENINGS):
            if np.sign(excess(far)) != np.sign(first):
                tiny = np.finfo(float).tiny
                return float(brentq(excess, near, far, xtol=tiny, rtol=ROUND_OFF, disp=False))
            near, far = far, 4 * far
        raise Breakdown("no control within the bounds meets the constraints")


def admissible_controls(model: Any) -> Admissible:
    """The model's side constraints, if it has any, must be linear in the control alone."""
    controls, first = model.controls, model.states.local_size
    rows, limits = np.empty((0, controls.local_size)), Box(np.empty(0), np.empty(0))
    if hasattr(model, "sides") and model.sides.size:
        x, zeros = model.box.project(model.start), model.states.zeros()
        values, jacobian = model.evaluate(x).residual[first:], model.linearize(x).jacobian
        units = model.sides.unit_vectors()
        rows = np.array([jacobian.apply_transpose(np.append(zeros, e))[first:] for e in units])
        limits = model.side_box.steps_from(values)
        at_start = reduced(controls.comm, rows @ split(model, x)[1])
        lower, upper = (
            np.concatenate(controls.comm.allgather(b)) for b in (limits.lower, limits.upper)
        )
        limits = Box(lower + at_start, upper + at_start)
    return Admissible(controls, model.box[first:], rows, limits)


def has_simple_sides(model: ConstrainedModel) -> bool:
    """Whether `Admissible` can stand for the side constraints, and has room inside the box."""
    if not model.sides.size or not model.sides_are_linear:
        return not model.sides.size
    admissible = admissible_controls(model)
    if model.controls.any(np.count_nonzero(admissible.rows, axis=0) > 1):
        return False
    start = model.box.move_inside(model.variables, model.start, TRIP.start_margins[-1])
    try:
        admissible.step_inside(split(model, start)[1], TRIP.start_margins[-1])
    except (Breakdown, ZeroDivisionError):
        return False
    return True
