"""A result's fields, as named series of functions that can be shown."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ..compiled.checks import listed
from ..solvers.space import Vector
from ..unknowns.field import Field
from ..unknowns.trajectory import Trajectory
from .outcome import Outcome

VTK_SHAPES = ((), (1,), (2,), (3,), (2, 2), (3, 3))


@dataclass(frozen=True)
class Numbers:
    """A Constant's components, with a row for each time."""

    name: str
    times: Vector | None
    values: Vector


class Series:
    """One field, or one part of a mixed field, in a Lagrange space."""

    def __init__(self, name: str, value: fem.Function | Trajectory, part: tuple[int, ...]) -> None:
        self.name, self._value, self._part = name, value, part
        self.times = value.times if isinstance(value, Trajectory) else None
        source = self._source(0)
        element, mesh = source.function_space.ufl_element(), source.function_space.mesh
        is_nodal = source.function_space.element.interpolation_ident
        if not (is_nodal and element.element_family == basix.ElementFamily.P):
            space = fem.functionspace(mesh, ("DG", element.embedded_superdegree, source.ufl_shape))
        else:
            space = source.function_space.collapse()[0] if part else source.function_space
        self._shown = fem.Function(space, name=name)

    def at(self, step: int) -> fem.Function:
        """The same Function each time, with the values of a step."""
        self._shown.interpolate(self._source(step))
        self._shown.x.scatter_forward()
        return self._shown

    def _source(self, step: int) -> fem.Function:
        function = self._value[step] if isinstance(self._value, Trajectory) else self._value
        for index in self._part:
            function = function.sub(index)
        return function


def series_of(result: Outcome) -> Iterator[Series | Numbers]:
    for kind in ("state", "control", "adjoint"):
        values = getattr(result, kind)
        for index, value in enumerate(listed(values)):
            yield from _split(f"{kind}{index}" if isinstance(values, list) else kind, value)


def _split(name: str, value: Any) -> Iterator[Series | Numbers]:
    times = value.times if isinstance(value, Trajectory) else None
    first = value if times is None else value[0]
    element = first.function_space.ufl_element() if isinstance(first, fem.Function) else None
    if element is None or element.is_real:
        if isinstance(value, fem.Function):
            field = Field(value, value.function_space.mesh)
            value = field.replicated(field.read())
        rows = np.reshape(value, (1, -1)) if times is None else value.array.reshape(len(times), -1)
        yield Numbers(name, times, rows)
    elif not element.is_quadrature:  # values at quadrature points define no function to show
        for part in _parts(element):
            yield Series("_".join([name, *map(str, part)]), value, part)


def _parts(element: Any) -> Iterator[tuple[int, ...]]:
    is_for_vtk = element.reference_value_shape in VTK_SHAPES and not element.is_symmetric
    if not element.is_mixed and (is_for_vtk or not element.sub_elements):
        yield ()
        return
    for index, sub_element in enumerate(element.sub_elements):
        yield from ((index, *rest) for rest in _parts(sub_element))
