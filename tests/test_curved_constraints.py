"""Tight bounds on a squared norm of the state, whose gradient turns with every step."""

from dataclasses import replace

import pytest
import ufl
from models import Square, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.solvers.trip import method as trip

pytestmark = pytest.mark.parallel


def against_the_lagrangian(s, cost, square, limit, method=None, **rest):
    """These problems are convex, so the Lagrangian's minimum proves the solution."""
    equation, weight = (s.laplace - s.u * s.v) * s.dx, s.constant(0)
    constraints = [pc.Constraint(square * s.dx, upper=limit)]
    result = solve(s.problem(cost * s.dx, equation, constraints=constraints, **rest), method)
    s.y.x.array[:], s.u.x.array[:], weight.value = 0, 0, result.multipliers[0]
    dual = solve(s.problem((cost + weight * square) * s.dx, equation, **rest))
    assert result.objective == approx(dual.objective - result.multipliers[0] * limit, rel=1e-7)
    return result


def test_the_discrepancy_principle():
    s = Square(16)
    data = s.wave() * ufl.exp(-11 * ((s.x[0] - 0.4) ** 2 + (s.x[1] - 0.5) ** 2))
    assert against_the_lagrangian(s, s.u**2, (s.y - data) ** 2, 3e-5).iterations <= 35


def focus(method=None):
    s = Square(24)
    square = (s.x[0] - 0.5) ** 2 + (s.x[1] - 0.5) ** 2
    cost = 1e-6 * s.u**2 - ufl.exp(-100 * square) * s.y
    leakage = ufl.conditional(square > 0.04, s.y**2, 0)
    return against_the_lagrangian(s, cost, leakage, 1e-5, method, bounds=(-500, 500))


def test_a_focus_with_little_leakage():
    assert focus().iterations <= 100


def test_trip_yields_after_steps_that_the_curvature_has_spoilt(monkeypatch):
    monkeypatch.setattr(trip, "TRIP", replace(trip.TRIP, curved_steps=1))
    assert "strongly curved constraint" in focus().message


def test_the_factorization_holds_the_curvature_of_the_constraint():
    result = focus(pc.PrimalDualOptions(factorize=True))
    assert sum(row.inner_iterations for row in result.history) < 600
