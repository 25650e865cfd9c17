"""Checks of the Hessian against values, for terms such as u ln u, u^1.5 or sqrt(u).

Next to their singularity the curvature is vast, and holds over as short a distance. Newton's step
then promises nothing, however much there is to gain. Since floating-point numbers are dense only
at zero, and bounds attract iterates, those are the places where an entry can come so near.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .iterate import Iterate
from .protocol import Breakdown
from .space import Mask, Vector
from .terms import CONFIRMED

FIRST_PROMISE = 4.0  # times the gain that matters, so that half of it would show
GROWTH = 30.0  # of a trial's length. It misses a gain of at most so many times what matters.
TRIALS = 40  # they span sixty digits


class Escape(NamedTuple):
    better: Vector | None = None
    is_in_doubt: bool = False
    """Whether the curvature proved local, with slopes that leave room for a gain."""


class _Trial(NamedTuple):
    x: Vector
    promised: float
    """The gain, by the control's slope."""
    bend: float
    """What the Hessian adds to the Lagrangian's linear model."""
    rest: float
    """What is truly added."""
    lowers_objective: bool

    @property
    def gain(self) -> float:
        return self.promised - self.rest


class Escapes:
    """Moves of the control's entries that are drawn away from zero or a bound, and whose own
    curvature does not stop them within a fraction of their distance from it.
    """

    def __init__(self, iterate: Iterate, allowed: float) -> None:
        """`allowed` is the gain that does not matter."""
        self._iterate, self._allowed = iterate, allowed
        model, linear, x = iterate.model, iterate.linearization, iterate.x
        self._space, self._box = model.variables, model.box
        self._hessian = linear.hessian(iterate.multipliers)
        self._slope = slope = linear.gradient + linear.jacobian.apply_transpose(iterate.multipliers)
        behind = np.where(x * slope < 0, np.abs(x), np.inf)
        behind = np.minimum(behind, self._box.distance(x, -slope))
        is_drawn = (behind < self._box.distance(x, slope)) & (slope != 0)
        is_drawn[: model.states.local_size] = False
        back = np.where(is_drawn, -np.sign(slope) * behind, 0.0)
        is_near = is_drawn & (
            np.abs(back) * (np.abs(self._hessian(back)) + np.abs(slope)) <= allowed
        )
        resistance = np.abs(self._hessian(is_near * back)) if self._space.any(is_near) else 0.0
        self._loose = is_near & (resistance > 0) & (np.abs(slope) > CONFIRMED * resistance)

    def search(self) -> Escape:
        """Each component is tried alone, so that units do not matter."""
        components, is_in_doubt = self._space.components, False
        pulls = components.sums(self._loose * np.abs(self._slope))
        if not pulls.any():
            return Escape()
        rest, sizes = components.sizes_of(~self._loose * self._iterate.x, self._iterate.x)
        may_gain, has_no_size = sizes * pulls > self._allowed, rest <= sizes / 2
        for index in np.flatnonzero(may_gain | (has_no_size & (pulls > 0))).tolist():
            found = self._along(index, sizes[index])
            if found.better is not None:
                return found
            is_in_doubt |= found.is_in_doubt and bool(may_gain[index])
        return Escape(None, is_in_doubt)

    def _along(self, component: int, size: float) -> Escape:
        """Ever further down the plain gradient, until the Lagrangian rises."""
        components, best, most, is_local = self._space.components, None, self._allowed, False
        for trial in self._trials(self._loose & (components.labels == component)):
            # Far away, an error of the multipliers can make the Lagrangian fall.
            is_near = components.sizes(trial.x - self._iterate.x)[component] <= size
            if not (is_near or trial.lowers_objective):
                break
            has_faded = max(trial.promised, abs(trial.rest)) < CONFIRMED * trial.bend
            is_local |= has_faded
            if has_faded and trial.gain > most:
                best, most = trial.x, trial.gain
            elif best is not None or trial.gain < -self._allowed:
                break
        return Escape(best, is_local)

    def _trials(self, entries: Mask) -> Iterator[_Trial]:
        iterate, space, slope = self._iterate, self._space, self._slope
        first, here = iterate.model.states.local_size, iterate.values
        step = -(entries * slope) / space.weights
        step /= space.max(np.abs(step))
        step *= FIRST_PROMISE * self._allowed / -space.dot(slope, step)
        step = self._box.steps_from(iterate.x, 0.5).project(step)
        step[:first] = iterate.state_correction(iterate.linearization.jacobian.apply(step))
        for _ in range(TRIALS):
            x = iterate.x + step
            if space.any(self._box.project(x)[first:] != x[first:]):
                return
            try:
                there = iterate.model.evaluate(x)
            except Breakdown:
                return
            of_state, of_control, of_rows, bend = space.dots(
                (slope[:first], step[:first]),
                (slope[first:], step[first:]),
                (iterate.multipliers, there.residual - here.residual),
                (self._hessian(step), step / 2),
            )
            rise = there.objective - here.objective
            rest = rise + of_rows - of_state - of_control
            yield _Trial(self._box.keep_inside(x), -of_control, bend, rest, rise < 0)
            step = GROWTH * step
