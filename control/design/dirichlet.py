"""Dirichlet conditions whose value is a UFL expression."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from ..compiled.dirichlet import Condition
from ..errors import ModelError, refuse_if
from ..forms.jit import compile_with_options
from ..linear.matrices import Block, Matrix, Resources
from ..solvers.space import Mask, Vector, first_index
from ..unknowns.field import Field, Source, holds_point_values
from ..unknowns.layout import Layout, Variable
from ..unknowns.roles import Role
from ..unknowns.values import Interpolator, is_sequence

type Expr = ufl.core.expr.Expr
type Entries = tuple[np.ndarray, np.ndarray, Vector]
"""Of a sparse matrix: rows among the value's owned coefficients, global columns, and values."""

WHAT = "A Dirichlet value"


def dirichletbc(value: Any, dofs: Any, V: fem.FunctionSpace) -> "ExpressionCondition":
    """A Dirichlet condition for `bcs`, whose value is interpolated anew in each step and solve.

    Args:
        value: A UFL expression of x, the time, data and controls. It must be linear in the
            controls, plus any other terms, as in `u * profile + wall`.
        dofs: From `fem.locate_dofs_topological` or `fem.locate_dofs_geometrical`.
        V: The state's space, or a part of it from `sub`.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise ModelError(f"dirichletbc takes the state's space or a part of it, not {V!r:.80}.")
    try:
        expression = ufl.as_tensor(value) if is_sequence(value) else ufl.as_ufl(value)
    except ValueError:
        raise ModelError(f"{WHAT} must be a UFL expression, not {value!r:.80}.") from None
    given = np.asarray(dofs)
    is_valid = given.ndim == 1 or (given.ndim == 2 and len(given) == 2)
    is_valid &= not given.size or np.issubdtype(given.dtype, np.integer)
    refuse_if(
        V.mesh.comm,
        not is_valid,
        "dofs must come from fem.locate_dofs_topological or _geometrical.",
    )
    if given.ndim == 2:
        return ExpressionCondition(expression, given[0], V)
    block = V.dofmap.bs
    return ExpressionCondition(expression, np.add.outer(block * given, np.arange(block)).ravel(), V)


class ExpressionCondition(Condition):
    def __init__(self, expression: Expr, entries: np.ndarray, space: fem.FunctionSpace) -> None:
        """`entries` index the state's local coefficients."""
        if expression.ufl_shape != tuple(space.value_shape) and expression.ufl_shape:
            raise ModelError(
                f"{WHAT} has the shape {expression.ufl_shape}, not {tuple(space.value_shape)}."
            )
        if extract_type(expression, ufl.classes.GeometricFacetQuantity):
            raise ModelError(
                f"{WHAT} cannot hold a facet's normal or size, which a node does not have. Write "
                "it in terms of SpatialCoordinate."
            )
        self.expression, self._entries, self._space = expression, np.unique(entries), space
        own_space, places = space.collapse() if space.component() else (space, None)
        self._field = Field(fem.Function(own_space), space.mesh)
        local = len(self._field.function.x.array)
        self._places = np.arange(local) if places is None else np.ravel(places)
        """Where the value's coefficients lie in the state."""
        own = np.flatnonzero(np.isin(self._places, entries))
        message = "A Dirichlet condition lists dofs that its space does not have."
        refuse_if(space.mesh.comm, len(own) < len(self._entries), message)
        own = own[np.argsort(self._places[own])]
        pair = [self._places[own].astype(np.int32), own.astype(np.int32)]
        super().__init__(fem.dirichletbc(self._field.function, pair, space))
        self._interpolate = Interpolator(self._field, WHAT)
        self._zeros: dict[Source, Source] = {}
        self._compiled: dict[Expr, fem.Expression] = {}

    def with_expression(self, expression: Expr) -> "ExpressionCondition":
        return ExpressionCondition(expression, self._entries, self._space)

    def controls(self, layout: Layout) -> list[Variable]:
        advice = "Couple the functions in the equation, by Nitsche's method or a multiplier."
        layout.roles.refuse(self.expression, [Role.STATE, Role.PREVIOUS], WHAT, advice)
        for terminal in _terminals(self.expression):
            if not isinstance(terminal, fem.Function | fem.Constant):
                raise ModelError(f"{WHAT} holds {terminal}; it may read Functions and Constants.")
        expression = layout.roles.without_views(self.expression, WHAT)
        read = _terminals(expression)
        controls = [each for each in layout.controls if each.field.source in read]
        sources = {each.field.source for each in controls}
        self._slopes = {each: _slope(expression, each.field) for each in controls}
        nonlinear = [*extract_type(expression, ufl.classes.Condition), *self._slopes.values()]
        if any(sources & _terminals(part) for part in nonlinear):
            raise ModelError(
                f"{WHAT} must be linear in the controls. Make the value itself, or its amplitude, "
                "the control; or impose the condition in the equation, by Nitsche's method."
            )
        for source in sources - self._zeros.keys():
            self._zeros[source] = zero_like(source)
        self._offset = ufl.replace(expression, {each: self._zeros[each] for each in sources})
        return controls

    def values(self, state: Variable) -> Vector:
        self._field.write(self._interpolate(self.expression))
        return super().values(state)

    def data(self, layout: Layout, state: Variable) -> Vector:
        self._field.write(self._interpolate(self._offset))
        return super().values(state)

    def blocks(
        self, layout: Layout, state: Variable, imposed: Mask, resources: Resources
    ) -> Iterator[tuple[Variable, Block]]:
        rows = np.flatnonzero(imposed[self._places[: self._field.size]])
        for control in self.controls(layout):
            slope, matrices = self._slopes[control], {}
            entries_of = self._by_numbers if control.field.is_uniform else self._by_function
            for step, label in enumerate(layout.timeline.classes(_terminals(slope))):
                if label not in matrices:
                    layout.timeline.activate(step)
                    entries = entries_of(slope, control.field, rows)
                    matrices[label] = self._matrix(entries, state.field, control.field, resources)
                yield control, Block(state.slots[step], control.slots[step], matrices[label])

    def _by_numbers(self, slope: Expr, control: Field, rows: np.ndarray) -> Entries:
        own = (slice(None),) * len(self.expression.ufl_shape)
        places = np.ndindex(control.function.ufl_shape)
        columns = [self._interpolate(slope[*own, *at] if at else slope)[rows] for at in places]
        return rows, np.tile(np.arange(len(columns)), (len(rows), 1)), np.column_stack(columns)

    def _by_function(self, slope: Expr, control: Field, rows: np.ndarray) -> Entries:
        """Each row takes the last cell that has its node, as interpolation does."""
        space, mesh = self._field.space, self._field.space.mesh
        if space.ufl_element().is_mixed or not holds_point_values(space):
            raise ModelError(f"{WHAT} of a Function control needs Lagrange elements.")
        if slope not in self._compiled:
            expression = partial(
                fem.Expression, slope, space.element.interpolation_points, mesh.comm
            )
            self._compiled[slope] = compile_with_options(mesh.comm, expression)
        last = np.empty(len(self._places), dtype=int)
        last[space.dofmap.list.ravel()] = np.arange(space.dofmap.list.size)
        nodes, components = np.divmod(rows, space.dofmap.bs)
        cells, points = np.divmod(last[nodes], space.dofmap.list.shape[1])
        dofmap = control.space.dofmap
        width = dofmap.list.shape[1] * dofmap.bs
        values = self._compiled[slope].eval(mesh, cells.astype(np.int32))
        values = values.reshape(
            len(rows), space.dofmap.list.shape[1], int(np.prod(slope.ufl_shape)), width
        )
        values = values[np.arange(len(rows)), points, components if slope.ufl_shape else 0]
        owners = dofmap.index_map.local_to_global(dofmap.list[cells].ravel())
        columns = np.add.outer(dofmap.bs * owners, np.arange(dofmap.bs)).reshape(-1, width)
        return rows, columns, values

    def _matrix(
        self, entries: Entries, state: Field, control: Field, resources: Resources
    ) -> Matrix:
        rows, columns, values = entries
        refuse_if(state.comm, not np.isfinite(values).all(), f"{WHAT} is not finite.")
        rows = first_index(state.comm, state.size) + self._places[rows]
        rows, kept = np.broadcast_to(rows[:, np.newaxis], values.shape), values != 0
        mat = PETSc.Mat().createAIJ(((state.size, None), (control.size, None)), comm=state.comm)
        mat.setPreallocationCOO(*(index[kept].astype(PETSc.IntType) for index in (rows, columns)))
        mat.setValuesCOO(values[kept])
        return Matrix(mat, resources)


def value_of(bc: Any) -> Any:
    """What tells `Roles` which Functions and Constants a condition of either kind reads."""
    return bc.expression if isinstance(bc, ExpressionCondition) else bc


def holds_for(bc: Any, state: fem.Function) -> bool:
    """Whether a condition of either kind is in the state's space."""
    bc = bc.bc if isinstance(bc, Condition) else bc
    return isinstance(bc, fem.DirichletBC) and state.function_space._cpp_object.contains(
        bc.function_space
    )


def state_of(bc: fem.DirichletBC, states: list[fem.Function]) -> fem.Function | None:
    """The first state for which the condition holds."""
    return next((state for state in states if holds_for(bc, state)), None)


def _terminals(expression: Expr) -> set[Any]:
    kinds = ufl.Coefficient | ufl.Constant | ufl.Argument
    return {each for each in traverse_unique_terminals(expression) if isinstance(each, kinds)}


def _slope(expression: Expr, control: Field) -> Expr:
    """The derivative by a few numbers, or in the direction of a test function."""
    source = control.source
    if not control.is_uniform:
        return expand_derivatives(
            ufl.derivative(expression, source, ufl.TestFunction(control.space))
        )
    variable = ufl.variable(source)
    return expand_derivatives(ufl.diff(ufl.replace(expression, {source: variable}), variable))


def zero_like(source: Source) -> Source:
    if isinstance(source, fem.Constant):
        return fem.Constant(source.ufl_domain(), np.zeros(source.ufl_shape))
    return fem.Function(source.function_space, name=source.name)
