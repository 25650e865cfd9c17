"""A state, control or adjoint over time."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from ..solvers.space import Vector
from .field import Field


class Trajectory(Sequence[Any]):
    """Entry k is the value at `times[k]`, the end of step k: a Function, or a Constant's array.

    Functions are made when asked for, which all ranks must do together.
    """

    def __init__(self, field: Field, times: Vector, rows: Vector, name: str) -> None:
        self._field, self._name = field, name
        self.times = times.copy()
        self.array = field.replicated(rows) if field.is_uniform else rows.copy()
        """A row for each step: the values that this rank owns, or all those of a Constant."""

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, step: int) -> Any: ...
    @overload
    def __getitem__(self, step: slice) -> list[Any]: ...
    def __getitem__(self, step: int | slice) -> Any:
        if isinstance(step, slice):
            return [self[each] for each in range(len(self))[step]]
        if self._field.source is not self._field.function:
            return np.array(self.array[step])
        return self._field.snapshot(self._rows[step], self._name)

    @property
    def _rows(self) -> Vector:
        """A view of the owned values."""
        return self.array.reshape(len(self), self.array[0].size)[:, : self._field.size]
