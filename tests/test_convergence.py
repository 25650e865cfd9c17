"""The test of convergence: no unit and no stiff mode changes a verdict, and it may say unknown."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from models import WORLD, Square, largest, solve
from pytest import approx
from ufl import dot, grad

import pdecontrol as pc
from pdecontrol.discrete import newton, pseudo_time
from pdecontrol.solvers import quadratic_check
from pdecontrol.solvers.box import Box
from pdecontrol.solvers.curvature import (
    FLAT,
    Curvature,
    TangentModel,
    curvature_search,
    hidden_steps,
    newton_decrement,
)
from pdecontrol.solvers.space import Space
from pdecontrol.solvers.trip.admissible import Admissible

parallel = pytest.mark.parallel
generators = st.integers(0, 10**6).map(np.random.default_rng)


def diagonal_model(eigenvalues, gradient):
    space = Space(MPI.COMM_SELF, np.ones(len(eigenvalues)))
    return TangentModel(
        space, gradient, eigenvalues.__mul__, lambda g: (g, g), moved=None, probe=space.random()
    )


@given(generators, st.sampled_from([1, 4, 10]))
def test_the_least_curvature_and_the_decrement_are_bounds(rng, digits):
    eigenvalues, gradient = 10 ** rng.uniform(0, digits, 60), rng.standard_normal(60)
    model = diagonal_model(eigenvalues, gradient)
    *_, curvature = curvature_search(model, 60)
    assert curvature.is_settled
    assert 0.09 * eigenvalues.min() <= curvature.least <= eigenvalues.min()
    bound, step = newton_decrement(model, curvature, 0.0, 60)
    exact = gradient @ (gradient / eigenvalues)
    assert exact * (1 - 1e-5) <= bound <= 1.02 * exact
    assert -gradient @ step == approx(exact, rel=0.02)


@given(generators)
def test_a_singular_hessian_has_a_newton_step_however_stiff_it_is(rng):
    model = diagonal_model(np.array([0.0, 10 ** rng.uniform(4, 20)]), np.ones(2))
    bound, step = newton_decrement(model, Curvature(0.0, FLAT, is_settled=True), 0.0, 2)
    assert 0 < bound < np.inf
    assert step[0] < -1e10 * abs(step[1])


def test_a_search_that_runs_out_says_so():
    model = diagonal_model(np.r_[-1, np.logspace(0, 6, 399)], np.zeros(400))
    *_, last = curvature_search(model, 40)
    assert (last.is_settled, last.direction) == (False, None)
    found = next(each for each in curvature_search(model, 400) if each.direction is not None)
    assert found.direction @ model.hessian(found.direction) < 0


@given(generators)
def test_conjugate_directions_resolve_what_a_poor_preconditioner_makes_flat(rng):
    eigenvalues = np.r_[10 ** rng.uniform(-1, 0, 5), 1e-20 * 10 ** rng.uniform(-1, 0, 5)]
    gradient = np.sqrt(eigenvalues) * rng.standard_normal(10)
    model = diagonal_model(eigenvalues, gradient)
    *_, curvature = curvature_search(model, 10)
    assert curvature.least < curvature.flat
    newton, concave = hidden_steps(model, 20)
    assert not concave.any()
    assert -gradient @ newton > gradient[:5] @ (gradient / eigenvalues)[:5] * (1 + 1e-6)
    eigenvalues[-1] *= -1
    concave = hidden_steps(model, 20)[1]
    assert concave @ model.hessian(concave) < 0


def test_an_open_question_is_named_in_the_result(monkeypatch):
    for name, products in (("FIRST_BUDGET", 10), ("BUDGET", 11), ("EXHAUSTIVE_UP_TO", 0)):
        monkeypatch.setattr(quadratic_check, name, products)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((80, 80)))[0]
    H = basis * np.logspace(0, 6, 80) @ basis.T
    result = pc.minimize(lambda x: x @ H @ x / 2, np.zeros(80), jac=H.dot, hess=lambda _: H)
    assert "stayed open after 11 products" in result.message


@parallel
@pytest.mark.parametrize(
    ("insulation", "method"), [(1e-5, None), (1e-9, None), (1e-9, "primal-dual"), (1e-9, "trins")]
)
def test_an_insulating_inclusion_hides_no_other_mode(insulation, method):
    def model(comm):
        s = Square(domain=mesh.create_unit_square(comm, 12, 12))
        k = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
        k.interpolate(lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3, insulation, 1))
        return s, ((s.y - 1) ** 2 + 1e-3 * s.u**2) * s.dx, (k * s.laplace - s.u * s.v) * s.dx

    s, _, F = model(MPI.COMM_SELF)
    A, M = (fem.assemble_matrix(fem.form(ufl.derivative(F, by))).to_dense() for by in (s.y, s.u))
    free = np.setdiff1d(np.arange(len(A)), s.boundary_dofs())
    A, M, load = A[np.ix_(free, free)], -M[np.ix_(free, free)], -M.sum(axis=1)[free]
    y = np.linalg.solve(np.block([[M, A], [A, -M / 1e-3]]), np.r_[load, 0 * load])[: len(free)]
    s, J, F = model(WORLD)
    result = solve(s.problem(J, F), method, max_iterations=15)
    assert result.objective == approx(1 - load @ y, rel=1e-8)


@parallel
@pytest.mark.parametrize("unit", [1e-11, 1e11])
def test_the_entries_of_a_constant_have_their_own_units(unit):
    def fit(unit):
        s = Square(6)
        pair, data = s.constant([2 * unit, 30]), fem.Function(s.V)
        F = (pair[0] / s.constant(unit) * s.laplace + (pair[1] * s.y - 100) * s.v) * s.dx
        problem = s.problem((s.y - data) ** 2 * s.dx, F, control=pair)
        problem.solve_state()
        data.x.array[:], pair.value = s.y.x.array, [unit, 10]
        return solve(problem)

    result = fit(unit)
    assert result.control / [unit, 1] == approx([2, 30], rel=1e-8)
    assert result.iterations <= fit(1.0).iterations + 2


@parallel
@pytest.mark.parametrize("forward_only", [False, True])
def test_a_state_in_tiny_units_meets_its_equation(forward_only):
    def peak(unit):
        s = Square(6)
        stored = fem.Function(s.V)
        z = stored / s.constant(unit)
        F = [
            (s.laplace - s.u * s.v) * s.dx,
            (dot(grad(z), grad(s.v)) + (100 * z**3 - 50 - s.y) * s.v) * s.dx,
        ]
        J = ((s.y - s.wave(2)) ** 2 + 1e-3 * s.u**2) * s.dx
        problem = s.problem(J, F, state=[s.y, stored])
        s.u.x.array[:] = 1
        problem.solve_state() if forward_only else solve(problem)
        return largest(stored) / unit

    assert peak(1e-12) == approx(peak(1.0), rel=1e-7)


@parallel
def test_a_forward_solve_settles_first_what_depends_on_nothing_else(monkeypatch):
    """Damped along with the state that it drives, the filter would take many iterations."""
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 3)
    monkeypatch.setattr(pseudo_time, "MOST_STEPS", 0)
    s = Square(6)
    density, s.u.x.array[:] = fem.Function(s.V.clone()), 0.5
    w = ufl.TestFunction(density.function_space)
    F = [
        ((1e-9 + density**3) * s.laplace - s.v) * s.dx,
        (0.01 * dot(grad(density), grad(w)) + (density - s.u) * w) * s.dx,
    ]
    s.problem(s.y * s.dx, F, state=[s.y, density]).solve_state()
    assert density.x.array == approx(0.5)


@parallel
@pytest.mark.parametrize("method", ["trip", "dci"])
def test_a_saddle_under_a_wide_spectrum_is_left(method):
    s = Square(12)
    patch = ufl.And(abs(s.x[0] - 0.5) < 0.17, abs(s.x[1] - 0.5) < 0.17)
    J = (ufl.conditional(patch, -0.01, 1) * s.y**2 + s.y**4 + 1e-10 * s.u**2) * s.dx
    problem = s.problem(J, (s.laplace - s.u * s.v) * s.dx)
    assert pc.solve(problem, method, max_iterations=1, verbose=False).objective < 0


def test_the_round_off_of_a_fine_mesh_is_no_stall():
    s = Square(domain=mesh.create_unit_interval(WORLD, 50_000))
    J = ((s.y - ufl.sin(np.pi * s.x[0])) ** 2 + 1e-2 * s.u**2) * s.dx
    problem, stiffness = s.problem(J, (s.laplace - s.u * s.v) * s.dx), 1e-2 * np.pi**4
    result = solve(problem, tol=1e-13)
    assert result.objective == approx(stiffness / (1 + stiffness) / 2, rel=1e-7)
    assert "Round-off allows no more" in result.message


def test_dci_corrects_a_state_whose_residual_is_round_off():
    s = Square(domain=mesh.create_unit_interval(WORLD, 100_000))
    J = ((s.y - ufl.sin(np.pi * s.x[0])) ** 2 + 1e-2 * s.u**2) * s.dx
    assert solve(s.problem(J, (s.laplace - s.u * s.v) * s.dx), "dci").infeasibility <= 1e-8


@parallel
@pytest.mark.parametrize("method", ["trip", "primal-dual"])
@pytest.mark.parametrize("mass", [-1, 0])
def test_a_singular_or_indefinite_regularisation_is_repaired(mass, method):
    """The optimum is u = y = 1 / (1 + b * mass)."""
    s, b = Square(), 0.01
    J = ((s.y - 1) ** 2 + b * (dot(grad(s.u), grad(s.u)) + s.constant(mass) * s.u**2)) * s.dx
    solve(s.problem(J, (s.laplace + (s.y - s.u) * s.v) * s.dx, bcs=[]), method)
    assert s.u.x.array == approx(1 / (1 + b * mass), rel=1e-7)


@given(generators, st.integers(1, 4))
def test_the_projection_onto_a_box_and_rows(rng, count):
    rows, weights = rng.standard_normal((count, 9)), 10 ** rng.uniform(-1, 1, 9)
    rows[-1] = rows[0] if rng.random() < 0.3 else rows[-1]
    limits = Box(-rng.choice([0, 0.3, np.inf], count), rng.choice([0, 0.3], count))
    box, aim = Box(-rng.random(9), rng.random(9)), 2 * rng.standard_normal(9)
    steps = Admissible(Space(MPI.COMM_SELF, weights), box, rows, limits)
    nearest, multipliers = steps.project(aim, weights)
    values = rows @ nearest
    assert steps.held(multipliers).limits.project(values) == approx(values, abs=1e-10)
    assert nearest == approx(box.project(aim - multipliers @ rows / weights), abs=1e-9)
    assert np.isfinite(steps.held(multipliers).limits.lower[multipliers != 0]).all()
