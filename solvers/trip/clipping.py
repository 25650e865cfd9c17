"""The active set that the learnt Hessian foresees, which takes no state or adjoint solve.

Clipping a step at its bounds excites the stiff modes, and each round of conjugate gradients that
makes up for it clips other entries. Here those rounds are taken on the estimate.
"""

from dataclasses import dataclass

import numpy as np

from ..recycling import CACHED_COLUMNS, LowRankCurvature
from ..space import ROUND_OFF, Vector, quotients, reduced
from .admissible import Admissible, root_of_falling

GAP = 0.01  # of the change's energy. The estimate itself is only right within a factor of two.
# Five are usual, and seventy where hardly more entries are free than U has rows. More show a
# bang-bang control, whose active set depends on what the estimate lacks.
ASCENTS = 100
LEVEL = 0.1  # of the first slope: where a line search ends
PENALTY = 1e12  # of a row that is held, over the diagonal. Any more is lost in round-off.


def least_of_estimate(
    steps: Admissible, learnt: LowRankCurvature, diagonal: Vector, centre: Vector, slope: Vector
) -> Vector | None:
    """The step centre + d that minimises slope . d + d . (diagonal + U^T U) d / 2, if it is found.

    A row that it would break is held at that limit.
    """
    rows, is_held, limits = steps.rows, steps.limits.fixed, steps.limits.lower
    squares, start = reduced(steps.space.comm, [rows**2 @ (1 / diagonal), rows @ centre])
    factors = np.sqrt(quotients(PENALTY * np.sign(squares), squares))
    while True:
        held = factors[is_held, None] * rows[is_held]
        missing = factors[is_held] * (limits - start)[is_held]
        if (step := _Dual(steps, learnt, held, missing, diagonal, centre).solution(slope)) is None:
            return None
        nearest = steps.limits.project(values := steps.values(step))
        if not (is_broken := ~is_held & (nearest != values)).any():
            return step
        is_held, limits = is_held | is_broken, np.where(is_broken, nearest, limits)


@dataclass(frozen=True)
class _Dual:
    """It has a multiplier for each line of L = [U; rows], and is piecewise quadratic."""

    steps: Admissible
    learnt: LowRankCurvature
    rows: Vector
    missing: Vector
    """What d should add to them."""
    diagonal: Vector
    centre: Vector

    def solution(self, pull: Vector) -> Vector | None:
        """By Newton's method. `pull` is the slope, to which L^T times the multipliers is added."""
        space, box = self.steps.space, self.steps.box
        multipliers = np.zeros(self.learnt.rank + len(self.rows))
        gram, was_free = np.zeros((len(multipliers),) * 2), space.zeros()
        largest = np.zeros_like(multipliers)
        for _ in range(ASCENTS):
            step = box.project(aim := self.centre - pull / self.diagonal)
            change = step - self.centre
            sums = reduced(space.comm, [*self.rows @ change, change @ (self.diagonal * change)])
            lines = np.append(self.learnt.coordinates(change), sums[:-1] - self.missing)
            ascent = lines - multipliers
            if not ascent @ ascent > GAP * (sums[-1] + multipliers @ multipliers):
                return step
            is_free = 1.0 * (step == aim) * ~box.fixed
            gram += self._gram((is_free - was_free) / self.diagonal)
            # The updates' round-off, if it is added, keeps the matrix positive definite.
            largest, was_free = np.maximum(largest, gram.diagonal()), is_free
            newton = np.linalg.solve(gram + np.diag(1 + ROUND_OFF * len(gram) * largest), ascent)
            of_learnt, of_rows = np.split(newton, [self.learnt.rank])
            push = self.learnt.combined(of_learnt) + of_rows @ self.rows
            length = self._length(aim, step, push, newton @ ascent, newton @ newton)
            multipliers, pull = multipliers + length * newton, pull + length * push
        return None

    def _gram(self, weights: Vector) -> Vector:
        """L diag(weights) L^T. A zero weight costs nothing."""
        entries, own = np.flatnonzero(weights), np.zeros((self.learnt.rank + len(self.rows),) * 2)
        for first in range(0, len(entries), CACHED_COLUMNS):
            part = entries[first : first + CACHED_COLUMNS]
            columns = np.vstack([self.learnt.columns(part), self.rows[:, part]])
            own += columns * weights[part] @ columns.T
        return reduced(self.steps.space.comm, own)

    def _length(self, aim: Vector, step: Vector, push: Vector, slope: float, bend: float) -> float:
        """To the top along Newton's direction. `bend` is the curvature if no entry is free."""
        normal = push / self.diagonal

        def slope_at(length: float) -> tuple[float, float]:
            nearest = self.steps.box.project(moved := aim - length * normal)
            pairs = (push, nearest - step), (push, normal * (nearest == moved))
            change, fall = self.steps.space.dots(*pairs)
            left = slope + change - length * bend
            return (left if abs(left) > LEVEL * slope else 0.0), fall + bend

        return root_of_falling(slope_at) or 0.0
