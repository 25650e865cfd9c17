"""A check of the Hessian against values, for terms such as u ln u, u^1.5 or sqrt(u^2 + 1e-30).

Next to their singularity the curvature is vast, and holds over as short a distance. Newton's step
then promises nothing, however much there is to gain. The plain gradient still shows it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .box import Box
from .descent import Descent
from .iterate import Iterate
from .protocol import Breakdown, LinearMap, Values
from .space import Mask, Vector, quotients
from .terms import CONFIRMED

FIRST_PROMISE = 4.0  # times the gain that matters, so that a part of it would show
GROWTH = 30.0  # of a trial's length. A gain of up to so many times what matters can be missed.
TRIALS = 40  # they span sixty digits
NEAR_MISS = 100.0  # a rise over the slope's promise, up to which another direction may still gain


class Escape(NamedTuple):
    better: Vector | None = None
    is_in_doubt: bool = False
    """Whether the curvature proved local, with slopes that leave room for a gain."""


class _Trial(NamedTuple):
    x: Vector
    values: Values
    promised: float
    """The gain, by the control's slope."""
    bend: float
    """What the Hessian adds to the Lagrangian's linear model."""
    gain: float

    @property
    def rest(self) -> float:
        """What is truly added to the linear model."""
        return self.promised - self.gain

    @property
    def has_faded(self) -> bool:
        """Whether the Hessian rules this step out, and is wrong about it."""
        return max(self.promised, abs(self.rest)) < CONFIRMED * self.bend


class Escapes:
    """Steps down the plain gradient, in one component of the control, so units do not matter."""

    def __init__(
        self, iterate: Iterate, slope: Vector, hessian: LinearMap, descent: Descent, allowed: float
    ) -> None:
        """`allowed` is the gain that does not matter."""
        self._iterate, self._hessian, self._allowed = iterate, hessian, allowed
        self._space, self._descent = iterate.model.variables, descent
        self._slope, x, box = slope, iterate.x, iterate.model.box
        # Beyond zero, such terms are not defined.
        box = Box(
            np.where(x > 0, np.maximum(box.lower, 0), box.lower),
            np.where(x < 0, np.minimum(box.upper, 0), box.upper),
        )
        self._steps, self._room = box.steps_from(x, 0.5), box.distance(x, self._slope) / 2
        self._room[: iterate.model.states.local_size] = 0.0
        self._sizes = self._space.components.sizes(x)

    def search(self) -> Escape:
        """A component needs none if its slope, over its own size, could gain nothing.

        That says little of one that is so small that all its terms are negligible.
        """
        components = self._space.components
        reach = np.minimum(self._room, components.spread(self._sizes))
        gains = components.sums(np.abs(self._slope) * reach)
        may_gain, has_no_size = gains > GROWTH * self._allowed, self._are_negligible(reach > 0)
        downhill, is_in_doubt = -self._slope / self._space.weights, False
        downhill *= quotients(reach, components.spread(self._sizes))
        for index in np.flatnonzero(may_gain | (has_no_size & (gains > 0))).tolist():
            found = self._along(downhill * (components.labels == index))
            if found.better is not None:
                return found
            is_in_doubt |= found.is_in_doubt and bool(may_gain[index])
        return Escape(None, is_in_doubt)

    def _are_negligible(self, is_free: Mask) -> Mask:
        """The components whose own second-order terms are. Cauchy and Schwarz bound the mixed."""
        components, x = self._space.components, self._iterate.x
        terms = components.sums(np.abs(x * self._hessian(x)))
        may_be = terms**2 <= self._allowed * (terms.sum() + self._allowed)
        if not may_be.any():
            return may_be
        x = x * (is_free & may_be[components.labels])
        terms = components.sums(np.abs(x * self._hessian(x)))
        return (terms > 0) & (terms <= self._allowed)

    def _along(self, direction: Vector) -> Escape:
        """Ever further, until the Lagrangian rises."""
        best, most, is_in_doubt = None, self._allowed, False
        for trial in self._trials(direction):
            is_in_doubt |= trial.has_faded and trial.rest < NEAR_MISS * trial.promised
            if trial.gain > most and self._is_real(trial):
                best, most = trial.x, trial.gain
            elif best is not None or trial.gain < -self._allowed:
                break
        return Escape(best, is_in_doubt)

    def _is_real(self, trial: _Trial) -> bool:
        """Unless the objective falls too, a gain may be due to an error of the multipliers."""
        if not trial.values.objective < self._iterate.values.objective:
            return False
        return self._descent.is_credible(trial.x, trial.values, trial.gain, trial.promised)

    def _trials(self, direction: Vector) -> Iterator[_Trial]:
        iterate, space, slope = self._iterate, self._space, self._slope
        first, here, before = iterate.model.states.local_size, iterate.values, 0.0
        direction = direction / space.max(np.abs(direction))
        direction *= FIRST_PROMISE * self._allowed / -space.dot(slope, direction)
        for length in GROWTH ** np.arange(TRIALS):
            step = iterate.along_constraints(self._steps.project(length * direction))
            step[first:] = self._steps.project(step)[first:]
            if not (promised := -space.dot(slope[first:], step[first:])) > 2 * before:
                return
            try:
                there = iterate.model.evaluate(iterate.x + step)
            except Breakdown:
                return
            of_state, of_rows, bend = space.dots(
                (slope[:first], step[:first]),
                (iterate.multipliers, there.residual - here.residual),
                (self._hessian(step), step / 2),
            )
            rise = there.objective - here.objective
            x = iterate.model.box.keep_inside(iterate.x + step)
            yield _Trial(x, there, promised, bend, of_state - of_rows - rise)
            before = promised
