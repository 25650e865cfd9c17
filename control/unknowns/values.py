"""What users write for a bound, a start or a datum, turned into the values of a field."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..errors import ModelError, together
from ..forms.jit import compile_with_options
from ..solvers.space import Vector
from .field import Field, holds_point_values, value_indices


class Interpolator:
    """Takes a number, a Function, a UFL expression, a callable of x, one of those for each
    component, or an array of the field's coefficients.

    `None` stands for `default`. Expressions are compiled once, and evaluated on each call.
    `check` sees each value first, and may refuse it.
    """

    def __init__(
        self,
        field: Field,
        what: str,
        default: float = np.nan,
        check: Callable[[Any], None] = lambda _: None,
    ) -> None:
        self.field, self.what, self._default, self._check = field, what, default, check
        self._compiled: dict[tuple[int, ufl.core.expr.Expr], fem.Expression] = {}
        self._targets: dict[int, fem.Function] = {}

    def __call__(self, value: Any) -> Vector:
        self._check(value)
        field, shape = self.field, self.field.function.ufl_shape
        if isinstance(value, fem.Function) and value.function_space == field.space:
            return value.x.array[: field.size].astype(float)
        if self.is_coefficients(value):
            return value[: field.size].astype(float)
        if isinstance(value, fem.Constant):
            value = value.value
        if isinstance(value, np.ndarray) and on_all_ranks(field.comm, value.size == 1):
            value = value.item()
        if isinstance(value, ufl.core.expr.Expr):
            if value.ufl_shape not in ((), shape):
                self._refuse(f"has the shape {value.ufl_shape}, not {shape}")
            value = [value[index] if value.ufl_shape else value for index in np.ndindex(shape)]
        elif callable(value):
            return self._from_callable(value)
        elif value is None or isinstance(value, Real):
            if field.is_uniform or holds_point_values(field.space):
                return np.full(field.size, self._number(value))
            value = [value] * int(np.prod(shape))
        if not is_sequence(value):
            self._refuse(f"must be a number, a Function or a UFL expression, not {value!r:.80}")
        return self._by_component(flattened(value))

    def is_coefficients(self, value: Any) -> bool:
        """Whether it is an array of the owned values, or of those and the ghosts. Collective."""
        field = self.field
        if not isinstance(value, np.ndarray) or value.ndim != 1 or value.dtype == object:
            return False
        if on_all_ranks(field.comm, len(value) == np.prod(field.function.ufl_shape)):
            return False
        return on_all_ranks(field.comm, len(value) in (field.size, len(field.function.x.array)))

    def _by_component(self, values: list[Any]) -> Vector:
        field = self.field
        count = int(np.prod(field.function.ufl_shape))
        if not on_all_ranks(field.comm, len(values) == count):
            self._refuse(
                f"has {len(values)} entries, but there are {count} components, and this rank "
                f"owns {field.size} coefficients"
            )
        whole = np.empty(count if field.is_uniform else len(field.function.x.array))
        for index, path in enumerate(field.paths):
            own = [values[flat] for flat in value_indices(field.space, path)]
            if field.is_uniform:
                whole[index] = self._number(own[0])
            else:
                space, entries = field.components[index]
                whole[entries] = self._on(space, self._joined(own, space))
        return whole[: field.size]

    def _joined(self, values: list[Any], space: fem.FunctionSpace) -> Any:
        """One value for an element such as Raviart-Thomas, whose components cannot be parted."""
        values = [self._number(value) if _is_uniform(value) else value for value in values]
        if len(values) == 1 or (all(map(_fits_any_basis, values)) and len(set(values)) == 1):
            return values[0]
        if all(isinstance(value, Real) for value in values):
            return lambda x: np.outer(np.array(values, dtype=float), np.ones(x.shape[1]))
        if not all(isinstance(value, Real | ufl.core.expr.Expr) for value in values):
            self._refuse("cannot be given by component in this space: pass a Function in it")
        entries = np.empty(len(values), dtype=object)
        for index, value in enumerate(values):
            entries[index] = value
        return ufl.as_tensor(entries.reshape(space.value_shape).tolist())

    def _from_callable(self, function: Callable[[Vector], Any]) -> Vector:
        field = self.field
        if not field.space.ufl_element().is_mixed:
            return self._on(field.space, function)[: field.size].copy()
        whole = np.empty_like(field.function.x.array)
        for path, (space, entries) in zip(field.paths, field.components, strict=True):
            rows = value_indices(field.space, path)
            whole[entries] = self._on(space, partial(_rows_of, function, rows))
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
        if value is None or isinstance(value, Real):
            number = self._number(value)
            if holds_point_values(space) or _fits_any_basis(number):
                size = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
                return np.full(dofmap.index_map_bs * size, number)
            return number * self._on(space, lambda x: np.ones(x.shape[1]))
        if id(space) not in self._targets:
            self._targets[id(space)] = fem.Function(space)
        target = self._targets[id(space)]
        if isinstance(value, ufl.core.expr.Expr):
            value = self._expression(space, value)
        elif not callable(value):
            self._refuse(f"must be a number, a Function or a UFL expression, not {value!r:.80}")
        with together(space.mesh.comm):
            target.interpolate(value)
        target.x.scatter_forward()
        return target.x.array

    def _expression(self, space: fem.FunctionSpace, value: ufl.core.expr.Expr) -> fem.Expression:
        if any(mesh != space.ufl_domain() for mesh in ufl.domain.extract_domains(value)):
            self._refuse("is written on another mesh than the function that it belongs to")
        for terminal in traverse_unique_terminals(value):
            require_double(terminal, self.what)
        if (id(space), value) not in self._compiled:
            points, comm = space.element.interpolation_points, space.mesh.comm
            expression = partial(fem.Expression, value, points, comm)
            self._compiled[id(space), value] = compile_with_options(comm, expression)
        return self._compiled[id(space), value]

    def _refuse(self, cause: str) -> None:
        raise ModelError(f"{self.what} {cause}.")


def require_double(source: object, what: str) -> None:
    if isinstance(source, fem.Function | fem.Constant) and source.dtype != np.float64:
        cure = (
            "fem.Constant(mesh, np.float64(value))"
            if isinstance(source, fem.Constant)
            else "fem.Function(V), on a mesh with float64 coordinates"
        )
        raise ModelError(
            f"{what} reads {describe(source)} that holds {source.dtype}; it must be real "
            f"float64. Use {cure}."
        )


def describe(source: fem.Function | fem.Constant) -> str:
    return "a Constant" if isinstance(source, fem.Constant) else f"the Function {source.name!r}"


def is_sequence(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def flattened(value: Any) -> list[Any]:
    """The scalar entries of nested sequences and tensors, row by row."""
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape:
        return [value[index] for index in np.ndindex(value.ufl_shape)]
    return [leaf for entry in value for leaf in flattened(entry)] if is_sequence(value) else [value]


def on_all_ranks(comm: MPI.Comm, condition: object) -> bool:
    return not comm.allreduce(int(not condition))


def _fits_any_basis(value: Any) -> bool:
    """Whether the coefficients of this constant are itself: 0, infinity, or None for that."""
    return value is None or (isinstance(value, Real) and (value == 0 or not math.isfinite(value)))


def _rows_of(function: Callable[[Vector], Any], rows: list[int], x: Vector) -> Vector:
    return np.asarray(function(x), dtype=float)[rows]


def _is_uniform(value: object) -> bool:
    """Whether it is a UFL expression of numbers and Constants alone."""
    return isinstance(value, ufl.core.expr.Expr) and not any(
        isinstance(terminal, ufl.Coefficient | ufl.classes.GeometricQuantity)
        for terminal in traverse_unique_terminals(value)
    )
