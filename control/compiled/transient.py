"""The compiled form of a time-dependent problem, whose iterate lives in trajectories."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..errors import refuse_if
from ..solvers.space import Vector
from ..unknowns.layout import Layout, Variable
from ..unknowns.roles import Role
from ..unknowns.timeline import TimeSteps, has_changed
from ..unknowns.trajectory import Trajectory
from ..unknowns.values import Interpolator
from .problem import CompiledProblem

HOW_TO_START = (
    "Pass the control itself as initial_state, or a copy() for its present values. For an "
    "expression g of it, write conditional(le(time, times[1]), g, previous) in the equation."
)


class CompiledTransientProblem(CompiledProblem):
    def __init__(
        self, layout: Layout, timeline: TimeSteps, initial: list[Any], **rest: Any
    ) -> None:
        self._timeline = timeline
        self._initial: list[tuple[Variable, Interpolator, Any]] = []
        for previous, value in zip(layout.previous, initial, strict=True):
            is_control = 0 in previous.slots
            among = [] if is_control else [Role.CONTROL]
            what = "The initial state"
            check = partial(layout.roles.refuse, among=among, what=what, advice=HOW_TO_START)
            self._initial.append((previous, Interpolator(previous.field, what, check=check), value))
        self._held: list[Vector] = []
        super().__init__(layout, **rest)
        starts = [previous.initial for previous in layout.previous]
        starts += [control.field.read() for control in layout.controls]
        self.trajectories = {
            variable: self._trajectory(variable, np.tile(start, (self._count(variable), 1)))
            for variable, start in zip(layout.states + layout.controls, starts, strict=True)
            if start is not None
        }

    def refresh(self) -> None:
        self._held = [previous.field.read() for previous in self.layout.previous]
        self._timeline.begin([value for _, _, value in self._initial])
        for previous, interpolate, value in self._initial:
            previous.initial = interpolate(value)
            bad = not np.isfinite(previous.initial).all()
            refuse_if(self.layout.comm, bad, "The initial state holds NaN or infinity.")
        super().refresh()

    def changed_inputs_at(self, x: Vector) -> Iterator[str]:
        yield from super().changed_inputs_at(x)
        self._timeline.begin([value for _, _, value in self._initial])
        for (previous, *_), held in zip(self._initial, self._held, strict=True):
            previous.field.write(held)
        for previous, interpolate, value in self._initial:
            assert previous.initial is not None
            if 0 not in previous.slots and has_changed(
                self.layout.comm, previous.initial, partial(interpolate, value)
            ):
                yield "the initial state"

    def read(self) -> Vector:
        x = np.empty(self.layout.size)
        for variable, trajectory in self.trajectories.items():
            if variable.field in self.layout.static:
                x[variable.slots[0]] = variable.field.read()
            else:
                for step, row in enumerate(trajectory._rows):
                    x[variable.slots[step]] = row
        refuse_if(self.layout.comm, not np.isfinite(x).all(), "The start holds NaN or infinity.")
        return x

    def store(self, x: Vector) -> None:
        """The user's functions get the last step, and `previous` what it held before."""
        last = self._timeline.steps[-1]
        self._timeline.activate(last)
        for variable, trajectory in self.trajectories.items():
            trajectory.array[...] = self._trajectory(variable, self._rows(variable, x)).array
            variable.field.publish(x[variable.slots[last]])
        for previous, held in zip(self.layout.previous, self._held, strict=True):
            previous.field.write(held)

    def snapshot(self, variable: Variable, x: Vector, name: str) -> Any:
        if variable.field in self.layout.static:
            return super().snapshot(variable, x, name)
        return self._trajectory(variable, self._rows(variable, x), name)

    def _rows(self, variable: Variable, x: Vector) -> Vector:
        return np.array([x[variable.slots[step]] for step in range(self._count(variable))])

    def _count(self, variable: Variable) -> int:
        return 1 if variable.field in self.layout.static else len(self._timeline.steps)

    def _trajectory(self, variable: Variable, rows: Vector, name: str = "") -> Trajectory:
        times = self._timeline.times[-len(rows) :]
        return Trajectory(variable.field, times, rows, name or variable.function.name)
