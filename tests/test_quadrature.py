"""Forms are rearranged before they are compiled. Their values must not change."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from models import WORLD, Square, integral, largest, semilinear, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.forms.calculus import factored
from pdecontrol.forms.quadrature import with_fewest_points

pytestmark = pytest.mark.parallel


def rough(square):
    square.y.interpolate(lambda x: 1 + np.sin(9 * x[0]) * np.cos(7 * x[1]))
    square.u.interpolate(lambda x: 2 + np.cos(8 * x[0] + 5 * x[1]))
    return square


@pytest.mark.parametrize(
    ("cell", "degrees"),
    [(mesh.CellType.triangle, {0, 2, 3, 4}), (mesh.CellType.quadrilateral, {4})],
)
def test_fewer_points_give_the_same_integral(cell, degrees):
    s = rough(Square(domain=mesh.create_unit_square(WORLD, 3, 3, cell)))
    slope = s.y.dx(0) * s.u.dx(1)
    form = (slope + s.y * slope + s.y**2 * s.u / 3 + s.y * s.y * s.u + ufl.exp(s.y)) * s.dx
    cheaper = with_fewest_points(form)
    assert {each.metadata()["quadrature_degree"] for each in cheaper.integrals()} == degrees
    assert integral(cheaper) == approx(integral(form), rel=1e-13)


def test_a_rule_of_one_point_leaves_the_other_rules_alone():
    s = rough(Square(3))
    midpoint = ufl.dx(degree=1)
    terms = [s.y * midpoint, (ufl.exp(s.y) + s.u**2) * s.dx]
    F = (s.laplace + s.y**3 * s.v) * s.dx - s.y * s.u * s.v * midpoint
    problem, expected = s.problem(sum(terms), F, bcs=[]), sum(map(integral, terms))
    assert pc.check_derivatives(problem)
    start = pc.solve(problem, max_iterations=0, verbose=False)
    assert start.objective == approx(expected, rel=1e-13)


def test_a_factor_follows_its_constants():
    s = rough(Square(3))
    weight, step = s.constant(3), s.constant(0.1)
    form = 2 * weight * s.y * s.u / step * s.dx
    factor, rest = factored(form)
    assert not rest.constants()
    weight.value, step.value = -5, 0.25
    assert factor.value == approx(-40)
    assert factor.value * integral(rest) == approx(integral(form), rel=1e-13)


def test_mass_matrices_that_share_an_assembly_keep_their_own_factors():
    problem = semilinear()
    solve(problem)
    problem.gamma.value = 1e-2
    assert pc.check_derivatives(problem)
    assert solve(problem).objective == approx(solve(semilinear(gamma=1e-2)).objective, rel=1e-9)


@pytest.mark.parametrize(
    "spaces",
    [
        {"control": basix.ufl.quadrature_element("triangle", degree=1)},
        {"state": basix.ufl.element("iso", "triangle", 1)},
    ],
)
def test_elements_that_choose_the_rule_keep_it_through_all_derivatives(spaces):
    s = Square(3, **spaces)
    J = ((s.y - s.x[0] ** 3) ** 2 + 1e-3 * s.u**2) * ufl.dx
    F = (s.laplace + (ufl.sin(9 * s.x[0]) * s.y - s.u) * s.v) * ufl.dx
    problem = s.problem(J, F)
    assert pc.check_derivatives(problem, verbose=False)
    assert solve(problem).objective == approx(integral(J), rel=1e-11)
    residual = fem.assemble_vector(fem.form(F))
    residual.scatter_reverse(la.InsertMode.add)
    residual.scatter_forward()
    assert largest(np.abs(np.delete(residual.array, s.boundary_dofs()))) < 1e-12
