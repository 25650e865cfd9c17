"""Kinds of controls and of their bounds, against exact solutions."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import Square, integral, l2_error, largest, smallest, solve
from pytest import approx
from ufl import dot, grad, pi

import pdecontrol as pc

pytestmark = pytest.mark.parallel


def checked(problem, **options):
    assert pc.check_derivatives(problem, verbose=False)
    return solve(problem, **options)


class Rod(Square):
    """y = 0 on the left, and a control on the right: the optimal state is linear in x."""

    def __init__(self):
        super().__init__(6)
        self.right = mesh.locate_entities_boundary(self.mesh, 1, lambda x: np.isclose(x[0], 1))
        tags = mesh.meshtags(self.mesh, 1, np.sort(self.right), 1)
        self.ds = ufl.ds(self.mesh, subdomain_data=tags)(1)
        self.left = fem.dirichletbc(0.0, self.boundary_dofs(lambda x: np.isclose(x[0], 0)), self.V)

    def cost(self, u):
        return ((self.y - 3) ** 2 + u**2) * self.ds


@pytest.mark.parametrize("method", ["trip", "primal-dual"])
@pytest.mark.parametrize(("robin", "optimum"), [(0, 1.5), (1, 1.2)])
def test_a_control_that_only_appears_on_facets(robin, optimum, method):
    s = Rod()
    s.u.x.array[:] = 7
    F = s.laplace * s.dx + (s.constant(robin) * s.y - s.u) * s.v * s.ds
    checked(s.problem(s.cost(s.u), F, bcs=[s.left], bounds=(0, 9)), method=method)
    on_right = np.isclose(s.u.function_space.tabulate_dof_coordinates()[:, 0], 1)
    assert s.u.x.array == approx(np.where(on_right, optimum, 7), rel=1e-6)


def test_a_control_on_a_facet_submesh(folder):
    s = Rod()
    boundary, entity_map, *_ = mesh.create_submesh(s.mesh, 1, s.right)
    u = fem.Function(fem.functionspace(boundary, ("P", 1)))
    F = s.laplace * s.dx - u * s.v * s.ds
    problem = s.problem(
        s.cost(u), F, control=u, bcs=[s.left], bounds=(None, 1.25), entity_maps=[entity_map]
    )
    checked(problem).save(folder)
    assert u.x.array == approx(1.25)
    assert l2_error(s.y, 1.25 * s.x[0]) < 1e-7


@pytest.mark.parametrize("on_submesh", [False, True])
def test_a_control_on_a_subdomain(on_submesh):
    s = Square(8)
    cells = mesh.locate_entities(s.mesh, 2, lambda x: x[0] > 0.49)
    part = ufl.dx(s.mesh, subdomain_data=mesh.meshtags(s.mesh, 2, cells, 1))(1)
    half, entity_map, *_ = mesh.create_submesh(s.mesh, 2, cells)
    u = fem.Function(fem.functionspace(half, ("P", 1))) if on_submesh else s.u
    F = (s.laplace + s.y * s.v) * s.dx - u * s.v * part
    J = -s.y * s.dx + u**2 * part  # the adjoint is 1
    maps = [entity_map] if on_submesh else None
    result = checked(s.problem(J, F, control=u, bcs=[], entity_maps=maps))
    assert (result.objective, largest(u)) == (approx(-1 / 8), approx(1 / 2))


def test_a_dirichlet_control():
    s = Rod()
    s.u = fem.Function(s.V)
    controlled = fem.dirichletbc(s.u, fem.locate_dofs_topological(s.V, 1, s.right))
    checked(s.problem(s.cost(s.u), s.laplace * s.dx, bcs=[s.left, controlled]))
    assert l2_error(s.y, 1.5 * s.x[0]) < 1e-7


@pytest.mark.parametrize("wall_is_last", [True, False])
def test_a_dirichlet_control_that_touches_a_fixed_boundary(wall_is_last):
    s = Rod()
    s.u = fem.Function(s.V)
    bcs = [
        fem.dirichletbc(s.u, fem.locate_dofs_topological(s.V, 1, s.right)),
        fem.dirichletbc(0.0, s.boundary_dofs(lambda x: np.isclose(x[1], 0)), s.V),
    ]
    problem = s.problem(s.cost(s.u), s.laplace * s.dx, bcs=bcs if wall_is_last else bcs[::-1])
    result = checked(problem)
    corner = np.isclose(s.V.tabulate_dof_coordinates()[:, :2], (1, 0)).all(axis=1)
    assert s.y.x.array[corner] == approx(0 if wall_is_last else 1.5, abs=1e-8)
    assert result.objective == approx(problem.solve_state())


def test_a_constant_as_dirichlet_value():
    s = Rod()
    u = s.constant(0)
    controlled = fem.dirichletbc(u, fem.locate_dofs_topological(s.V, 1, s.right), s.V)
    checked(s.problem(s.cost(u), s.laplace * s.dx, control=u, bcs=[s.left, controlled]))
    assert u.value == approx(1.5)


def test_several_controls_with_their_own_bounds_and_units():
    """A conductivity in the operator, a short vector and a field."""
    s = Rod()
    conductivity, loads = s.constant(1e9), s.constant([0, 0])
    F = 1e-9 * conductivity * s.laplace * s.dx - (1e6 * loads[0] + loads[1] + s.u) * s.v * s.ds
    J = ((s.y - 1) ** 2 + (1e6 * loads[0] - 5) ** 2 + (loads[1] + 5) ** 2 + (s.u - 2) ** 2) * s.ds
    bounds = [(1e8, None), ([None, -1], [3e-6, None]), (0, 0.5)]
    problem = s.problem(J, F, control=[conductivity, loads, s.u], bcs=[s.left], bounds=bounds)
    result = checked(problem)
    assert loads.value == approx([3e-6, -1], rel=1e-7)
    assert largest(s.u) == approx(0.5)
    assert result.control[0] == approx(2.5e9, rel=1e-6)


@pytest.mark.serial
def test_a_coefficient_field_with_h1_regularisation():
    iterations = []
    for n in (8, 32):
        s = Square(n)
        exact, planted = ufl.ln(1 + s.x[0]), 1 + s.x[0]
        error = s.u - planted
        J = ((s.y - exact) ** 2 + 1e-3 * (dot(grad(error), grad(error)) + error**2)) * s.dx
        F = s.u * s.laplace * s.dx + (s.y - exact - ufl.FacetNormal(s.mesh)[0]) * s.v * ufl.ds
        s.u.x.array[:] = 4
        result = checked(s.problem(J, F, bcs=[], bounds=(0.1, None)))
        assert l2_error(s.u, planted) < 1 / n**2
        iterations.append(sum(row.inner_iterations for row in result.history))
    assert iterations[1] <= 1.5 * iterations[0]


@pytest.mark.parametrize("method", [None, "primal-dual"])
def test_bang_bang_without_regularisation(method):
    s = Square(48, control=("DG", 0))
    switch = ufl.sign(s.wave(8))
    J = (s.y - s.wave() - s.wave(8)) ** 2 / 2 * s.dx
    F = (s.laplace - (s.u + 2 * pi**2 * s.wave() - switch) * s.v) * s.dx
    result = checked(s.problem(J, F, bounds=(-1, 1)), method=method)
    assert result.objective == approx(1 / 8, rel=1e-3)
    assert integral(abs(s.u - switch) * s.dx) < 0.25


def element(degree, family="P", **rest):
    return basix.ufl.element(family, "triangle", degree, **rest)


@pytest.mark.parametrize(
    "kind",
    [
        element(1, shape=(2,)),
        element(1, "DG", shape=(2,)),
        basix.ufl.mixed_element([element(1), element(0, "DG")]),
    ],
)
def test_one_sided_bounds_by_component(kind):
    s = Square(4, control=kind)
    J = (s.y**2 + (s.u[0] - 5) ** 2 + (s.u[1] + 5) ** 2) * s.dx
    F = (s.laplace - (s.u[0] + s.u[1]) * s.v) * s.dx
    checked(s.problem(J, F, bounds=([None, -2], [1 + s.x[0], None])))
    assert l2_error(s.u, ufl.as_vector([1 + s.x[0], -2])) < 1e-7


def test_bounds_that_do_not_bound_the_function_are_pointed_out(recwarn):
    s = Square(4, control=("P", 2))
    F = (s.laplace - s.u * s.v) * s.dx
    solve(s.problem((s.y**2 + (s.u - 5) ** 2) * s.dx, F, bounds=(0, 1)))
    assert 0.99 < smallest(s.u) < largest(s.u) <= 1
    assert any("nodes only" in str(each.message) for each in recwarn) == (s.mesh.comm.rank == 0)
    s = Square(4, control=("RT", 1))
    with pytest.raises(pc.ModelError, match="not values at points"):
        s.problem(dot(s.u, s.u) * s.dx, (s.laplace - s.u[0] * s.v) * s.dx, bounds=(0, 1))
