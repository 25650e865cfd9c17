"""Searches by values along a direction."""

import math
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from .curvature import TangentModel
from .iterate import Iterate
from .protocol import UNSTABLE, Breakdown, SingularJacobian, Values
from .space import EPSILON, ROUND_OFF, Vector, quotient
from .terms import UNRESOLVED, Terms

TRIALS = 60  # lengths along a direction
AGREEMENT = 4.0  # of a gain with its model
# Of the allowed error: the rise that shows a minimum. That is seven Newton steps away or more.
CLEAR_RISE = 100.0
RESTORATIONS = 3  # each gains an order of the step's length, and a fifth-order term then shows
BLOCKED = math.sqrt(EPSILON)  # of a step. If the bounds leave less, that is its direction's error.
STRIDE = 4.0  # between lengths. A sixth-order term then grows by half of the digits that tol has.


class _Trial(NamedTuple):
    x: Vector
    taken: Vector
    values: Values
    gain: float
    """Of the Lagrangian, less its round-off."""


class Descent:
    """A step is one of the `TangentModel` that comes with it, or else a plain change of x."""

    def __init__(
        self, iterate: Iterate, terms: Terms, scale: float, allowed: float, tol: float
    ) -> None:
        """`scale` is the objective's, and `allowed` the gain that does not matter."""
        self._iterate, self._space, self._allowed = iterate, iterate.model.variables, allowed
        first = iterate.model.states.local_size
        self._energy = max(scale, terms.second_order) or 1.0
        """The most gain that is sought."""
        self._leeway = UNRESOLVED * terms.rows[first:] + np.abs(iterate.violations[first:])
        """The violation of each side constraint that does not matter."""
        self._accuracy = max(tol, UNRESOLVED)
        """Of the multipliers."""

    def as_modelled(self, model: TangentModel, step: Vector) -> Vector | None:
        """The furthest point along a step where the Lagrangian falls as the model says."""
        dot, energy = model.space.dot, self._energy
        slope, bend = dot(model.gradient, step), dot(step, model.hessian(step))
        longest = math.sqrt(energy / -bend) if bend < 0 else quotient(-slope, bend)
        for length in min(longest, quotient(energy, -slope)) * 0.5 ** np.arange(TRIALS):
            if not -length * (slope + length * bend / 2) > self._allowed:
                break
            trial = self._trial(length * step, model)
            promised = -dot(model.gradient + model.hessian(trial.taken) / 2, trial.taken)
            has_gained = trial.gain > max(self._allowed, promised / AGREEMENT)
            if has_gained and self.is_credible(trial.x, trial.values, trial.gain, promised):
                return trial.x
        return None

    def by_higher_terms(
        self, step: Vector, attainable: float, model: TangentModel | None = None
    ) -> tuple[Vector | None, float]:
        """A lower point on either side of a step whose curvature is too weak to rule one out, and
        the shortest length at which the Lagrangian changes, or 1 if it never does.

        That length decides, so a local minimum stands. Values see gains below `attainable` too,
        from which inexact gradients would only lead back.
        """
        enough = CLEAR_RISE * attainable

        def gain_by(change: Vector) -> float:
            trial = self._trial(change, model)
            taken, asked = model.space.norms(trial.taken, change) if model else (1.0, 1.0)
            return trial.gain if taken >= BLOCKED * asked else -math.inf

        def lower_side(length: float) -> tuple[float, float]:
            sides = ((gain_by(each * step), each) for each in (length, -length))
            return max(sides, key=itemgetter(0))

        gain, length = lower_side(1.0)
        for _ in range(TRIALS):
            if abs(gain) <= STRIDE**2 * enough:
                break
            gain, length = lower_side(length / STRIDE)
        for _ in range(TRIALS):
            if gain > attainable:
                return self._lowest_along(length * step, model), length
            if not gain >= -enough / 2:
                return None, length
            gain, length = lower_side(STRIDE * length)
        return None, 1.0

    def gain_at(self, x: Vector) -> float:
        """Of the Lagrangian, less its round-off."""
        return self._trial_at(x, x - self._iterate.x).gain

    def change_over(self, step: Vector) -> float:
        """The size of the Lagrangian's central difference. Curvature cancels in it."""
        behind, ahead = (self._trial(each, None).gain for each in (-step, step))
        return abs(ahead - behind) / 2

    def lower_point(self, x: Vector, lowest: float = math.inf) -> tuple[Vector, float] | None:
        """x, restored, and its objective if that is below the iterate's and the `lowest` so far.

        The Lagrangian's gain alone may be due to an error of the multipliers.
        """
        iterate, lowest = self._iterate, min(lowest, self._iterate.values.objective - self._allowed)
        with suppress(Breakdown):
            x = self._restored(x)
            values = iterate.model.evaluate(x)
            is_lower = self._lagrangian(values) < self._lagrangian(iterate.values)
            if is_lower and values.objective < lowest and self._meets_sides(values):
                return x, values.objective
        return None

    def is_credible(self, x: Vector, values: Values, gain: float, promised: float) -> bool:
        """Whether a gain of the Lagrangian stands once the state is corrected.

        Far off a constraint, the error of its multiplier passes for a gain. Off the equation, a
        constraint on the state seems met.
        """
        iterate, box = self._iterate, self._iterate.model.box
        try:
            change, corrected = self._corrected(x, values)
        except Breakdown:
            return False
        of_bounds = iterate.bound_multipliers * change
        of_rows = iterate.multipliers * (corrected.residual - iterate.values.residual)
        left = gain + self._lagrangian(values) - self._lagrangian(corrected)
        left -= self._space.sum(of_bounds)
        if not left > self._accuracy * self._space.sum(np.abs(np.append(of_bounds, of_rows))):
            return False
        if max(gain, left) <= AGREEMENT * promised:
            return True
        is_outside = self._space.any((box.project(x + change) != x + change) & ~box.fixed)
        return self._meets_sides(corrected) and not is_outside

    def _corrected(self, x: Vector, values: Values) -> tuple[Vector, Values]:
        """The state's correction, and the values there. It passes bounds if the model lets it."""
        model, change = self._iterate.model, self._correction(values)
        if not model.states.size:
            return change, values
        with suppress(Breakdown):
            return change, model.evaluate(x + change)
        inside = model.box.keep_inside(x + change)
        return inside - x, model.evaluate(inside)

    def _lowest_along(self, step: Vector, model: TangentModel | None) -> Vector | None:
        best, lowest = None, math.inf
        with suppress(Breakdown):
            for length in STRIDE ** np.arange(TRIALS):
                if not (found := self.lower_point(self._moved(length * step, model)[1], lowest)):
                    break
                best, lowest = found
        return best

    def _restored(self, x: Vector) -> Vector:
        """Back on the constraints that hold the iterate, and last on the state equation."""
        model = self._iterate.model
        for correction in [*RESTORATIONS * [self._iterate.restoration], self._correction]:
            x = model.box.keep_inside(x + correction(model.evaluate(x)))
        return x

    def _meets_sides(self, values: Values) -> bool:
        """Off a curved constraint, the Lagrangian's higher terms are not the problem's."""
        return not self._space.any(np.abs(self._iterate.side_excess(values)) > self._leeway)

    def _correction(self, values: Values) -> Vector:
        """Of the state alone, if it is regular and stable. A method's own may use the control."""
        iterate, first = self._iterate, self._iterate.model.states.local_size
        surprise, zeros = values.residual - iterate.values.residual, iterate.model.controls.zeros()
        surprise[first:] = 0.0
        with suppress(SingularJacobian):
            if iterate.linearization.growth <= UNSTABLE:
                state = iterate.linearization.solve_state(-surprise[:first], self._accuracy)
                return np.append(state, zeros)
        return np.append(iterate.state_correction(surprise), zeros)

    def _trial(self, step: Vector, model: TangentModel | None) -> _Trial:
        taken, x = self._moved(step, model)
        trial = self._trial_at(x, taken)
        if model is None or model.slack_multipliers is None:
            return trial
        return trial._replace(gain=trial.gain + self._space.dot(model.slack_multipliers, taken))

    def _trial_at(self, x: Vector, taken: Vector) -> _Trial:
        iterate = self._iterate
        try:
            values = iterate.model.evaluate(x)
        except Breakdown:
            return _Trial(x, taken, iterate.values, -math.inf)
        gain = self._lagrangian(iterate.values) - self._lagrangian(values)
        return _Trial(x, taken, values, gain - self._round_off_at(x))

    def _moved(self, step: Vector, model: TangentModel | None) -> tuple[Vector, Vector]:
        if model:
            return model.moved(step)
        return step, self._iterate.model.box.keep_inside(self._iterate.x + step)

    def _round_off_at(self, x: Vector) -> float:
        """In the Lagrangian. Far along a flat direction, it would pass for a gain."""
        space, linear = self._space, self._iterate.linearization
        rows = self._iterate.multipliers * linear.jacobian.apply(space.signs * x)
        terms = math.sqrt(space.dot(rows, rows)) + space.dot(np.abs(linear.gradient), np.abs(x))
        return ROUND_OFF * terms

    def _lagrangian(self, values: Values) -> float:
        return values.objective + self._space.dot(self._iterate.multipliers, values.residual)
