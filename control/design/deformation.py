"""A `Shape` becomes a normal traction on its facets, which deforms the mesh as an elastic body.

The displacement is one more state, and all forms are pulled back through it. So the mesh stays
fixed, and derivatives of any order are exact.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

from ..compiled.statement import Iterate, Layer, Solution, Start, Statement
from ..discrete.wrapper import Wrapper
from ..errors import ModelError
from ..forms.jit import compile_with_options
from ..linear.matrices import Resources
from ..solvers.space import Vector
from ..unknowns.points import bounding_box
from .anchors import Anchors
from .entities import exterior_facets
from .moved import MovedMesh
from .pullback import deformation_gradient, pull_back
from .shape import Shape

# The penalty's weight, against the objective's slope and the order of the discretisation error.
# On problems with known optima, it then shifts the objective by a fifth of that error or less.
PENALTY = 0.05
LEEWAY = 4.0  # by which the weight may miss that, before another round or solve renews it


class ShapeLayer(Layer):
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
        limits = statement.bounds[[each is shape for each in statement.controls].index(True)]
        self._anchors = Anchors(shape, statement)
        statement = statement.with_forms(partial(pull_back, displacement=displacement))

        self._measures = self._moving_measures()
        self._weight, self._support, self._per_volume, self._per_area = (
            fem.Constant(self._mesh, 0.0) for _ in range(4)
        )
        held = np.flatnonzero(self._anchors.held).astype(np.int32)
        zero = np.zeros(self._mesh.geometry.dim)
        statement = statement.with_state(displacement, self._extension())
        statement = statement.with_control_replaced(shape, (traction, None))
        squares = self._over_facets(self._per_area * ufl.inner(traction, traction))
        penalty = self._weight * (self._per_volume * _distortion(displacement) + squares)
        self._penalty = self._compiled(penalty)
        self._area = self._compiled(self._over_facets(ufl.as_ufl(1.0)))
        cost = "terminal_cost" if statement.is_transient else "objective"
        self.statement = replace(
            statement,
            bcs=[*statement.bcs, fem.dirichletbc(zero, held, displacement.function_space)],
            state_bounds=[*statement.state_bounds[:-1], limits],
            static=[*statement.static, traction] if statement.is_transient else [],
            **{cost: penalty + (getattr(statement, cost) or 0)},
        )

    def enter(self, iterate: Iterate) -> None:
        self._anchors.check(iterate.compiled)
        lower, upper = bounding_box(self._mesh)
        self._support.value = 1 / np.sum((upper - lower) ** 2)
        area, directions = self._value(self._area), self._mesh.topology.dim - 1
        radius = (area / (2 * math.pi * directions)) ** (1 / directions)
        self._per_area.value, self._per_volume.value = 1 / area, 1 / (area * radius)

    def prepare(self, start: Start) -> None:
        start.solve_state()
        wanted = self.weight_for(start.leverage(self._shape._traction))
        if not self.weight / LEEWAY <= wanted <= self.weight * LEEWAY:
            self.weight = wanted

    def wrap(self, below: Callable[[], Any], resources: Resources) -> Any:
        return _Rounds(below, self, self._shape._traction)

    def weight_for(self, leverage: float) -> float:
        """A power of two, which round-off on another number of ranks does not change."""
        mesh, shape = self._mesh, self._shape
        owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
        # The facets' size, over the radius of a circle or a sphere that they would cover.
        facets, directions = mesh.comm.allreduce(shape._moving[:owned].sum()), mesh.topology.dim - 1
        spacing = (2 * math.pi * directions / facets) ** (1 / directions)
        order = shape.displacement.ufl_element().degree + 1
        return 2.0 ** round(math.log2(PENALTY * (leverage or 1.0) * spacing**order))

    @property
    def weight(self) -> float:
        return float(self._weight.value)

    @weight.setter
    def weight(self, value: float) -> None:
        self._weight.value = value

    def surcharge(self) -> float:
        return self._value(self._penalty)

    def report(self, solution: Solution) -> None:
        shape, moved = self._shape, MovedMesh(self._shape.displacement)
        for fields in (solution.values, solution.adjoints, solution.state_multipliers):
            fields.update({key: moved.carry(value) for key, value in fields.items()})
        solution.values[shape] = moved.carry(shape.displacement)
        solution.extras["mesh_quality"] = shape.quality

    def _extension(self) -> ufl.Form:
        displacement, traction = self._shape.displacement, self._shape._traction
        test, normal = ufl.TestFunction(displacement.function_space), ufl.FacetNormal(self._mesh)
        strain = ufl.inner(ufl.sym(ufl.grad(displacement)), ufl.sym(ufl.grad(test)))
        pull = ufl.dot(traction, normal) if traction.ufl_shape else traction
        elastic = (strain + self._support * ufl.dot(displacement, test)) * ufl.dx(self._mesh)
        return elastic - self._over_facets(pull * ufl.dot(normal, test))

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

    def _compiled(self, form: ufl.Form) -> fem.Form:
        return compile_with_options(self._mesh.comm, partial(fem.form, form))

    def _value(self, form: fem.Form) -> float:
        return float(self._mesh.comm.allreduce(fem.assemble_scalar(form)))


class _Rounds(Wrapper):
    """The objective may be far steeper at the start than at the solution.

    The penalty then weighs too much, and the solve goes on with less.
    """

    def __init__(self, below: Callable[[], Any], layer: ShapeLayer, traction: fem.Function) -> None:
        super().__init__(below())
        self._below, self._layer, self._traction = below, layer, traction

    def next_round(self, x: Vector, tol: float) -> bool:
        wanted = self._layer.weight_for(self.inner.leverage(self._traction, x))
        if wanted * LEEWAY >= self._layer.weight:
            return False
        self.inner.publish(x)
        self.settings = {"weight": wanted}
        return True

    @property
    def settings(self) -> dict[str, float]:
        return {"weight": self._layer.weight}

    @settings.setter
    def settings(self, saved: dict[str, float]) -> None:
        """The model is made anew, since it keeps matrices that hold the weight."""
        if saved["weight"] != self._layer.weight:
            self._layer.weight, counts = saved["weight"], self.inner.counts
            self.inner = self._below()
            self.inner.counts.update(counts)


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
