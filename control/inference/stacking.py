"""Where each scenario's entries lie in the vectors of all scenarios."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..solvers.box import Box
from ..solvers.space import Mask, Space, Vector
from .groups import Groups


class Stacking:
    """x holds the states of this group's scenarios; in the first group, the user's controls; and
    the controls that the core adds to each scenario, for free levels of its state.

    The rows hold the scenarios' equations, and then their side constraints.
    """

    def __init__(self, groups: Groups, one: Any, total: int, common: Mask) -> None:
        """`one` is a scenario's model. Constraints that are `common` to all count once."""
        mine, layout, comm = groups.share(total), one.compiled.layout, groups.comm
        self._groups, self._count, self._size = groups, len(mine), one.states.local_size
        self._first, self._users = self._count * self._size, layout.size - layout.state_size
        self.shared = slice(0, self._users * groups.is_first)
        """The user's controls, among all."""
        self._kept = np.ones((self._count, one.sides.local_size), dtype=bool)
        self._kept[np.array(mine) > 0, : len(common)] = ~common[: one.sides.local_size]
        self.sides = Space(comm, np.ones(self._kept.sum()))

        of_states, of_controls = one.states.components, one.controls.components
        own, first_control = of_states.labels.astype(int), total * of_states.count
        labels = np.concatenate([i * of_states.count + own for i in mine])
        self.states = Space(comm, np.tile(one.states.weights / total, self._count), labels=labels)
        parts = [part if groups.is_first else slice(0, 0) for part in layout.control_parts]
        if len(parts) < len(one.controls.parts):
            levels = self._count * (one.controls.local_size - self._users)
            parts.append(slice(self.shared.stop, self.shared.stop + levels))
        self.controls = Space(
            comm,
            self.control([one.controls.weights] * self._count),
            tuple(parts),
            self.control([of_controls.labels] * self._count),
            one.controls.memory,
        )
        shifted = [slice(self._first + part.start, self._first + part.stop) for part in parts]
        self.variables = Space(
            comm,
            np.concatenate([self.states.weights, self.controls.weights]),
            (slice(0, self._first), *shifted),
            np.concatenate([labels, first_control + self.controls.components.labels.astype(int)]),
            one.variables.memory,
        )

    def each_state(self, states: Vector) -> list[Vector]:
        return list(states[: self._first].reshape(self._count, self._size))

    def each_control(self, controls: Vector) -> list[Vector]:
        shared = self._groups.spread(controls[self.shared], self._users)
        levels = controls[self.shared.stop :].reshape(self._count, -1)
        return [np.concatenate([shared, own]) for own in levels]

    def each_point(self, x: Vector) -> list[Vector]:
        pairs = zip(self.each_state(x), self.each_control(x[self._first :]), strict=True)
        return [np.concatenate(pair) for pair in pairs]

    def each_rows(self, rows: Vector) -> list[Vector]:
        sides = np.zeros(self._kept.shape)
        sides[self._kept] = rows[self._first :]
        return [np.concatenate(pair) for pair in zip(self.each_state(rows), sides, strict=True)]

    def control(self, controls: Sequence[Any], operation: MPI.Op | None = None) -> Any:
        """The shared entries are combined by `operation`. Without one, they agree."""
        shared = controls[0][: self._users]
        if operation is not None:
            shared = shared.copy()
            for each in controls[1:]:
                operation.Reduce_local(each[: self._users], shared)
            shared = self._groups.sum(shared, operation)
        return np.concatenate([shared[self.shared], *(each[self._users :] for each in controls)])

    def point(self, points: Sequence[Vector], operation: MPI.Op | None = None) -> Vector:
        controls = self.control([x[self._size :] for x in points], operation)
        return np.concatenate([*(x[: self._size] for x in points), controls])

    def gradient(self, gradients: Sequence[Vector]) -> Vector:
        return self.point(gradients, MPI.SUM)

    def control_gradient(self, gradients: Sequence[Vector]) -> Vector:
        return self.control(gradients, MPI.SUM)

    def rows(self, rows: Sequence[Vector]) -> Vector:
        sides = self.side_rows([each[self._size :] for each in rows])
        return np.concatenate([*(each[: self._size] for each in rows), sides])

    def side_rows(self, sides: Sequence[Vector]) -> Vector:
        return np.array(sides)[self._kept]

    def box(self, boxes: Sequence[Box]) -> Box:
        """The control meets the bounds of every scenario."""
        lower = self.point([box.lower for box in boxes], MPI.MAX)
        return Box(lower, self.point([box.upper for box in boxes], MPI.MIN))
