"""What must stay in place while a shape moves.

Tagged regions, sensors and the nodal values of data move with the mesh. So the nodes of each are
held still, unless its values are constant there. Otherwise it is refused.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from ..compiled.dirichlet import Condition
from ..compiled.observation import coordinates
from ..compiled.problem import CompiledProblem
from ..compiled.statement import Statement
from ..errors import ModelError, refuse_if
from ..solvers.space import Mask, Vector
from ..unknowns.field import Field, holds_point_values
from ..unknowns.points import PointSet
from ..unknowns.roles import UNKNOWN, Role
from ..unknowns.values import describe
from .dirichlet import ExpressionCondition, state_of
from .entities import dofs_on, exterior_facets, facets_of_cells, marked, summed
from .shape import Shape

SAME_VALUE = 1e-12  # by which the interpolated values of a constant may differ, relatively
MOVING_VALUE = (
    "A Dirichlet value varies along the Shape's facets, and would move with them. Write the "
    "state as y + g(x) in the forms, with y = 0 there."
)


class FixedNodes:
    def __init__(self, shape: Shape, statement: Statement) -> None:
        self._mesh, self._statement, self._moving = shape.domain, statement, shape._moving
        self._space, self._dimension = shape.displacement.function_space, shape.domain.topology.dim
        self._roles = statement.roles()
        self._roles.add(
            Role.DATUM, [each for each in statement.data if isinstance(each, fem.Function)]
        )
        self._nodes_of_cells = self._space.dofmap.list
        self._facets_of_cells = facets_of_cells(self._mesh)
        self._exterior = exterior_facets(self._mesh)
        integrals = [integral for form in statement.forms for integral in form.integrals()]

        borders = [self._exterior, *(self._border(integral) for integral in integrals)]
        self._fixed = np.any(borders, axis=0) & ~self._moving
        self._moving_nodes = dofs_on(self._space, self._dimension - 1, self._moving)
        self.held = dofs_on(self._space, self._dimension - 1, self._fixed)
        """The nodes of the displacement that stay at zero."""
        self._may_jump = self.held | self._moving_nodes
        self._moving_data: list[tuple[fem.Function, Mask]] = []

        for integral in integrals:
            if integral.integral_type() == "vertex":
                self.held |= dofs_on(self._space, 0, self._entities(integral)) & ~self._moving_nodes
            for function, cells in self._data_in(integral):
                if not self._hold(cells):
                    self._moving_data.append((function, cells))
        for sensors in statement.sensors:
            points = coordinates(sensors.points, self._dimension)
            if not self._hold(self._cell_mask(PointSet(self._mesh, points).cells)):
                raise ModelError("A sensor lies in a cell at the Shape's facets, and would move.")
        self._moving_conditions: list[tuple[fem.DirichletBC, Field, Mask]] = []
        for bc in statement.bcs:
            self._hold_condition(bc if isinstance(bc, Condition) else Condition(bc))
        if not self._anywhere(self._moving_nodes & ~self.held):
            raise ModelError("The Shape cannot move: each of its nodes is on a fixed facet too.")

    def check(self, compiled: CompiledProblem) -> None:
        """Refuse the present values that would move with the mesh."""
        for function, cells in self._moving_data:
            if self._roles.read_by(function, [Role.DATUM]) or not self._is_piecewise_constant(
                function, cells
            ):
                raise ModelError(
                    f"The values of {describe(function)} would move with the Shape. Write a UFL "
                    "expression of SpatialCoordinate, or use it only in a dx(tag) away from the "
                    "Shape's facets."
                )
        for bc, field, on_moving in self._moving_conditions:
            values = np.zeros_like(field.function.x.array)
            bc.set(values)
            values[~on_moving] = np.nan
            varies = [_varies_in_cells(space, values[at]).any() for space, at in field.components]
            refuse_if(self._mesh.comm, any(varies), MOVING_VALUE)
        for bound in compiled.bounds:
            if (field := bound.variable.field).space is not self._space:
                _require_uniform(
                    field, np.vstack(bound.evaluate(compiled.layout)), f"The {bound.name}"
                )
        for previous in compiled.layout.previous:
            if 0 not in previous.slots and previous.initial is not None:
                _require_uniform(previous.field, previous.initial, "The initial state")

    def _hold(self, cells: Mask) -> bool:
        """Hold their nodes, unless some lie on the shape. Returns whether it did."""
        nodes = marked(self._space.dofmap.index_map, self._nodes_of_cells[cells])
        if self._anywhere(nodes & self._moving_nodes & ~self.held):
            return False
        self.held |= nodes
        return True

    def _hold_condition(self, condition: Condition) -> None:
        """Hold its nodes inside the domain, and note those on the moving facets for `check`."""
        statement, bc, facet = self._statement, condition.bc, self._dimension - 1
        if (state := state_of(bc, statement.states)) is None or state.ufl_element().is_real:
            return
        field = Field(state, self._mesh)
        listed, on_moving = np.zeros((2, len(state.x.array)), dtype=bool)
        listed[bc.dof_indices()[0]] = True
        for space, entries in field.components:
            inside = listed[entries] & ~dofs_on(space, facet, self._fixed | self._moving)
            if not self._hold(inside[space.dofmap.list].any(axis=1)):
                raise ModelError("A Dirichlet condition inside a cell at the Shape would move.")
            on_moving[entries] = listed[entries] & dofs_on(space, facet, self._moving)
        if not self._anywhere(on_moving):
            return
        if isinstance(condition, ExpressionCondition):
            expression = condition.expression
            if extract_type(expression, ufl.classes.GeometricQuantity) or self._data_of(expression):
                raise ModelError(MOVING_VALUE)
        elif self._roles.read_by(bc, [Role.DATUM]):
            raise ModelError(MOVING_VALUE)
        elif not self._roles.read_by(bc, [Role.CONTROL]):
            self._moving_conditions.append((bc, field, on_moving))

    def _data_of(self, expression: ufl.core.expr.Expr) -> list[fem.Function]:
        return [
            function
            for function in extract_coefficients(expression)
            if not function.ufl_element().is_real and not self._roles.read_by(function, UNKNOWN)
        ]

    def _entities(self, integral: ufl.Integral) -> Mask:
        """The cells, facets or vertices over which it runs."""
        kind, tags = integral.integral_type(), integral.subdomain_data()
        dimension = {"cell": self._dimension, "vertex": 0}.get(kind, self._dimension - 1)
        index_map = self._mesh.topology.index_map(dimension)
        if integral.subdomain_id() == "everywhere":
            entities = np.ones(index_map.size_local + index_map.num_ghosts, dtype=bool)
        elif isinstance(tags, MeshTags):
            entities = marked(
                index_map, tags.indices[np.isin(tags.values, integral.subdomain_id())]
            )
        else:
            raise ModelError("With a Shape, the subdomain_data of a measure must be MeshTags.")
        if kind.endswith("facet"):
            entities &= self._exterior == (kind == "exterior_facet")
        return entities

    def _border(self, integral: ufl.Integral) -> Mask:
        """The facets that say where a tagged integral runs."""
        if integral.subdomain_id() == "everywhere" or integral.integral_type() == "vertex":
            return self._exterior
        entities, topology = self._entities(integral), self._mesh.topology
        if integral.integral_type() != "cell":
            return entities
        owned = np.flatnonzero(entities[: topology.index_map(self._dimension).size_local])
        return summed(topology.index_map(self._dimension - 1), self._facets_of_cells[owned]) == 1

    def _data_in(self, integral: ufl.Integral) -> Iterator[tuple[fem.Function, Mask]]:
        """Each data Function, and the cells whose motion would change what is read of it."""
        integrand, entities = expand_derivatives(integral.integrand()), self._entities(integral)
        derived = {
            gradient.ufl_operands[0] for gradient in extract_type(integrand, ufl.classes.Grad)
        }
        for function in self._data_of(integrand):
            if integral.integral_type() == "cell":
                yield function, entities
            elif integral.integral_type() == "vertex":
                nodes = dofs_on(self._space, 0, entities)
                yield function, nodes[self._nodes_of_cells].any(axis=1)
            else:
                facets = entities if function in derived else entities & ~self._fixed
                yield function, facets[self._facets_of_cells].any(axis=1)

    def _is_piecewise_constant(self, function: fem.Function, cells: Mask) -> bool:
        """Whether it is constant on these cells, but for jumps at fixed or moving facets."""
        nodes, index_map = self._nodes_of_cells[cells], self._space.dofmap.index_map
        counts, varies = np.maximum(summed(index_map, nodes), 1), False
        for space, entries in Field(function, self._mesh).components:
            values = function.x.array[entries]
            first_values = values[space.dofmap.list[cells, :1]]
            means = summed(index_map, nodes, first_values) / counts
            jumps = (
                ~np.isclose(means[nodes], first_values, rtol=SAME_VALUE, atol=0)
                & ~self._may_jump[nodes]
            )
            varies |= bool(_varies_in_cells(space, values)[cells].any() or jumps.any())
        return not self._mesh.comm.allreduce(varies, MPI.LOR)

    def _cell_mask(self, cells: np.ndarray) -> Mask:
        return marked(self._mesh.topology.index_map(self._dimension), cells)

    def _anywhere(self, mask: Mask) -> bool:
        return bool(self._mesh.comm.allreduce(bool(mask.any()), MPI.LOR))


def _varies_in_cells(space: fem.FunctionSpace, values: Vector) -> Mask:
    """NaN does not count. Coefficients that are not values at points must be zero."""
    by_cell = values[space.dofmap.list]
    low, high = np.fmin.reduce(by_cell, axis=1), np.fmax.reduce(by_cell, axis=1)
    size = np.fmax(abs(low), abs(high))
    return high - low > SAME_VALUE * size if holds_point_values(space) else size > 0


def _require_uniform(field: Field, rows: Vector, what: str) -> None:
    for _, entries in field.components if not field.is_uniform else ():
        values = np.atleast_2d(rows)[:, entries[entries < field.size]]
        low = np.min(field.comm.allgather(values.min(axis=1, initial=np.inf)), axis=0)
        high = np.max(field.comm.allgather(values.max(axis=1, initial=-np.inf)), axis=0)
        if not np.allclose(low, high, rtol=SAME_VALUE, atol=0):
            raise ModelError(f"{what} must not vary in space, or it would move with the Shape.")
