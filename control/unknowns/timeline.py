"""The steps of a problem, and the data that change from one to the next."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..errors import ModelError, refuse_if, together
from ..solvers.space import Vector
from .field import Field
from .roles import TIME_DEPENDENT, UNKNOWN, Role, Roles
from .trajectory import Trajectory
from .values import Interpolator, describe, is_sequence, on_all_ranks

BEGINNING = -1  # as a step: the initial time


class Timeline:
    """The single step of a stationary problem, in which nothing changes."""

    def __init__(self, roles: Roles) -> None:
        self.roles = roles
        self.steps = range(1)
        self.durations = np.ones(1)

    def activate(self, step: int) -> None:
        """Set the user's time, step size and data to those of a step."""

    def refresh(self) -> None:
        """Read the user's data anew."""

    def changed_data(self, step: int) -> Iterator[str]:
        """The data that no longer give what `refresh` read for the active step."""
        return iter(())

    def classes(self, inputs: Iterable[object]) -> list[int]:
        """A label for each step. Steps with equal labels agree on all of `inputs`."""
        return [0] * len(self.steps)

    def entry(self, interpolate: Interpolator, value: Any, step: int) -> Any:
        """What `value` stands for in the active step."""
        return value

    def row(self, interpolate: Interpolator, value: Any, step: int) -> Vector:
        """The owned values that `value` gives a field in the active step."""
        return interpolate(self.entry(interpolate, value, step))

    def tabulate(self, interpolate: Interpolator, value: Any) -> Vector:
        """A row for each step. Where they are all alike, it is a read-only view of one."""
        rows: list[Vector] = []
        for step in self.steps:
            self.activate(step)
            row = self.row(interpolate, value, step)
            rows.append(rows[0] if rows and np.array_equal(row, rows[0]) else row.copy())
        if all(row is rows[0] for row in rows):
            return np.broadcast_to(rows[0], (len(rows), len(rows[0])))
        return np.array(rows)


class _Datum:
    """A Constant, a Function or a part of one, with its values in each step."""

    def __init__(self, field: Field, value: Any, roles: Roles) -> None:
        self.source, self.value = field.source, value
        self._entries: Any = slice(None)
        if field.space.component():
            space, entries = field.space.collapse()
            field, self._entries = Field(fem.Function(space), space.mesh), np.ravel(entries)
        what = f"The data for {describe(self.source)}"
        advice = "Write that dependence in the forms, or use a copy() for the present values."
        check = partial(
            roles.refuse,
            among=UNKNOWN,
            what=f"An entry of data, for {describe(self.source)},",
            advice=advice,
        )
        self.interpolate = Interpolator(field, what, check=check)
        self.table: list[Vector] = []
        """With ghosts."""

    def local(self, entry: Any) -> Vector:
        field, owned = self.interpolate.field, self.interpolate(entry)
        if isinstance(self.source, fem.Constant):
            return field.replicated(owned)
        field.write(owned)
        return field.function.x.array.copy()

    def write(self, values: Vector) -> None:
        if isinstance(self.source, fem.Constant):
            self.source.value = values
        else:
            self.source.x.array[self._entries] = values


class TimeSteps(Timeline):
    """Step k leads from times[k] to times[k + 1], and sees the data of times[k + 1]."""

    def __init__(
        self,
        roles: Roles,
        times: Any,
        time: fem.Constant | None,
        step_size: fem.Constant,
        data: list[tuple[Field, Any]],
    ) -> None:
        self.roles, self.times = roles, _increasing(times)
        self.steps = range(len(self.times) - 1)
        self.durations, self._duration_classes = _durations(self.times)
        self._time, self.step_size = time, step_size
        roles.add(Role.TIME, [] if time is None else [time])
        roles.add(Role.STEP_SIZE, [step_size])
        roles.add(Role.DATUM, [field.source for field, _ in data])
        self._data = [_Datum(field, value, roles) for field, value in data]

    def activate(self, step: int) -> None:
        self._set_clock(step)
        for datum in self._data:
            datum.write(datum.table[step])

    def begin(self, readers: Any) -> None:
        """Set the initial time, and those data for it that `readers` read."""
        self._set_clock(BEGINNING)
        self._evaluate(self._read_by(readers), BEGINNING, {})

    def refresh(self) -> None:
        rows = []
        for step in self.steps:
            self._set_clock(step)
            rows.append(self._evaluate(self._data, step, {}))
        for datum in self._data:
            datum.table = [row[datum] for row in rows]
            is_finite = all(np.isfinite(row).all() for row in datum.table)
            interpolate = datum.interpolate
            refuse_if(interpolate.field.comm, not is_finite, f"{interpolate.what} are not finite.")

    def changed_data(self, step: int) -> Iterator[str]:
        for datum in self._data:
            interpolate, used = datum.interpolate, datum.table[step]
            if has_changed(interpolate.field.comm, used, partial(self._present, datum, step)):
                yield f"the data for {describe(datum.source)}"
            datum.write(used)

    def classes(self, inputs: Iterable[object]) -> list[int]:
        read = {owner.role for owner in self.roles.read_by(list(inputs), TIME_DEPENDENT)}
        if read - {Role.STEP_SIZE}:
            return list(self.steps)
        return self._duration_classes if read else super().classes(())

    def entry(self, interpolate: Interpolator, value: Any, step: int) -> Any:
        """Also takes a callable of t, or a sequence with an entry for each step."""
        field, steps = interpolate.field, len(self.steps)
        if callable(value) and not isinstance(value, ufl.core.expr.Expr):
            with together(field.comm):
                return value(float(self.times[step + 1]))
        if not is_sequence(value) or _is_by_component(value, field):
            return value
        if not on_all_ranks(field.comm, len(value) == steps):
            if interpolate.is_coefficients(value):
                return value
            raise ModelError(
                f"{interpolate.what} has {len(value)} entries, but the {steps + 1} times make "
                f"{steps} steps. Give one entry for the end of each step."
            )
        if step == BEGINNING:
            raise ModelError(
                f"{interpolate.what} have no entry for the initial time, and initial_state reads "
                "them. Give initial_state values of its own."
            )
        return value[step]

    def _set_clock(self, step: int) -> None:
        if self._time is not None:
            self._time.value[...] = self.times[step + 1]
        self.step_size.value[...] = self.durations[max(step, 0)]

    def _present(self, datum: _Datum, step: int) -> Vector:
        return datum.local(self.entry(datum.interpolate, datum.value, step))

    def _read_by(self, value: Any) -> list[_Datum]:
        read = [owner.source for owner in self.roles.read_by(value, [Role.DATUM])]
        return [datum for datum in self._data if any(datum.source is each for each in read)]

    def _evaluate(
        self, data: list[_Datum], step: int, done: dict[_Datum, Vector], *waiting: _Datum
    ) -> dict[_Datum, Vector]:
        """Set each datum after those that it reads."""
        for datum in data:
            if datum in waiting:
                raise ModelError(
                    f"{datum.interpolate.what} read their own values, directly or through other "
                    "data. Keep what is given in a Function or Constant of its own."
                )
            if datum not in done:
                entry = self.entry(datum.interpolate, datum.value, step)
                # A callable may fill the datum itself, and return it.
                if entry is not datum.source:
                    self._evaluate(self._read_by(entry), step, done, *waiting, datum)
                done[datum] = datum.local(entry)
                datum.write(done[datum])
        return done


def has_changed(comm: MPI.Comm, used: Vector, evaluate: Callable[[], Vector]) -> bool:
    """Whether an input now gives other values. One that draws random numbers is let be."""
    present = evaluate()
    if on_all_ranks(comm, np.array_equal(present, used)):
        return False
    return on_all_ranks(comm, np.array_equal(present, evaluate(), equal_nan=True))


def _is_by_component(value: Any, field: Field) -> bool:
    """Whether a sequence holds one scalar for each component of a vector or tensor field."""
    shape: tuple[int, ...] = field.function.ufl_shape
    if not shape or isinstance(value, Trajectory):
        return False
    if isinstance(value, np.ndarray):
        return on_all_ranks(field.comm, value.shape == shape)
    if any(isinstance(entry, np.ndarray) and entry.ndim for entry in value) and len(shape) == 1:
        return False
    return on_all_ranks(field.comm, _shape(value) in (shape, (np.prod(shape),)))


def _shape(value: Any) -> tuple[int, ...]:
    if is_sequence(value):
        return (len(value), *(_shape(value[0]) if len(value) else ()))
    return getattr(value, "ufl_shape", ())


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
