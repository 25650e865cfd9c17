"""What users write for a bound, a start or a datum, turned into the values of a field."""

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..errors import ModelError, together
from ..forms.jit import compile_with_options
from ..solvers.space import Vector
from .field import Field


class Interpolator:
    """Takes a number, a Function, a UFL expression, a callable of x, or one per component.

    `None` stands for `default`. Expressions are compiled once, and evaluated on each call.
    """

    def __init__(self, field: Field, what: str, default: float = np.nan) -> None:
        self.field, self.what, self._default = field, what, default
        self._compiled: dict[tuple[int, ufl.core.expr.Expr], fem.Expression] = {}
        self._targets: dict[int, fem.Function] = {}

    def __call__(self, value: Any) -> Vector:
        field = self.field
        if isinstance(value, fem.Function) and value.function_space == field.space:
            return value.x.array[: field.size].copy()
        if isinstance(value, fem.Constant):
            value = value.value
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if value is None or isinstance(value, Real):
            return self._on(field.space, value)[: field.size].copy()
        if isinstance(value, ufl.core.expr.Expr):
            if value.ufl_shape not in ((), field.function.ufl_shape):
                self._refuse(f"has the shape {value.ufl_shape}, not {field.function.ufl_shape}")
            if not field.space.num_sub_spaces and not field.is_uniform:
                return self._on(field.space, value)[: field.size].copy()
            indices = np.ndindex(field.function.ufl_shape)
            value = [value[index] if value.ufl_shape else value for index in indices]
        elif callable(value):
            return self._on(field.space, value)[: field.size].copy()
        if not is_sequence(value):
            self._refuse(f"must be a number, a Function or a UFL expression, not {value!r}")
        return self._by_component(list(np.ravel(value) if isinstance(value, np.ndarray) else value))

    def _by_component(self, values: list[Any]) -> Vector:
        field = self.field
        count = int(np.prod(field.function.ufl_shape))
        if len(values) != count:
            self._refuse(f"has {len(values)} entries, but there are {count} components")
        if field.is_uniform:
            return np.array([self._number(value) for value in values])[: field.size]
        if len(field.components) != count:
            self._refuse("cannot be given by component in this space: pass a Function in it")
        whole = np.empty_like(field.function.x.array)
        for value, (space, entries) in zip(values, field.components, strict=True):
            whole[entries] = self._on(space, value)
        return whole[: field.size]

    def _number(self, value: Any) -> float:
        if value is None or isinstance(value, Real):
            return self._default if value is None else float(value)
        if not _is_uniform(value):
            self._refuse("varies in space, but belongs to a Constant")
        constants = [t for t in traverse_unique_terminals(value) if isinstance(t, fem.Constant)]
        return float(value((), {constant: constant.value.tolist() for constant in constants}))

    def _on(self, space: fem.FunctionSpace, value: Any) -> Vector:
        """The local values of `value` in a space, ghosts included."""
        dofmap = space.dofmap
        if value is None or isinstance(value, Real) or _is_uniform(value):
            size = dofmap.index_map_bs * (dofmap.index_map.size_local + dofmap.index_map.num_ghosts)
            return np.full(size, self._number(value))
        if id(space) not in self._targets:
            self._targets[id(space)] = fem.Function(space)
        target = self._targets[id(space)]
        if isinstance(value, ufl.core.expr.Expr):
            if any(mesh != space.ufl_domain() for mesh in ufl.domain.extract_domains(value)):
                self._refuse("is written on another mesh than the function that it belongs to")
            if (id(space), value) not in self._compiled:
                points, comm = space.element.interpolation_points, space.mesh.comm
                expression = partial(fem.Expression, value, points, comm)
                self._compiled[id(space), value] = compile_with_options(comm, expression)
            value = self._compiled[id(space), value]
        with together(space.mesh.comm):
            target.interpolate(value)
        target.x.scatter_forward()
        return target.x.array

    def _refuse(self, cause: str) -> None:
        raise ModelError(f"{self.what} {cause}.")


def is_sequence(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def _is_uniform(value: object) -> bool:
    """Whether it is a UFL expression of numbers and Constants alone."""
    return isinstance(value, ufl.core.expr.Expr) and not any(
        isinstance(terminal, ufl.Coefficient | ufl.classes.GeometricQuantity)
        for terminal in traverse_unique_terminals(value)
    )
