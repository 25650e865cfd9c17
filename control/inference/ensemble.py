"""The models of all scenarios, as one model for the solvers."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ..discrete.audit import Audit
from ..errors import refuse_if
from ..solvers.box import Box
from ..solvers.protocol import Breakdown, Values, split
from ..solvers.space import ROUND_OFF, Mask, Vector
from .ensemble_linearization import EnsembleLinearization
from .groups import Groups
from .member import Member, solved_together
from .risk import CVaR, Risk
from .stacking import Stacking


@dataclass
class WarmStart:
    """What one solve leaves for the next, since the user's functions hold one scenario only."""

    x: Vector | None = None
    round: Risk | None = None
    """The risk in the last round of a solve that has not converged."""


class Ensemble:
    """Implements `ConstrainedModel`, and the rest of `UserModel`."""

    factorization_is_cheap, reduced_inverse_cost = False, math.inf
    priors = None

    def __init__(
        self,
        members: list[Member],
        groups: Groups,
        weights: Vector,
        risk: CVaR | None,
        common_constraints: Mask,
        warm_start: WarmStart,
    ) -> None:
        self.members, self.groups, self._warm_start = members, groups, warm_start
        self._weights, self._level = weights, risk.level if risk else 0.0
        self.risk = Risk(weights / (1 - self._level), weights, 0.0 if self._level else math.inf)
        self.mine = groups.share(len(weights))
        models = [member.model for member in members]
        self.first, self.compiled, self.budget = models[0], models[0].compiled, models[0].budget
        shapes = {(model.variables.size, model.sides.size) for model in models}
        message = "The state has a free level in some scenarios only. Fix it in all of them."
        refuse_if(groups.comm, len(set(groups.joined(list(shapes)))) > 1, message)
        stack = self.stack = Stacking(groups, self.first, len(weights), common_constraints)
        self.states, self.controls = stack.states, stack.controls
        self.variables, self.sides = stack.variables, stack.sides
        self.box = stack.box([model.box for model in models])
        message = "No control meets the bounds of all scenarios."
        refuse_if(groups.comm, (self.box.lower > self.box.upper).any(), message)
        found = enumerate(groups.joined([model.contradiction for model in models]))
        self.contradiction = next((f"{each} in scenario {k}" for k, each in found if each), "")
        self.side_box = Box(
            stack.side_rows([model.side_box.lower for model in models]),
            stack.side_rows([model.side_box.upper for model in models]),
        )
        self.start = self._continued(stack.point([model.start for model in models]))
        self._operators: list[list[int]] = []

    @property
    def counts(self) -> Counter[str]:
        """Summed over the scenarios. Collective."""
        others = [
            vars(member)["second_model"]
            for member in self.members
            if "second_model" in vars(member)
        ]
        models = [*others, *(member.model for member in self.members)]
        return sum(self.groups.joined([model.counts for model in models]), Counter())

    def each[T](self, function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        """function(model, ...) for this group's scenarios, while the forms see their data."""
        results = []
        with self.groups.together():
            for member, *own in zip(self.members, *arguments, strict=True):
                with member.active() as model:
                    results.append(function(model, *own))
        return results

    def of_first[T](self, function: Callable[[Any, Vector], T], x: Vector) -> T:
        point = self.stack.each_point(x)[0]
        with self.groups.together(), self.members[0].active() as model:
            value = function(model, point)
        return self.groups.joined([value])[0]

    def evaluate(self, x: Vector) -> Values:
        values = self.each(lambda model, point: model.evaluate(point), self.stack.each_point(x))
        objectives = np.array(self.groups.joined([each.objective for each in values]))
        residual = self.stack.rows([each.residual for each in values])
        return Values(self.risk.assess(objectives).value, residual)

    def objectives(self, x: Vector) -> Vector:
        """The objectives of all scenarios."""
        values = self.each(lambda model, point: model.evaluate(point), self.stack.each_point(x))
        return np.array(self.groups.joined([each.objective for each in values]))

    def linearize(self, x: Vector) -> EnsembleLinearization:
        objectives = np.zeros_like(self._weights) if self.risk.is_linear else self.objectives(x)
        parts = self.each(lambda model, point: model.linearize(point), self.stack.each_point(x))
        linear = EnsembleLinearization(self, parts, self.risk.assess(objectives))
        self._operators = linear.operators
        return linear

    def solved(self, x: Vector, tol: float, *, persistent: bool = False) -> Vector:
        if not self._operators:
            with suppress(Breakdown):  # the objective need not be defined off the state equation
                self.linearize(x)
        points = self.stack.each_point(x)
        with self.groups.together():
            for indices in self._operators or [[index] for index in range(len(points))]:
                members, starts = [self.members[i] for i in indices], [points[i] for i in indices]
                found = solved_together(members, starts, tol, persistent)
                for index, point in zip(indices, found, strict=True):
                    points[index] = point
        return self.stack.point(points)

    def name_worst(self, bounds: Vector, rows: Vector) -> str:
        def worst(model: Any, bounds: Vector, rows: Vector) -> tuple[float, str]:
            total = model.states.sum(np.concatenate([bounds, rows]))
            return total, model.name_worst(bounds, rows)

        pieces = self.stack.each_point(bounds), self.stack.each_rows(rows)
        totals, names = zip(*self.groups.joined(self.each(worst, *pieces)), strict=True)
        return f"{names[np.argmax(totals)]} in scenario {np.argmax(totals)}"

    def each_bound_multiplier(self, bound_multiplier: Vector) -> list[Vector]:
        """By scenario. A control's multiplier goes to the first whose bound is the tightest."""
        stack, multipliers = self.stack, self.stack.each_point(bound_multiplier)
        tightest = stack.each_point(np.where(bound_multiplier > 0, self.box.upper, self.box.lower))
        claims = [
            np.where(
                np.where(own > 0, m.model.box.upper, m.model.box.lower) == bound, m.index, np.inf
            )
            for m, own, bound in zip(self.members, multipliers, tightest, strict=True)
        ]
        owners = stack.each_point(stack.point(claims, MPI.MIN))
        return [own * (by == i) for i, own, by in zip(self.mine, multipliers, owners, strict=True)]

    def first_round(self) -> None:
        """CVaR has kinks. The rounds approach it from the mean."""
        unfinished = self._warm_start.round
        goes_on = unfinished is not None and np.array_equal(unfinished.caps, self.risk.caps)
        self.risk = unfinished if unfinished and goes_on else replace(self.risk, smoothing=math.inf)

    def next_round(self, x: Vector, tol: float) -> bool:
        following = self.risk.sharpened(self.objectives(x), tol) if self._level else None
        self._warm_start.round = following
        if following is not None:
            self.risk, self.start = following, x.copy()
        return following is not None

    @property
    def settings(self) -> dict[str, Any] | None:
        """The present round, for checkpoints. JSON has no infinity."""
        if self.risk.is_linear:
            return None
        return {"anchor": self.risk.anchor.tolist(), "smoothing": self.risk.smoothing}

    @settings.setter
    def settings(self, saved: dict[str, Any] | None) -> None:
        saved = saved or {"anchor": self._weights, "smoothing": math.inf}
        self.risk = Risk(self.risk.caps, np.array(saved["anchor"]), saved["smoothing"])

    def publish(self, x: Vector, *, is_iterate: bool = True) -> None:
        """The user's functions get the control, and the state of this group's first scenario."""
        point = self.stack.each_point(x)[0]
        with self.members[0].active() as model:
            model.publish(point, is_iterate=is_iterate)
        self._warm_start.x = x.copy()

    def added_cost(self, x: Vector) -> float:
        return float(self._weights @ self._added_costs(x))

    def audit(self, x: Vector, objective: float | None = None) -> Audit:
        own = self.each(lambda model, point: model.audit(point), self.stack.each_point(x))
        audits = self.groups.joined(own)
        return Audit(
            self.risk.assess(np.array([each.objective for each in audits])).value,
            tuple(
                f"in scenario {index}, {text}"
                for index, each in enumerate(audits)
                for text in each.disagreements
            ),
        )

    def fields(self, x: Vector, multiplier: Vector, bound_multiplier: Vector) -> dict[str, Any]:
        """Every group gets the fields of all scenarios."""
        stack, groups = self.stack, self.groups
        found = self.each(
            lambda model, *vectors: model.fields(*vectors),
            stack.each_point(x),
            stack.each_rows(multiplier),
            stack.each_point(bound_multiplier),
        )
        fields = found[0] | {
            name: groups.joined_fields([each[name] for each in found])
            for name in ("state", "adjoint", "state_multiplier")
            if found[0][name] is not None
        }
        fields["multipliers"] = groups.sum(np.sum([each["multipliers"] for each in found], axis=0))
        fields["objectives"] = self.objectives(x) - self._added_costs(x)
        fields["_writers"] = groups.comm if groups.count > 1 else None
        self.publish(x)
        return fields

    def _added_costs(self, x: Vector) -> Vector:
        own = self.each(lambda model, point: model.added_cost(point), self.stack.each_point(x))
        return np.array(self.groups.joined(own))

    def _continued(self, given: Vector) -> Vector:
        """Each scenario goes on from its last state, unless the user has set another."""
        last, first = self._warm_start.x, self.first
        if last is None or self.groups.comm.allreduce(last.size != given.size):
            return given
        states = slice(first.states.local_size)
        published = first.for_user(self.stack.each_point(last)[0])[states]
        change = np.abs(first.for_user(first.start)[states] - published)
        if self.states.max(change) > ROUND_OFF * self.states.max(np.abs(published)):
            return given
        start = last.copy()
        split(self, start)[1][self.stack.shared] = split(self, given)[1][self.stack.shared]
        return start
