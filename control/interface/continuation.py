"""Rounds with aids for an objective that is nearly not smooth, once a trial has gone uphill.

Smoothed norms get their primal-dual Hessian, steep penalties a lower weight, and barriers a higher
one. The last round has no aid, so that the verdict is on the objective as it was written.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from ..discrete.wrapper import Wrapper
from ..linear.matrices import Resources
from ..solvers.driver import Halt, MethodState, Status
from ..solvers.protocol import Breakdown, OutsideDomain, Values
from ..solvers.run import FAILURES
from ..solvers.space import Vector
from .barrier_path import FIRST_EXITS, BarrierPath
from .penalty_path import Overshoot, PenaltyPath

PATHS: dict[str, type[PenaltyPath | BarrierPath]] = {
    "penalties": PenaltyPath,
    "barriers": BarrierPath,
}
"""By their names in messages and checkpoints."""


class NewRound(Exception):
    """Raised on every rank after an iteration, to end a round early."""


class Continuation(Wrapper):
    def __init__(self, inner: Any, resources: Resources, *, may_weigh: bool) -> None:
        super().__init__(inner)
        compiled = inner.compiled
        self._weight, self._damps_roots = compiled.penalty_weight, compiled.damps_roots
        resources.enter_context(self.as_written())
        self._may_weigh = may_weigh and compiled.may_have_penalties
        self._may_damp = bool(compiled.objective.roots)
        self._path: PenaltyPath | BarrierPath = PenaltyPath()
        self._exits, self._has_left = 0, False
        """The iterations with a trial outside the model's domain, and whether this is one."""
        self._weight_before = 1.0
        if any(integral.roots for integral in compiled.integrals):  # no objective shows their need
            self._damps_roots.value, self._may_damp = 1.0, False
        self._level, self._origin = math.inf, inner.start
        """The objective before this iteration, and where the weight last fell from 1."""
        self._worst: tuple[float, Vector] | None = None
        """The objective and x of this iteration's highest trial."""
        self.is_near = False
        """Whether a new round is so like the last that the method may keep its memory."""

    @property
    def weight(self) -> float:
        return self._path.weight

    @property
    def weighted(self) -> str:
        """The terms that have that weight."""
        return next(name for name, kind in PATHS.items() if isinstance(self._path, kind))

    @contextmanager
    def as_written(self, weight: float = 1.0) -> Iterator[None]:
        """Without the aids, or with the penalties at another weight."""
        present = float(self._weight), float(self._damps_roots)
        self._weight.value, self._damps_roots.value = weight, 0.0
        try:
            yield
        finally:
            self._weight.value, self._damps_roots.value = present

    def evaluate(self, x: Vector) -> Values:
        try:
            values = self.inner.evaluate(x)
        except OutsideDomain:
            self._has_left = True
            raise
        is_watched = self._may_weigh or self._may_damp
        if is_watched and (self._worst is None or values.objective > self._worst[0]):
            self._worst = values.objective, x.copy()
        return values

    def linearize(self, x: Vector) -> Any:
        """With a barrier's last weight in the Hessian, a round's first step follows the path."""
        linear = self.inner.linearize(x)
        if self._weight_before > self.weight >= 1 and not self.variables.any(x != self.start):
            with self.as_written(self._weight_before):
                _ = linear.objective_hessian
        return linear

    def added_cost(self, x: Vector) -> float:
        if self.weight == 1:
            return self.inner.added_cost(x)
        return self._objective(x, self.weight) - self._objective(x, 1.0) + self.inner.added_cost(x)

    def review(self, method: MethodState, tol: float, *, accepted: bool) -> None:
        """After each iteration. May raise `NewRound`."""
        weight, measures, uphill = self.weight, method.measures, self._uphill_trial(method)
        if uphill and self._may_damp and measures.error > tol:
            self._damps_roots.value, self._may_damp = 1.0, False
            self._begin_round(method.x, is_near=False)
            raise NewRound
        if weight == 1 and float(self._damps_roots) and measures.error <= tol:
            self._end_damping(method.x)
            raise NewRound
        has_left, self._has_left = self._has_left, False
        self._exits += has_left
        if self._may_weigh:
            self._follow_path(method, uphill, has_left=has_left, accepted=accepted)
        if self.weight != weight:
            self._origin = method.x.copy() if weight == 1 else self._origin
            self._begin_round(method.x, is_near=abs(math.log(self.weight)) < abs(math.log(weight)))
            raise NewRound

    def _follow_path(
        self,
        method: MethodState,
        uphill: tuple[float, Vector] | None,
        *,
        has_left: bool,
        accepted: bool,
    ) -> None:
        is_on_edge = has_left and self._exits >= FIRST_EXITS and self.compiled.may_have_barriers
        if is_on_edge and self.weight == 1 and isinstance(self._path, PenaltyPath):
            self._path = BarrierPath()
        if isinstance(self._path, BarrierPath):
            self._path.follow(lambda: self._prevails(method), has_left=has_left, accepted=accepted)
        else:
            overshoot = self._overshoot(method, *uphill) if uphill else None
            self._path.follow(method.measures.error, overshoot, accepted=accepted)

    def goes_on_after(self, ending: Halt, x: Vector, tol: float) -> bool:
        """Whether another round follows. One with an aid decides nothing about the problem."""
        if self.weight == 1 and not float(self._damps_roots):
            self.is_near = False
            return ending.status is Status.CONVERGED and self.inner.next_round(x, tol)
        if ending.status not in (Status.CONVERGED, Status.UNBOUNDED, *FAILURES):
            return False
        if self.weight == 1:
            self._end_damping(x)
        elif ending.status is Status.CONVERGED:
            self._path.advance()
            self._begin_round(x, is_near=True)
        else:
            self._path, self._may_weigh = PenaltyPath(), False
            self._begin_round(self._origin, is_near=False)
        return True

    def finished(self, ending: Halt, method: MethodState) -> tuple[Halt, float]:
        """The ending and the objective, with the full weight."""
        weight, notes, objective = self.weight, [ending.message], method.measures.objective
        if weight != 1:
            so_far = "had only" if weight < 1 else "still had"
            notes.append(f"The {self.weighted} in the objective {so_far} the weight {weight:.1e}.")
            objective = self._objective(method.x, 1.0)
        if self._exits > FIRST_EXITS and ending.status is not Status.CONVERGED:
            notes.append(
                f"In {self._exits} iterations, a step left the domain where the model is defined. "
                "Keep the arguments of ln, sqrt and powers inside it, by bounds or state_bounds."
            )
        self._path, self._weight.value = PenaltyPath(), 1.0
        return Halt(ending.status, " ".join(notes)), objective

    @property
    def settings(self) -> dict[str, Any] | None:
        if self.weight == 1:
            return self.inner.settings
        return {**(self.inner.settings or {}), self.weighted: asdict(self._path)}

    @settings.setter
    def settings(self, saved: dict[str, Any] | None) -> None:
        others = dict(saved or {})
        name = "barriers" if "barriers" in others else "penalties"
        self._path = PATHS[name](**others.pop(name, {}))
        self._weight.value, self.inner.settings = self.weight, others or None

    def _uphill_trial(self, method: MethodState) -> tuple[float, Vector] | None:
        """The iteration's highest, if it lies above the iterates before and after."""
        worst, self._worst, objective = self._worst, None, method.measures.objective
        level, self._level = max(self._level, objective), objective
        return worst if worst is not None and worst[0] > level else None

    def _overshoot(self, method: MethodState, objective: float, trial: Vector) -> Overshoot | None:
        with suppress(Breakdown):
            here, there = (self._objective(x, 0.0) for x in (method.x, trial))
            if there < here:
                penalty = method.measures.objective - here
                return Overshoot(here - there, abs(penalty), objective - there - penalty)
        return None

    def _prevails(self, method: MethodState) -> bool:
        others = self._objective(method.x, 0.0)
        return abs(method.measures.objective - others) > abs(others)

    def _objective(self, x: Vector, weight: float) -> float:
        with self.as_written(weight):
            return self.inner.evaluate(x).objective

    def _end_damping(self, x: Vector) -> None:
        self._damps_roots.value = 0.0
        self._begin_round(x, is_near=True)

    def _begin_round(self, x: Vector, *, is_near: bool) -> None:
        self._weight_before = float(self._weight)
        self._weight.value, self.inner.start[:], self.is_near = self.weight, x, is_near
        self._level, self._worst = -math.inf, None
