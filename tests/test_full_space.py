"""All five methods on the demos, and where the state Jacobian is singular."""

import numpy as np
import pytest
import ufl
from models import Square, double_well, l2_error, largest, solve
from models import semilinear as scaled_semilinear
from pytest import approx

import pdecontrol as pc
from pdecontrol.problems import bratu, heat_probe, semilinear
from pdecontrol.solvers.fullspace.point import Point

FULL_SPACE = ["inexact-sqp", "trins", "dci", "primal-dual"]
FREE = {"lower": None, "upper": None}

each_method = pytest.mark.parametrize("method", FULL_SPACE)


@pytest.mark.sampled(every=3)
@pytest.mark.parallel
@each_method
@pytest.mark.parametrize(
    ("build", "parameters", "optimum"),
    [
        (semilinear, FREE, 0.1085995605721),
        (semilinear, {}, 0.1102635852687),
        (bratu, FREE, 2.314479864290e-3),
        pytest.param(bratu, {}, 2.314479864290e-3, marks=pytest.mark.serial),
        (bratu, {"lam": 8, **FREE}, 3.298386220758e-3),
    ],
)
def test_stationary_optima(method, build, parameters, optimum):
    result = solve(build(32, **parameters), method)
    assert (result.method, result.objective) == (method, approx(optimum, rel=1e-7))


@pytest.mark.parallel
def test_all_methods_agree_past_a_fold_and_under_a_state_bound():
    """One test, so that several ranks run all of them."""
    for build in (lambda: bratu(8, lam=8), lambda: semilinear(8, state_upper=0.01)):
        first, *others = (solve(build(), method).objective for method in FULL_SPACE)
        assert others == approx([first] * 3, rel=1e-7)


@pytest.mark.parametrize("method", FULL_SPACE[:3])
@pytest.mark.slow
def test_heat_probe_without_bounds(method):
    assert solve(heat_probe(**FREE), method).objective == approx(4.112256617415e-5, rel=1e-7)


@pytest.mark.sampled(every=4)
@each_method
def test_heat_probe_with_bounds(method):
    result = solve(heat_probe(), method)
    assert result.objective == approx(4.303533408881e-5, rel=1e-7)
    assert result.control.array.max() <= 0.01


@pytest.mark.sampled(every=2)
@each_method
def test_iterations_do_not_grow_with_the_mesh(method):
    coarse, fine = (solve(semilinear(n, **FREE), method) for n in (16, 96))
    assert fine.iterations <= coarse.iterations + 2
    inner = [np.mean([row.inner_iterations for row in r.history[1:]]) for r in (coarse, fine)]
    assert inner[1] <= 1.5 * inner[0]


@each_method
def test_units_do_not_matter(method):
    plain = solve(scaled_semilinear(12), method)
    factors = {"unit": 1e7, "objective": 1e-14, "equation": -1e9}
    scaled = solve(scaled_semilinear(12, bounds=(-1e-4, 5e-7), **factors), method)
    assert scaled.objective == approx(1e-14 * plain.objective, rel=1e-8, abs=0)
    assert abs(scaled.iterations - plain.iterations) <= 1


@pytest.mark.parametrize(
    "options", [pc.InexactSqpOptions, pc.TrinsOptions, pc.DciOptions, pc.PrimalDualOptions]
)
def test_a_factorisation_can_replace_state_and_adjoint_solves(options):
    result = solve(bratu(32), options(factorize=True))
    assert result.objective == approx(2.314479864290e-3, rel=1e-7)
    assert 0 < result.counts["adjoint_solves"] < result.iterations


def pure_neumann():
    """The optimum is y = 1 + c / (1 + gamma pi^4) and u = pi^2 (y - 1), for c = cos(pi x)."""
    s, gamma = Square(24), 1e-2
    wave = ufl.cos(ufl.pi * s.x[0])
    J = ((s.y - 1 - wave) ** 2 + gamma * s.u**2) / 2 * s.dx
    return s.problem(J, (s.laplace - s.u * s.v) * s.dx, bcs=[]), 1 + wave / (1 + gamma * np.pi**4)


@pytest.mark.parallel
@each_method
def test_a_pure_neumann_problem(method):
    problem, exact = pure_neumann()
    solve(problem, method)
    assert l2_error(problem.state, exact) < 1e-3


@pytest.mark.parallel
def test_trip_names_a_singular_jacobian_and_the_default_goes_on():
    problem, exact = pure_neumann()
    refused = pc.solve(problem, "trip", verbose=False)
    assert (refused.status, refused.iterations) == ("singular_jacobian", 0)
    result = solve(problem)
    assert result.method == "primal-dual"
    assert "singular" in result.message
    assert l2_error(problem.state, exact) < 1e-3


@pytest.mark.parallel
@pytest.mark.slow_on_ranks
def test_beyond_the_fold_trip_stops_early_and_the_default_converges():
    stopped = pc.solve(bratu(32, lam=8), "trip", verbose=False)
    assert stopped.status == "singular_jacobian"
    assert stopped.iterations < 15
    result = solve(bratu(32, lam=8))
    assert result.objective == approx(3.298386220758e-3, rel=1e-7)
    assert {row.method for row in result.history} == {"trip", "primal-dual"}


def test_primal_dual_removes_a_violation_that_could_be_round_off(monkeypatch):
    """The bound on round-off grows with the mesh. This is that of a fine one."""
    monkeypatch.setattr(Point, "violation_noise", 1e-9)
    assert solve(bratu(32, lam=8), "primal-dual").iterations <= 15


@pytest.mark.parallel
@pytest.mark.parametrize("bounds", [None, (-3, 3)])
def test_primal_dual_leaves_a_saddle(bounds):
    result = solve(double_well(bounds=bounds), "primal-dual")
    assert result.objective == approx(solve(double_well(bounds=bounds)).objective, rel=1e-3)
    assert largest(np.abs(result.control.x.array)) > 2.9


@pytest.mark.parametrize("method", ["trip", *FULL_SPACE])
def test_an_unbounded_problem_says_so(method):
    s = Square(4)
    problem = s.problem((s.y - s.u**2) * s.dx, (s.laplace - s.u * s.v) * s.dx)
    assert pc.solve(problem, method, verbose=False).status == "unbounded"
