"""Access to a problem's states and controls, by the user's Function or Constant."""

from typing import Any

import numpy as np

from ..solvers.space import Vector
from ..unknowns.field import Field, Source
from ..unknowns.trajectory import Trajectory
from .problem import CompiledProblem


class Unknowns:
    """The present values of the user's states and controls, and of the layers'.

    The compiled problem keeps those that it knows. A control that a layer has replaced keeps its
    own, or, if it changes with time, has a trajectory here.
    """

    def __init__(self, compiled: CompiledProblem) -> None:
        self.compiled = compiled
        self.trajectories: dict[Source, Trajectory] = {}
        layout = compiled.layout
        self.variables = {each.field.source: each for each in layout.states + layout.controls}
        self._mesh = layout.states[0].field.space.mesh
        self._fields = {source: variable.field for source, variable in self.variables.items()}

    def field(self, unknown: Source) -> Field:
        if unknown not in self._fields:
            self._fields[unknown] = Field(unknown, self._mesh)
        return self._fields[unknown]

    def __getitem__(self, unknown: Source) -> Vector:
        """The owned values, with a row for each step; one row if they are constant in time."""
        if unknown in self.variables:
            x = self.compiled.read()
            return np.array([x[slot] for slot in self._slots(unknown)])
        if unknown in self.trajectories:
            return self.trajectories[unknown]._rows.copy()
        return self.field(unknown).read()[np.newaxis]

    def __setitem__(self, unknown: Source, rows: Vector) -> None:
        if unknown in self.variables:
            x = self.compiled.read()
            for slot, row in zip(self._slots(unknown), rows, strict=True):
                x[slot] = row
            self.compiled.store(x)
            return
        self.field(unknown).publish(rows[-1])
        if unknown in self.trajectories:
            self.trajectories[unknown].array[...] = self._copy(unknown, rows, "").array

    def snapshot(self, unknown: Source, name: str) -> Any:
        return self._copy(unknown, self[unknown], name)

    def _copy(self, unknown: Source, rows: Vector, name: str) -> Any:
        if unknown in self.trajectories:
            return Trajectory(self.field(unknown), self.trajectories[unknown].times, rows, name)
        return self.field(unknown).snapshot(rows[0], name)

    def _slots(self, unknown: Source) -> list[slice]:
        return self.compiled.layout.distinct_slots(self.variables[unknown])
