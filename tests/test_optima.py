"""Stationary optima, against values from an independent NumPy assembly or exact solutions."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import Square, l2_error, largest, solve
from pytest import approx
from ufl import exp, pi

import pdecontrol as pc
from pdecontrol.problems import bratu, semilinear

pytestmark = pytest.mark.parallel


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("build", "parameters", "optimum"),
    [
        (semilinear, {}, 0.1102635852687),
        (semilinear, {"gamma": 1e-5}, 0.07338090971742),
        (semilinear, {"lower": None, "upper": None}, 0.1085995605721),
        (bratu, {}, 2.314479864290e-3),
    ],
)
def test_demo_optima(build, parameters, optimum):
    assert solve(build(32, **parameters)).objective == approx(optimum, rel=1e-7)


@pytest.mark.three_ranks
def test_maurer_mittelmann_distributed_example_4():
    s = Square(32)
    J = ((s.y - s.wave(2)) ** 2 + 1e-3 * s.u**2) / 2 * s.dx
    F = (s.laplace - (exp(s.y) + s.u) * s.v) * s.dx + s.y * s.v * ufl.ds
    result = solve(s.problem(J, F, bcs=[], bounds=(-8, 9)))
    assert result.objective == approx(0.07896282391367, rel=1e-7)
    assert largest(s.y) < 0.371


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("n", "optimum"), [(16, 0.1109032092673), (64, 0.1100991820032), (128, 0.1100580304432)]
)
@pytest.mark.serial
def test_iterations_do_not_grow_with_the_mesh(n, optimum):
    result = solve(semilinear(n))
    assert result.objective == approx(optimum, rel=1e-7)
    assert result.iterations <= 8
    assert solve(semilinear(n, gamma=1e-5)).iterations <= 15


def test_convergence_is_superlinear():
    history = solve(bratu(32), tol=1e-11).history
    errors = [max(row.optimality, row.infeasibility) for row in history]
    pairs = [(a, b) for a, b in pairwise(errors) if 1e-7 < a < 0.2]
    assert len(pairs) >= 2
    assert all(after < before**1.3 for before, after in pairs)


def test_state_and_control_move_together():
    first = solve(bratu(16)).history[1]
    assert first.step > 0
    assert first.infeasibility > 1e-2


@pytest.mark.parametrize(("element", "order"), [(("Lagrange", 1), 2), (("DG", 0), 1)])
@pytest.mark.serial
def test_poisson_control_converges_to_the_exact_one(element, order):
    gamma, errors = 1e-3, []
    for n in (16, 32):
        s = Square(n, control=element)
        J = ((s.y - s.wave() / (2 * pi**2)) ** 2 + gamma * s.u**2) / 2 * s.dx
        result = solve(s.problem(J, (s.laplace - s.u * s.v) * s.dx))
        errors.append(l2_error(s.u, s.wave() / (1 + 4 * pi**4 * gamma)))
    assert np.log2(errors[0] / errors[1]) == approx(order, abs=0.1)
    assert result.objective == approx(gamma / (8 * (1 + 4 * pi**4 * gamma)), rel=1e-2)
    # The adjoint's sign: the Lagrangian is J + F(p), so gamma u = p.
    assert l2_error(result.adjoint, gamma * s.wave() / (1 + 4 * pi**4 * gamma)) < 1e-2 * gamma


def test_inhomogeneous_dirichlet_values_and_a_quasilinear_operator():
    s = Square(8)
    F = ((1 + s.y**2) * s.laplace - s.u * s.v) * s.dx
    # y = 2 is the state for u = 0, which costs nothing.
    problem = s.problem(((s.y - 2) ** 2 + 1e-2 * s.u**2) * s.dx, F, bcs=s.walls(2.0))
    s.u.x.array[:] = 3
    solve(problem)
    assert largest(np.abs(s.y.x.array - 2)) < 1e-8
    assert largest(np.abs(s.u.x.array)) < 1e-6


def test_a_vanishing_gauge_term_leaves_the_optimum_in_place():
    """The Jacobian is then nearly singular, along gradients that the objective does not see."""
    s = Square(4, state=("N1curl", 1), control=("DG", 0, (2,)))
    gauge, found = fem.Constant(s.V.mesh, 1.0), []
    J = ((ufl.curl(s.y) - s.x[0]) ** 2 + 1e-4 * ufl.dot(s.u, s.u)) * s.dx
    F = (ufl.curl(s.y) * ufl.curl(s.v) + ufl.dot(gauge * s.y - s.u, s.v)) * s.dx
    bcs = [fem.dirichletbc(fem.Function(s.V), s.boundary_dofs())]
    problem = pc.Problem(objective=J, equation=F, state=s.y, control=s.u, bcs=bcs)
    for gauge.value in (1e-3, 1e-8):
        s.y.x.array[:] = s.u.x.array[:] = 0
        found.append(solve(problem, max_iterations=20).objective)
    assert found[1] == approx(found[0], rel=1e-6)
