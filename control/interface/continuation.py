"""Path-following in the weight of a steep penalty, such as 1e8 * max_value(y - limit, 0) ** 2.

Where such a term is zero, so are its derivatives. No model foresees it, and each step ends at the
next few nodes that reach it. With a low weight all those nodes pass the limit together, and each
rise then takes a few steps (Hintermueller and Kunisch, "Path-following methods for a class of
constrained minimization problems in function space").
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ..discrete.wrapper import Wrapper
from ..linear.matrices import Resources
from ..solvers.driver import Halt, MethodState, Status
from ..solvers.protocol import Breakdown, Values
from ..solvers.run import FAILURES
from ..solvers.space import Vector

STEEP = 100.0  # a trial's penalty over all else that is at stake. Below it, plain steps do as well.
STILL_FELT = 3.0  # the same at the lowered weight: enough to keep the problem bounded that far out
RISE = 8.0  # of the weight, in one round. At 30, the first steps of a round fail again.
FIRST_TOLERANCE = 0.3  # of a round. As a rule, the next one finds the last nodes at the limit.
# So many overshoots after a rise show that it does not. The round before is then solved better.
JAM, TIGHTENING, LEAST_TOLERANCE = 4, 0.03, 1e-5
LEAST_WEIGHT = 2.0**-40  # any less, and the penalty is lost in the objective's round-off


class NewWeight(Exception):
    """Raised on every rank after an iteration, to end a round early."""


class _Overshoot(NamedTuple):
    gain: float
    """Of the terms that are no penalties, from the iterate to a trial."""
    penalty: float
    added_penalty: float


class Continuation(Wrapper):
    """The weight falls while trials overshoot, and then rises to 1. Outside a solve it is 1."""

    def __init__(self, inner: Any, resources: Resources, *, is_allowed: bool) -> None:
        super().__init__(inner)
        self._weight = inner.compiled.penalty_weight
        resources.enter_context(self.weighted(1.0))
        self._is_on = is_allowed and inner.compiled.may_have_penalties
        self._tolerance, self._has_risen, self._overshoots = FIRST_TOLERANCE, False, 0
        """The error at which a round ends, and the overshoots in the present one."""
        self._level, self._origin = math.inf, inner.start
        """The objective before this iteration, and where the weight first fell."""
        self._worst: tuple[float, Vector] | None = None
        """The objective and x of this iteration's highest trial."""

    @property
    def weight(self) -> float:
        return float(self._weight)

    @contextmanager
    def weighted(self, weight: float) -> Iterator[None]:
        present, self._weight.value = self.weight, weight
        try:
            yield
        finally:
            self._weight.value = present

    def evaluate(self, x: Vector) -> Values:
        values = self.inner.evaluate(x)
        if self._is_on and (self._worst is None or values.objective > self._worst[0]):
            self._worst = values.objective, x.copy()
        return values

    def added_cost(self, x: Vector) -> float:
        if self.weight == 1:
            return self.inner.added_cost(x)
        return self._objective(x, self.weight) - self._objective(x, 1.0) + self.inner.added_cost(x)

    def review(self, method: MethodState, *, accepted: bool) -> None:
        """After each iteration. May raise `NewWeight`."""
        overshoot, is_near = self._overshoot(method), method.measures.error <= self._tolerance
        weight, self._overshoots = self.weight, self._overshoots + (overshoot is not None)
        if overshoot is None:
            if weight < 1 and accepted and is_near:
                self._rise(method.x)
        elif not self._has_risen:
            gain, penalty, added = overshoot
            if weight < 1 or (added > STEEP * max(gain, penalty) and not is_near):
                self._fall(min(STILL_FELT * gain / added, 1 / RISE), method.x)
        elif self._overshoots >= JAM and self._tolerance > LEAST_TOLERANCE:
            self._tolerance *= TIGHTENING
            self._fall(1 / RISE, method.x)
        if self.weight != weight:
            raise NewWeight

    def goes_on_after(self, ending: Halt, x: Vector, tol: float) -> bool:
        """Whether another round follows. A lowered weight decides nothing about the problem."""
        if self.weight == 1:
            return ending.status is Status.CONVERGED and self.inner.next_round(x, tol)
        if ending.status is Status.CONVERGED:
            self._rise(x)
        elif ending.status in (*FAILURES, Status.UNBOUNDED):
            self._is_on = False
            self._begin_round(1.0, self._origin)
        else:
            return False
        return True

    def finished(self, ending: Halt, method: MethodState) -> tuple[Halt, float]:
        """The ending and the objective, with the full weight."""
        weight, self._weight.value = self.weight, 1.0
        if weight == 1:
            return ending, method.measures.objective
        note = f"The penalties in the objective had only the weight {weight:.1e} so far."
        return Halt(ending.status, f"{ending.message} {note}"), self._objective(method.x, 1.0)

    @property
    def settings(self) -> dict[str, Any] | None:
        if self.weight == 1:
            return self.inner.settings
        return {**(self.inner.settings or {}), "penalties": [self.weight, self._has_risen]}

    @settings.setter
    def settings(self, saved: dict[str, Any] | None) -> None:
        others = dict(saved or {})
        self._weight.value, self._has_risen = others.pop("penalties", (1.0, False))
        self.inner.settings = others or None

    def _overshoot(self, method: MethodState) -> _Overshoot | None:
        """Of the last iteration's worst trial, if the penalties alone made that go uphill."""
        worst, self._worst, objective = self._worst, None, method.measures.objective
        level, self._level = max(self._level, objective), objective
        if worst is not None and worst[0] > level:
            with suppress(Breakdown):
                here, there = (self._objective(x, 0.0) for x in (method.x, worst[1]))
                if there < here:
                    penalty = objective - here
                    return _Overshoot(here - there, abs(penalty), worst[0] - there - penalty)
        return None

    def _objective(self, x: Vector, weight: float) -> float:
        with self.weighted(weight):
            return self.inner.evaluate(x).objective

    def _fall(self, factor: float, x: Vector) -> None:
        """To a power of two, which round-off on another number of ranks does not change."""
        if self.weight == 1:
            self._origin = x.copy()
        self._begin_round(2.0 ** round(math.log2(max(factor * self.weight, LEAST_WEIGHT))), x)

    def _rise(self, x: Vector) -> None:
        self._has_risen = True
        self._begin_round(min(RISE * self.weight, 1.0), x)

    def _begin_round(self, weight: float, x: Vector) -> None:
        self._weight.value, self.inner.start[:], self._level = weight, x, -math.inf
        self._overshoots, self._worst = 0, None
