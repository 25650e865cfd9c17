"""TRIP with constraints on integrals, against the barrier method."""

from dataclasses import replace

import numpy as np
import pytest
from models import Square, integral, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.solvers.trip.tangential import TangentialProblem

pytestmark = pytest.mark.parallel

KINDS = {
    "a budget": lambda s: [(s.u * s.dx, None, 3)],
    "nonlinear, with an inactive one": lambda s: [
        (s.u**2 * s.dx, None, 30),
        s.y * s.x[0] * s.dx == 0.08,
        (s.y * s.dx, -9, 9),
    ],
    "repeated": lambda s: [s.y * s.dx == 0.1] * 2,
}


def heating(kind):
    s = Square()
    J = ((s.y - 1) ** 2 + 1e-3 * s.u**2) / 2 * s.dx
    F = (s.laplace + (s.y**3 - s.u) * s.v) * s.dx
    return s, s.problem(J, F, constraints=kind(s), bounds=(0, 9))


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_the_optimum_and_the_multipliers(kind):
    result, reference = (solve(heating(kind)[1], method) for method in (None, "primal-dual"))
    assert result.method == "trip"
    assert result.objective == approx(reference.objective, rel=1e-7)
    assert result.multipliers.sum() == approx(reference.multipliers.sum(), rel=1e-5)


def test_a_budget_that_the_start_breaks():
    s, problem = heating(KINDS["a budget"])
    s.u.x.array[:] = 8
    assert solve(problem, "trip").iterations <= 8
    assert integral(s.u * s.dx) == approx(3, rel=1e-9)


@pytest.mark.slow_on_ranks
def test_constraints_that_cannot_be_met_are_left_to_another_method():
    def impossible(s):
        return [(s.u * s.dx, 10, None)]

    assert "primal-dual" in pc.solve(heating(impossible)[1], "trip", verbose=False).message
    result = pc.solve(heating(impossible)[1], verbose=False)
    assert (result.status, result.method) == ("infeasible", "primal-dual")


@pytest.mark.parametrize(
    "kind",
    [
        lambda s: [(s.y * s.dx, None, 1), (s.u * s.dx, 1, None)],
        lambda s: [s.y * s.dx == 1, s.u * s.dx == 1, (2 * s.y * s.dx, 2, None)],
    ],
    ids=["opposite inequalities", "equalities"],
)
def test_constraints_that_the_equation_makes_dependent_are_met(kind):
    """State and control have the same integral, but for round-off."""
    s, random = Square(4), np.random.default_rng(4)
    F = (s.laplace + (s.y - s.u) * s.v) * s.dx
    problem = s.problem((s.u - 3) ** 2 * s.dx, F, bcs=[], constraints=kind(s))
    for _ in range(6):
        s.y.x.array[:], s.u.x.array[:] = 0, random.uniform(-1, 2, len(s.u.x.array))
        assert solve(problem, "trip", max_iterations=4).objective == approx(4, rel=1e-8)


def test_inexact_solves_leave_the_sum_of_two_constraints_redundant():
    def parts(s):
        return [s.y * share * s.dx == 0.05 for share in (s.x[0], 1 - s.x[0])]

    inexact = {"ksp_type": "gmres", "pc_type": "jacobi"}
    _, redundant = heating(lambda s: [*parts(s), s.y * s.dx == 0.1])
    result, reference = solve(redundant, petsc_options=inexact), solve(heating(parts)[1])
    assert result.objective == approx(reference.objective, rel=1e-8)
    assert result.iterations <= reference.iterations + 2
    assert result.multipliers[:2] + result.multipliers[2] == approx(reference.multipliers, rel=1e-5)


@pytest.mark.parametrize("power", [2, 4])
def test_a_small_start_does_not_overshoot_a_least_norm(power):
    """The linearised constraint asks for 1e6 or 1e18 times too much. The optimum is y = u = 1."""
    s = Square(4)
    s.u.x.array[:] = 1e-6
    J, F = ((s.u - 0.5) ** 2 + 1) * s.dx, (s.laplace + (s.y - s.u) * s.v) * s.dx
    problem = s.problem(J, F, bcs=[], constraints=[(s.y**power * s.dx, 1, None)], bounds=(0, None))
    result = solve(problem)
    assert max(row.objective for row in result.history) < 1e3
    assert integral(s.y**power * s.dx) == approx(1)
    assert result.objective <= 1.25 * (1 + 1e-7)


def test_cauchy_steps_alone_go_on_gaining_where_a_budget_holds(monkeypatch):
    def no_gain(problem, origin, _):
        return replace(problem._projected(origin, origin.at.step), decrease=-np.inf)

    monkeypatch.setattr(TangentialProblem, "_projected_newton", no_gain)
    s = Square(12)
    cost = (s.y - 0.3 * s.wave() - 0.1) ** 2 * s.dx
    budget = pc.Constraint(s.u * s.x[0] * s.dx, upper=1.0)
    problem = s.problem(cost, (s.laplace - s.u * s.v) * s.dx, constraints=[budget], bounds=(0, 20))
    result = pc.solve(problem, "trip", max_iterations=15, verbose=False)
    assert result.multipliers[0] > 0
    assert (np.diff([row.objective for row in result.history]) < 0).all()
    assert all(row.step > 0 for row in result.history[1:])
