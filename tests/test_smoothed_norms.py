"""Terms sqrt(z . z + epsilon) with a tiny epsilon, against the problems with abs(z)."""

import numpy as np
import pytest
import ufl
from dense import Cooling
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from models import WORLD, Square, integral, largest, smallest, solve
from pytest import approx
from scipy.optimize import linprog

import pdecontrol as pc
from pdecontrol.discrete.root_duals import KEPT, RootDuals, next_damping
from pdecontrol.forms.point_elements import at_quadrature_points
from pdecontrol.interface.continuation import Continuation
from pdecontrol.solvers.convergence import Convergence

WEIGHT, WIDTH = 1e-4, 1e-5


def sparse(norm):
    s = Square(16, control=("DG", 0))
    J = ((s.y - 0.1 * s.wave() ** 4) ** 2 + 1e-6 * s.u**2 + WEIGHT * norm(s.u)) * s.dx
    return s.problem(J, (s.laplace - s.u * s.v) * s.dx)


def smoothed(u):
    return ufl.sqrt(u**2 + WIDTH**2)


@pytest.mark.parallel
def test_a_sharp_norm_takes_few_iterations_and_the_verdict_has_the_exact_hessian(monkeypatch):
    exact, problem, damped = solve(sparse(abs)).objective, sparse(smoothed), []

    def verdict(*given, **named):
        damped.append(float(problem._compiled.damps_roots))
        return original(*given, **named)

    original = Convergence.verdict
    monkeypatch.setattr(Convergence, "verdict", verdict)
    assert exact < solve(problem, max_iterations=50).objective < exact + WEIGHT * WIDTH
    assert damped[-1] == 0


def test_with_the_exact_hessian_it_takes_many(monkeypatch):
    monkeypatch.setattr(Continuation, "review", lambda *_, **__: None)
    assert not pc.solve(sparse(smoothed), max_iterations=100, verbose=False).converged


def test_derivatives_are_exact_after_a_solve_that_ended_early(monkeypatch):
    problem, damped = sparse(lambda u: ufl.sqrt(u**2 + 1e-3)), []
    monkeypatch.setattr(RootDuals, "note_trial", lambda duals, _: damped.append(duals._is_on))
    assert not pc.solve(problem, max_iterations=5, verbose=False).converged
    assert any(damped)
    assert pc.check_derivatives(problem, verbose=False)


def test_each_time_step_has_its_own_duals():
    def cooling(norm):
        model = Cooling(4)
        model.u = Square(control=("DG", 0), domain=model.mesh).u
        model.J = ((model.y - model.t * model.wave(2)) ** 2 + 1e-5 * model.u**2) * model.dx
        model.J += 10 * WEIGHT * norm(model.u) * model.dx
        model.F = model.equation(model.y, model.k)
        model.F += (model.y - model.before) / model.dt * model.v * model.dx
        return model.heating()

    exact = solve(cooling(abs)).objective
    found = solve(cooling(smoothed), max_iterations=50).objective
    assert exact < found < exact + 10 * WEIGHT * WIDTH


@pytest.mark.parallel
def test_the_jumps_of_a_piecewise_constant_control():
    """Total variation moves each of two plateaus towards the other, by its weight over its area."""
    s, weight, width = Square(8, control=("DG", 0), state=("DG", 0)), 0.1, 1e-7
    J, square = (s.y - ufl.conditional(s.x[0] < 0.5, 0, 1)) ** 2 / 2 * s.dx, ufl.jump(s.u) ** 2
    huber = ufl.conditional(square < width**2, square / (2 * width), ufl.sqrt(square) - width / 2)
    s.u.interpolate(lambda x: np.sin(9 * x[0] + 5 * x[1]))
    J += weight * huber * ufl.dS
    solve(s.problem(J, (s.y - s.u) * s.v * s.dx, bcs=[]), max_iterations=50)
    assert (smallest(s.u), largest(s.u)) == approx((2 * weight, 1 - 2 * weight), abs=1e-5)


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_a_norm_that_varies_along_the_boundary():
    """The best fit of rough data in the 1-norm solves a linear program."""
    s = Square(cells := 16)
    bottom = ufl.conditional(s.x[1] < 1e-9, 1, 0)
    J = (
        bottom * smoothed(s.y - ufl.sin(400 * s.x[0] ** 2)) * ufl.ds(degree=4)
        + 1e-8 * s.u**2 * s.dx
    )
    result = solve(s.problem(J, (s.y - s.u) * s.v * s.dx, bcs=[]), max_iterations=70)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    x = (np.arange(cells)[:, np.newaxis] + (nodes + 1) / 2).ravel()
    hats = np.maximum(1 - np.abs(x - np.arange(cells + 1)[:, np.newaxis]), 0)
    data, most = np.sin(400 * (x / cells) ** 2), np.tile(weights, cells) / (2 * cells)
    dual = linprog(data, A_eq=hats, b_eq=np.zeros(cells + 1), bounds=np.column_stack([-most, most]))
    assert -dual.fun < result.objective < -dual.fun + WIDTH


@pytest.mark.parametrize(
    "domain",
    [
        lambda: mesh.create_unit_interval(WORLD, 3),
        lambda: mesh.create_unit_square(WORLD, 2, 2, mesh.CellType.quadrilateral),
        lambda: mesh.create_unit_cube(WORLD, 1, 1, 1),
    ],
)
def test_a_dual_holds_a_value_for_each_point_of_a_facet(domain):
    s = Square(domain=domain())
    wild, ds = ufl.sin(40 * s.x[0]) + 2, ufl.ds(s.mesh, degree=4)
    values = fem.Function(
        fem.functionspace(s.mesh, at_quadrature_points((wild * ds).integrals()[0]))
    )
    test = ufl.TestFunction(values.function_space)
    sums, weights = (fem.assemble_vector(fem.form(f * test * ds)).array for f in (wild, 1))
    np.divide(sums, weights, out=values.x.array, where=weights > 0)
    assert integral((values - wild) ** 2 * ds) < 1e-20


@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6), st.floats(0, 2))
def test_the_dual_follows_newtons_method(numbers, damping):
    """For |z| w = z, from a dual along z."""
    points = np.column_stack([np.reshape(numbers, (3, 2)), np.full(3, 0.1)])
    start, step, length = points[0], points[1] - points[0], np.linalg.norm(points[0])
    dual = (start + step - (1 - damping) * start * (start @ step) / length**2) / length
    along = dual @ points[2] / max(np.linalg.norm(dual), 1) / np.linalg.norm(points[2])
    halfway = {(i, j): ((points[i] + points[j]) ** 2).sum() / 4 for i, j in np.ndindex(3, 3)}
    assert next_damping(damping, halfway) == approx(max(1 - along, KEPT * damping), abs=1e-8)
