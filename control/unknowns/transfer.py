"""Carries a solution over to another mesh, or to other time steps."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..errors import ModelError
from ..solvers.space import Vector
from .field import Field
from .layout import Variable
from .timeline import Timeline, TimeSteps
from .trajectory import Trajectory


def transfer(value: Any, variable: Variable, timeline: Timeline, x: Vector) -> None:
    """Write a result's Function, array or `Trajectory` into a variable's entries of x."""
    interpolate = _Interpolation(variable.field)
    if not isinstance(value, Trajectory):
        values = interpolate(value)
        for slot in variable.slots.values():
            x[slot] = values
        return
    ends = timeline.times[1:] if isinstance(timeline, TimeSteps) else value.times[-1:]
    positions = np.interp(ends, value.times, np.arange(len(value)))
    for slot, position in zip(variable.slots.values(), positions, strict=True):
        before, share = int(position), position % 1
        x[slot] = (1 - share) * interpolate(value._copy(before))
        if share:
            x[slot] += share * interpolate(value._copy(before + 1))


class _Interpolation:
    def __init__(self, field: Field) -> None:
        self._field, self._target = field, fem.Function(field.space)
        self._located: dict[object, Any] = {}

    def __call__(self, value: Any) -> Vector:
        field = self._field
        shape = value.ufl_shape if isinstance(value, fem.Function) else np.shape(value)
        if shape != field.function.ufl_shape or field.is_uniform != _is_uniform(value):
            raise ModelError("The result's states and controls are not of this problem's kinds.")
        if not isinstance(value, fem.Function):
            return np.ravel(value)[: field.size]
        source = Field(value, value.function_space.mesh)
        if field.is_uniform:
            return np.ravel(source.replicated(source.read()))[: field.size]
        if value.function_space == field.space:
            return source.read()
        self._interpolate(value, self._target)
        return self._target.x.array[: field.size].copy()

    def _interpolate(self, source: fem.Function, target: fem.Function) -> None:
        space = target.function_space
        if space.ufl_element().is_mixed or space.ufl_element().is_symmetric:
            for index in range(space.num_sub_spaces):
                collapsed, entries = space.sub(index).collapse()
                part = fem.Function(collapsed)
                self._interpolate(source.sub(index).collapse(), part)
                target.x.array[np.ravel(entries)] = part.x.array
            return
        source = as_function(source)
        mesh, coarse = space.mesh, source.function_space.mesh
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        key = space.ufl_element()
        if key not in self._located:
            # A curved boundary lies a little outside the coarser mesh.
            owned = np.arange(coarse.topology.index_map(coarse.topology.dim).size_local)
            sizes = coarse.h(coarse.topology.dim, owned.astype(np.int32))
            padding = 0.25 * max(mesh.comm.allgather(sizes.max(initial=0.0)))
            self._located[key] = fem.create_interpolation_data(
                space, source.function_space, cells, padding
            )
        target.interpolate_nonmatching(source, cells, self._located[key])
        target.x.scatter_forward()


def as_function(values: fem.Function) -> fem.Function:
    """Values at quadrature points define no function, so each cell takes their mean."""
    element = values.ufl_element()
    if not element.is_quadrature:
        return values
    values = values.collapse() if values.function_space.component() else values
    space, weights = values.function_space, element.custom_quadrature()[1]
    means = fem.Function(fem.functionspace(space.mesh, ("DG", 0, values.ufl_shape)))
    by_cell = values.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list]
    cells = means.function_space.dofmap.list[:, 0]
    means.x.array.reshape(-1, space.dofmap.bs)[cells] = weights @ by_cell / weights.sum()
    return means


def _is_uniform(value: Any) -> bool:
    return not isinstance(value, fem.Function) or value.function_space.ufl_element().is_real
