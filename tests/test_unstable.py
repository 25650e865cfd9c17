"""States that amplify disturbances in time, up to where round-off outgrows them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, solve
from pytest import approx
from scipy.optimize import minimize

import pdecontrol as pc
from pdecontrol.discrete.sweeps import largest_product

STEPS = 30


def growing(gain, first=1.0, target=0.0, cubic=0.0, **options):
    """In each cell, y / gain + cubic y^3 = the last y + u."""
    domain = mesh.create_unit_interval(WORLD, 4)
    V = fem.functionspace(domain, ("DG", 0))
    y, before, u = (fem.Function(V) for _ in range(3))
    own, target, cubic = (fem.Constant(domain, float(each)) for each in (1 / gain, target, cubic))
    return pc.TransientProblem(
        objective=((y - target) ** 2 + u**2) * ufl.dx,
        equation=(own * y + cubic * y**3 - before - u) * ufl.TestFunction(V) * ufl.dx,
        state=y,
        previous=before,
        control=u,
        times=np.arange(STEPS + 1.0),
        initial_state=first,
        **options,
    )


def optimum(gain, first=1.0, target=0.0, cubic=0.0):
    """With the states as unknowns, which is well conditioned."""

    def objective(y):
        u = y / gain + cubic * y**3 - np.append(first, y[:-1])
        slope = y - target + u * (1 / gain + 3 * cubic * y**2) - np.append(u[1:], 0)
        return np.sum((y - target) ** 2 + u**2), 2 * slope

    return minimize(objective, np.zeros(STEPS), jac=True, tol=1e-12).fun


@pytest.mark.sampled(every=2)
@pytest.mark.parallel
@pytest.mark.parametrize("method", [None, "inexact-sqp", "dci"])
@pytest.mark.parametrize("case", [(10, 1, 0), (10, 0, 1, 0.1)], ids=["held at zero", "raised"])
def test_a_state_that_would_grow_by_1e30_is_controlled(case, method):
    assert solve(growing(*case), method).objective == approx(optimum(*case), rel=1e-7)


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("case", [(10, 1, 0), (10, 0, 1, 0.1)], ids=["swamped", "hidden"])
def test_sweeps_that_lose_all_digits_give_no_verdict(case):
    result = pc.solve(growing(*case), "trip", verbose=False, max_iterations=30)
    assert not result.converged
    assert "factorize=True" in result.message


def test_trip_hands_over_on_the_way_from_a_stable_state_to_an_unstable_one():
    case = 2, 0.7, 0, 1
    result = solve(growing(*case), max_iterations=30)
    assert "amplifies" in result.message
    assert result.objective == approx(optimum(*case), rel=1e-7)


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_trip_takes_back_a_start_that_the_control_is_too_weak_to_hold():
    """The control does what it can in all steps."""
    y = np.ones(STEPS + 1)
    for k in range(STEPS):
        y[k + 1] = 1.5 * (y[k] - 0.01)
    result = solve(growing(1.5, bounds=(-0.01, 0.01)), max_iterations=20)
    assert (result.history[1].method, result.method) == ("primal-dual", "trip")
    assert result.objective == approx(y[1:] @ y[1:] + STEPS * 1e-4, rel=1e-7)


def test_an_adjoint_that_overflows_is_named_and_needless():
    case = 1.6e5, 0, 1
    assert "adjoint overflows" in pc.solve(growing(*case), "trip", verbose=False).message
    assert solve(growing(*case)).objective == approx(optimum(*case), rel=1e-7)


def test_growth_is_that_of_the_worst_run_of_steps():
    assert largest_product(np.array([1, 0.01, 4, 0.5, 10, 0, 3])) == approx(20)


def test_a_singular_step_has_no_growth_and_is_still_solved():
    """The equation fixes the control alone, and the state goes to its bound."""
    result = solve(growing(np.inf, first=0.5, target=1, state_bounds=(None, 0.25)))
    assert result.objective == approx(STEPS * 0.75**2 + 0.5**2 + (STEPS - 1) * 0.25**2, rel=1e-7)


def test_an_optimal_start_stays_with_trip():
    result = solve(growing(2, first=0.0))
    assert (result.method, result.iterations) == ("trip", 0)


def test_a_vast_start_does_not_make_the_solution_count_as_zero():
    problem = growing(0.5)
    problem.set_trajectory(problem.state, lambda t: 1e30)
    problem.set_trajectory(problem.control, lambda t: 1e30)
    assert solve(problem).objective == approx(optimum(0.5), rel=1e-7)
