"""One scenario's model, and which scenarios have the same state operator."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..discrete.forward import by_chords
from ..solvers.protocol import Breakdown, ConstrainedLinearization, SingularJacobian
from ..solvers.space import ROUND_OFF, Space, Vector, reduced
from .scenario_data import ScenarioData


class Member:
    """One scenario of an `Ensemble`. Its model assembles only inside `with member.active()`."""

    def __init__(self, index: int, data: ScenarioData, open_model: Callable[[], Any]) -> None:
        self.index, self.open_model, self._data = index, open_model, data
        self._setting = data.of(index)
        with data.set_to(self._setting):
            self.model = open_model()
            # Opening leaves trial values in the user's functions, where the next finds its start.
            self.model.publish(self.model.start, is_iterate=False)
        # Opening a model leaves tables of data, initial states and bounds in the compiled problem.
        compiled, layout = self.model.compiled, self.model.compiled.layout
        in_time = getattr(layout.timeline, "_data", ())
        owners = [compiled, *in_time, *layout.previous, *compiled.bounds]
        self._tables = [(vars(each), vars(each).copy()) for each in owners]

    @contextmanager
    def active(self) -> Iterator[Any]:
        for attributes, own in self._tables:
            attributes.update(own)
        with self._data.set_to(self._setting):
            yield self.model

    def varies(self, source: object) -> bool:
        return self._data.varies(source)

    @cached_property
    def second_model(self) -> Any:
        """A second model, which can be linearised without spoiling the first's linearisation."""
        with self.active() as model:
            # The forms may hold a trial point that is not finite.
            model.publish(model.start, is_iterate=False)
            return self.open_model()


def equal_operators(
    states: Space, linearizations: Sequence[ConstrainedLinearization]
) -> list[list[int]]:
    """Sets of linearisations whose state Jacobians agree to round-off, row by row.

    This is tested at every point, on a random vector, so it holds for any forms and any data.
    """
    signs = states.signs
    products = [each.state_jacobian.apply(signs) for each in linearizations]
    checksums = reduced(states.comm, [product @ signs for product in products])
    sets: list[list[int]] = []
    slack = None
    for index in map(int, np.argsort(checksums, kind="stable")):
        first = sets[-1][0] if sets else None
        if first is not None and np.isclose(checksums[index], checksums[first], rtol=1e-8, atol=0):
            slack = ROUND_OFF * linearizations[first].row_sizes() if slack is None else slack
            if not states.any(np.abs(products[index] - products[first]) > slack):
                sets[-1].append(index)
                continue
        sets.append([index])
        slack = None
    return [sorted(each) for each in sets]


def solved_together(
    members: Sequence[Member], points: Sequence[Vector], tol: float, persistent: bool
) -> list[Vector]:
    """The states of scenarios that had one operator: by the chord method, if it converges."""
    linear, found = None, []
    if len(members) > 1:
        first = members[0].model
        linearized = first if first.is_linear else members[0].second_model
        with members[0].active(), suppress(Breakdown):
            linear = linearized.linearize(points[0])
    for member, x in zip(members, points, strict=True):
        with member.active() as model:
            solved = None if linear is None else _by_chords(model, linear, x, tol)
            if solved is None:
                linear, solved = None, model.solved(x, tol, persistent=persistent)
        found.append(solved)
    return found


def _by_chords(
    model: Any, linear: ConstrainedLinearization, x: Vector, tol: float
) -> Vector | None:
    def correction_at(x: Vector) -> Vector:
        return linear.solve_state(-model.evaluate(x).residual[: model.states.local_size], tol)

    try:
        return by_chords(model.states, x, correction_at, tol)
    except SingularJacobian:
        raise  # Newton's method would begin with the same matrix, once for each scenario
    except Breakdown:
        return None  # the damped method may still succeed
