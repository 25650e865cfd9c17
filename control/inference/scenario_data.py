"""Puts one scenario's data into the objects that the forms read."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..compiled.sensors import Sensors
from ..compiled.statement import Statement
from ..errors import ModelError, refuse_if
from ..unknowns.field import Field
from ..unknowns.roles import TIME_DEPENDENT, UNKNOWN, Role, is_among
from ..unknowns.values import Interpolator, is_sequence
from .scenarios import Scenarios, name_of
from .usage import may_read

type Setting = dict[Any, Any]
"""A value for each key, ready to be copied in."""


class ScenarioData:
    def __init__(self, scenarios: Scenarios, statement: Statement) -> None:
        self._scenarios, self._statement = scenarios, statement
        roles = statement.roles()
        for key, values in scenarios.data.items():
            if isinstance(key, fem.Function) and key.function_space.component():
                raise ModelError("Scenarios vary whole Functions, and not their parts from sub().")
            changing = [*UNKNOWN, *(() if key in statement.data else TIME_DEPENDENT)]
            roles.refuse(list(values), changing, "A scenario's value", "Pass a copy().")
            for owner in roles.read_by(key, [Role.STATE, Role.CONTROL, Role.TIME, Role.STEP_SIZE]):
                raise ModelError(f"Scenarios vary data, and not {owner}.")
            if isinstance(key, Sensors) and key not in statement.sensors:
                raise ModelError("The scenarios vary Sensors that are not among the problem's.")
            if not isinstance(key, Sensors) and not may_read(statement, key):
                raise ModelError(
                    f"The scenarios vary {name_of(key)}, which the problem never reads."
                )
        self._series = {
            key: value for key, value in statement.data.items() if key in scenarios.data
        }
        self.in_time = statement.data | {key: partial(self._at, key) for key in self._series}
        """The problem's `data`, where a series that scenarios vary follows the present one."""
        self._interpolators = {
            key: Interpolator(Field(key, statement.mesh), f"A scenario's value of {name_of(key)}")
            for key in scenarios.data
            if not isinstance(key, Sensors) and key not in self._series
        }

    def varies(self, source: object) -> bool:
        return is_among(source, self._scenarios.data)

    def present(self) -> Setting:
        """A solve overwrites `previous`, which may hold the initial state. So that is kept too."""
        return {key: self._read(key) for key in [*self._scenarios.data, *self._statement.previous]}

    def of(self, index: int) -> Setting:
        data = self._scenarios.data
        return self.present() | {key: self._converted(key, data[key], index) for key in data}

    @contextmanager
    def set_to(self, setting: Setting) -> Iterator[None]:
        before = self.present()
        self._write(setting)
        try:
            yield
        finally:
            self._write(before)

    def _converted(self, key: Any, values: Any, index: int) -> Any:
        value = values[index]
        if isinstance(key, Sensors) and np.shape(value) != np.shape(key.values):
            raise ModelError(
                f"In scenario {index} the sensors' values have the shape {np.shape(value)}, not "
                f"{np.shape(key.values)}."
            )
        if key not in self._interpolators:
            return value
        interpolate = self._interpolators[key]
        field = interpolate.field
        is_array = isinstance(value, np.ndarray) and value.ndim == 1 and not field.is_uniform
        if is_array and value.shape != key.ufl_shape:
            message = f"{interpolate.what} is an array, but not as long as its x.array."
            refuse_if(field.comm, len(value) not in (field.size, key.x.array.size), message)
            owned = value[: field.size]
        else:
            owned = interpolate(np.array(value, float) if _is_table(value, key) else value)
        message = f"In scenario {index}, {name_of(key)} holds NaN or infinity."
        refuse_if(field.comm, not np.isfinite(owned).all(), message)
        held = field.snapshot(owned, "scenario")
        return held.x.array.copy() if isinstance(held, fem.Function) else held

    def _read(self, key: Any) -> Any:
        if key in self._series:
            return self._series[key]
        if isinstance(key, Sensors):
            return key.values
        return (key.value if isinstance(key, fem.Constant) else key.x.array).copy()

    def _write(self, setting: Setting) -> None:
        for key, value in setting.items():
            if key in self._series:
                self._series[key] = value
            elif isinstance(key, Sensors):
                object.__setattr__(key, "values", value)
            else:
                (key.value if isinstance(key, fem.Constant) else key.x.array)[...] = value

    def _at(self, key: Any, time: float) -> Any:
        series, ends = self._series[key], np.asarray(self._statement.times)[1:]
        if callable(series) and not isinstance(series, ufl.core.expr.Expr):
            return series(time)
        if not is_sequence(series) or (key.ufl_shape and np.shape(series) == key.ufl_shape):
            return series
        if len(series) != len(ends):
            raise ModelError(
                f"A scenario's series for {name_of(key)} has {len(series)} entries, but there are "
                f"{len(ends)} steps."
            )
        return series[int(np.searchsorted(ends, time))]


def _is_table(value: Any, key: Any) -> bool:
    """Nested lists for a matrix."""
    return is_sequence(value) and len(key.ufl_shape) > 1
