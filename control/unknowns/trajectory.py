"""A state, control or adjoint over time."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from ..solvers.space import Vector
from .field import Field


@dataclass
class _Entry:
    """A step's Function or array that the user has been given, and may write to."""

    step: int
    given: weakref.ref[Any]
    values: Vector
    checksum: int


class Trajectory(Sequence[Any]):
    """Entry k is the value at `times[k]`, the end of step k: a Function, or a Constant's array.

    Functions are made when asked for, which all ranks must do together. What is written into an
    entry goes into the trajectory. A later change of the trajectory leaves the entry as it is.
    """

    def __init__(self, field: Field, times: Vector, rows: Vector, name: str) -> None:
        self._field, self._name = field, name
        self.times = times.copy()
        self._array = np.array(field.replicated(rows) if field.is_uniform else rows, order="C")
        self._entries: list[_Entry] = []
        self._latest: dict[int, Any] = {}

    @property
    def array(self) -> Vector:
        """A row for each step: the values that this rank owns, or all those of a Constant."""
        self._take_writes(self._entries)
        return self._array

    @array.setter
    def array(self, values: Vector) -> None:
        self.array[...] = values

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, step: int) -> Any: ...
    @overload
    def __getitem__(self, step: slice) -> list[Any]: ...
    def __getitem__(self, step: int | slice) -> Any:
        if isinstance(step, slice):
            return [self[each] for each in range(len(self))[step]]
        step = range(len(self))[step]
        value, latest = self._copy(step), self._latest.get(step)
        if latest is not None:
            is_current = np.array_equal(_values(latest), _values(value))
            is_function = not isinstance(value, np.ndarray)
            if all(self._field.comm.allgather(is_current)) if is_function else is_current:
                return latest
        self._latest[step] = value
        del latest
        self._entries = [each for each in self._entries if each.step != step or _is_alive(each)]
        self._entries.append(_Entry(step, weakref.ref(value), _values(value), _checksum(value)))
        return value

    def _copy(self, step: int) -> Any:
        """A step's value that is not watched for writes."""
        step = range(len(self))[step]
        self._take_writes([each for each in self._entries if each.step == step])
        if self._field.source is not self._field.function:
            return np.array(self._array[step])
        return self._field.snapshot(self._array[step].ravel()[: self._field.size], self._name)

    @property
    def _rows(self) -> Vector:
        """A view of the owned values."""
        return self.array.reshape(len(self), self._array[0].size)[:, : self._field.size]

    def _take_writes(self, entries: list[_Entry]) -> None:
        for entry in entries:
            if (checksum := _checksum(entry.values)) != entry.checksum:
                row = self._array[entry.step, ...].reshape(-1)
                row[: len(entry.values)], entry.checksum = entry.values[: len(row)], checksum


def _values(value: Any) -> Vector:
    return value.reshape(-1) if isinstance(value, np.ndarray) else value.x.array


def _checksum(value: Any) -> int:
    return hash(_values(value).tobytes())


def _is_alive(entry: _Entry) -> bool:
    return entry.given() is not None
