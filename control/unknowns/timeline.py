"""The steps of a problem, and the data that change from one to the next."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..errors import ModelError, refuse_if, together
from ..solvers.space import Vector
from .field import Field, Source
from .values import Interpolator, is_sequence


class Timeline:
    """The single step of a stationary problem, in which nothing changes."""

    def __init__(self) -> None:
        self.steps = range(1)
        self.durations = np.ones(1)

    def activate(self, step: int) -> None:
        """Set the user's time, step size and data to those of a step."""

    def refresh(self) -> None:
        """Read the user's data anew."""

    def classes(self, inputs: Iterable[object]) -> list[int]:
        """A label for each step. Steps with equal labels agree on all of `inputs`."""
        return [0] * len(self.steps)

    def tabulate(self, interpolate: Interpolator, value: Any) -> Vector:
        """The owned values that `value` gives a field, with a row for each step."""
        return interpolate(value)[np.newaxis]


class TimeSteps(Timeline):
    """Step k leads from times[k] to times[k + 1], and sees the data of times[k + 1]."""

    def __init__(
        self,
        times: Any,
        time: fem.Constant | None,
        step_size: fem.Constant,
        data: list[tuple[Field, Any]],
    ) -> None:
        self.times = _increasing(times)
        self.steps = range(len(self.times) - 1)
        self.durations, self._duration_classes = _durations(self.times)
        self._time, self.step_size = time, step_size
        self._data = [
            (Interpolator(field, f"The data for {describe(field.source)}"), value)
            for field, value in data
        ]
        self._tables: list[tuple[Source, Vector]] = []

    def activate(self, step: int) -> None:
        self.set_time(self.times[step + 1])
        self.step_size.value = self.durations[step]
        for source, table in self._tables:
            if isinstance(source, fem.Constant):
                source.value = table[step]
            else:
                source.x.array[:] = table[step]

    def set_time(self, time: float) -> None:
        if self._time is not None:
            self._time.value = time

    def refresh(self) -> None:
        self._tables = []
        for interpolate, value in self._data:
            field, table = interpolate.field, self.tabulate(interpolate, value)
            refuse_if(
                field.comm, not np.isfinite(table).all(), f"{interpolate.what} are not finite."
            )
            if isinstance(field.source, fem.Constant):
                table = field.replicated(table)
            else:
                table = np.array([_with_ghosts(field, row) for row in table])
            self._tables.append((field.source, table))

    def classes(self, inputs: Iterable[object]) -> list[int]:
        read = {id(item) for item in inputs}
        changing = [self._time, *(interpolate.field.source for interpolate, _ in self._data)]
        if any(id(source) in read for source in changing):
            return list(self.steps)
        return self._duration_classes if id(self.step_size) in read else super().classes(())

    def tabulate(self, interpolate: Interpolator, value: Any) -> Vector:
        """Also takes a callable of t, or a sequence with an entry for each step."""
        field, steps = interpolate.field, len(self.steps)
        by_step = is_sequence(value) and not _is_by_component(value, field)
        if by_step and len(value) != steps:
            raise ModelError(
                f"{interpolate.what} has {len(value)} entries, but the {steps + 1} times make "
                f"{steps} steps. Give one entry for the end of each step."
            )
        table = np.empty((steps, field.size))
        for step in self.steps:
            self.activate(step)
            entry = value[step] if by_step else value
            if callable(value) and not isinstance(value, ufl.core.expr.Expr):
                with together(field.comm):
                    entry = value(float(self.times[step + 1]))
            table[step] = interpolate(entry)
        return table


def describe(source: Source) -> str:
    return "a Constant" if isinstance(source, fem.Constant) else f"the Function {source.name!r}"


def _is_by_component(value: Any, field: Field) -> bool:
    """Whether a sequence holds one scalar for each component of a vector field."""
    shape = field.function.ufl_shape
    if isinstance(value, np.ndarray) or not shape:
        return bool(shape) and value.shape == shape
    scalars = not any(is_sequence(entry) or getattr(entry, "ufl_shape", ()) for entry in value)
    return scalars and len(value) == np.prod(shape)


def _with_ghosts(field: Field, values: Vector) -> Vector:
    field.write(values)
    return field.function.x.array.copy()


def _increasing(times: Any) -> Vector:
    try:
        times = np.array(times, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"times must be a sequence of numbers, not {times!r}.") from None
    if times.ndim != 1 or len(times) < 2:
        raise ModelError("times must list the initial time and the end of at least one step.")
    if not np.isfinite(times).all():
        raise ModelError("times must be finite.")
    if (backwards := np.flatnonzero(np.diff(times) <= 0)).size:
        k = backwards[0]
        raise ModelError(
            f"times must increase, but times[{k + 1}] = {times[k + 1]:g} "
            f"follows times[{k}] = {times[k]:g}."
        )
    return times


def _durations(times: Vector) -> tuple[Vector, list[int]]:
    """Step sizes that differ only by the round-off in the times become equal, to share matrices."""
    durations = np.diff(times)
    round_off = np.minimum(8 * np.spacing(np.abs(times).max()), 1e-9 * durations)
    classes = [0] * len(durations)
    leader = int(np.argmin(durations))
    for step in np.argsort(durations):
        if durations[step] - durations[leader] > round_off[step]:
            leader = int(step)
        classes[step] = leader
    return durations[classes], classes
