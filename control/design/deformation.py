"""A `Shape` becomes a normal traction on its facets, which deforms the mesh as an elastic body.

The displacement is one more state, and all forms are pulled back through it. So the mesh stays
fixed, and derivatives of any order are exact.
"""

import math
from dataclasses import replace
from functools import partial

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

from ..compiled.layer import Layer, Opener, Solution
from ..compiled.statement import Statement
from ..compiled.unknowns import Unknowns
from ..errors import ModelError
from ..forms.assembly import compile_form, global_value
from ..linear.matrices import Resources
from ..unknowns.points import bounding_box
from ..unknowns.roles import index_of
from .entities import exterior_facets
from .fixed_nodes import FixedNodes
from .moved import MovedMesh
from .penalty_rounds import PenaltyRounds
from .pullback import deformation_gradient, pull_back
from .shape import Shape


class ShapeLayer(Layer):
    needs_solved_start = wraps_last = True
    allows_continuation = False  # its own penalty keeps the cells from degenerating

    @staticmethod
    def applies_to(statement: Statement) -> bool:
        return any(isinstance(control, Shape) for control in statement.controls)

    def __init__(self, statement: Statement) -> None:
        shape, *others = (control for control in statement.controls if isinstance(control, Shape))
        if others:
            raise ModelError("Give one Shape, with all the facets that may move.")
        if any(state.function_space.mesh is not shape.domain for state in statement.states):
            raise ModelError("The Shape must be on the mesh of the states.")
        self._shape, self._mesh = shape, shape.domain
        displacement, traction = shape.displacement, shape._traction
        bounds = statement.bounds[index_of(shape, statement.controls)]
        self._fixed_nodes = FixedNodes(shape, statement)
        statement = statement.with_forms(partial(pull_back, displacement=displacement))

        self._measures = self._moving_measures()
        self._weight, self._spring, self._per_volume, self._per_area = (
            fem.Constant(self._mesh, 0.0) for _ in range(4)
        )
        held = np.flatnonzero(self._fixed_nodes.held).astype(np.int32)
        zero = np.zeros(self._mesh.geometry.dim)
        statement = statement.with_state(displacement, self._extension())
        statement = statement.with_control_replaced(shape, (traction, None))
        squares = self._over_facets(self._per_area * ufl.inner(traction, traction))
        penalty = self._weight * (self._per_volume * _distortion(displacement) + squares)
        self._penalty = compile_form(self._mesh.comm, penalty)
        self._area = compile_form(self._mesh.comm, self._over_facets(ufl.as_ufl(1.0)))
        cost = "terminal_cost" if statement.is_transient else "objective"
        self.statement = replace(
            statement,
            bcs=[*statement.bcs, fem.dirichletbc(zero, held, displacement.function_space)],
            state_bounds=[*statement.state_bounds[:-1], bounds],
            static=[*statement.static, traction] if statement.is_transient else [],
            **{cost: penalty + (getattr(statement, cost) or 0)},
        )

    def load(self, unknowns: Unknowns) -> None:
        self._fixed_nodes.check(unknowns.compiled)
        lower, upper = bounding_box(self._mesh)
        self._spring.value = 1 / np.sum((upper - lower) ** 2)
        area, directions = global_value(self._area), self._mesh.topology.dim - 1
        radius = (area / (2 * math.pi * directions)) ** (1 / directions)
        self._per_area.value, self._per_volume.value = 1 / area, 1 / (area * radius)

    def wrap(self, open_inner: Opener, resources: Resources) -> PenaltyRounds:
        mesh, shape = self._mesh, self._shape
        owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
        # The facets' size, over the radius of a circle or a sphere that they would cover.
        facets, directions = mesh.comm.allreduce(shape._moving[:owned].sum()), mesh.topology.dim - 1
        spacing = (2 * math.pi * directions / facets) ** (1 / directions)
        resolution = spacing ** (shape.displacement.ufl_element().degree + 1)
        traction = index_of(shape._traction, self.statement.controls)
        return PenaltyRounds(open_inner, resources, self._weight, resolution, traction)

    def added_cost(self) -> float:
        return global_value(self._penalty)

    def report(self, solution: Solution) -> None:
        shape, moved = self._shape, MovedMesh(self._shape.displacement)
        for fields in (solution.values, solution.adjoints, solution.state_multipliers):
            fields.update({key: moved.carry(value) for key, value in fields.items()})
        solution.values[shape] = moved.carry(shape.displacement)
        solution.extras["mesh_quality"] = shape.quality

    def _extension(self) -> ufl.Form:
        """Elasticity, with a weak spring to the start, since no node need be fixed."""
        displacement, traction = self._shape.displacement, self._shape._traction
        test, normal = ufl.TestFunction(displacement.function_space), ufl.FacetNormal(self._mesh)
        strain = ufl.inner(ufl.sym(ufl.grad(displacement)), ufl.sym(ufl.grad(test)))
        load = ufl.dot(traction, normal) if traction.ufl_shape else traction
        elastic = (strain + self._spring * ufl.dot(displacement, test)) * ufl.dx(self._mesh)
        return elastic - self._over_facets(load * ufl.dot(normal, test))

    def _moving_measures(self) -> list[ufl.Measure]:
        mesh, moving = self._mesh, self._shape._moving
        exterior, measures = exterior_facets(mesh), []
        for measure, facets in ((ufl.ds, moving & exterior), (ufl.dS, moving & ~exterior)):
            if mesh.comm.allreduce(int(facets.any())):
                indices = np.flatnonzero(facets).astype(np.int32)
                tags = meshtags(mesh, mesh.topology.dim - 1, indices, 1)
                measures.append(measure(1, domain=mesh, subdomain_data=tags))
        return measures

    def _over_facets(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        return sum(
            (integrand("+") if measure.integral_type() == "interior_facet" else integrand) * measure
            for measure in self._measures
        )


def _distortion(displacement: fem.Function) -> ufl.Form:
    """The neo-Hookean energy: zero for rigid motions, and not finite once a cell inverts."""
    mesh, gradient = displacement.function_space.mesh, deformation_gradient(displacement)
    energy = (ufl.inner(gradient, gradient) - len(displacement)) / 2 - ufl.ln(ufl.det(gradient))
    if mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        return energy * ufl.dx(mesh, degree=0)
    # Other cells invert first at a corner or an edge, where Gauss' rules do not look.
    cell, degree = mesh.basix_cell(), displacement.ufl_element().degree
    points = basix.create_lattice(cell, 2 * degree, basix.LatticeType.equispaced, True)
    weights = np.full(len(points), basix.cell.volume(cell) / len(points))
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    return energy * ufl.dx(mesh, metadata=rule)
