"""Steep one-sided penalties in the objective, against bounded least squares in dense algebra."""

from functools import cache

import numpy as np
import pytest
import ufl
from dense import Dense, Heater
from models import Square, integral, solve
from pytest import approx
from scipy.optimize import lsq_linear

import pdecontrol as pc
from pdecontrol.forms.penalties import with_penalties_times
from pdecontrol.interface import penalty_path
from pdecontrol.solvers.driver import Halt
from pdecontrol.solvers.trip import Trip

N, GAMMA, FACTOR = 16, 1e-4, 1e8
LIMITS = {"state": 0.6, "control": 20.0}


def limited(which, **rest):
    heater = Heater(N)
    heater.gamma.value, on_state = GAMMA, heater.constant(which == "state")
    excess = on_state * heater.y + (1 - on_state) * heater.u - heater.constant(LIMITS[which])
    at_nodes = ufl.dx(heater.mesh, scheme="vertex", degree=1)
    heater.J += FACTOR / 2 * ufl.max_value(excess, 0) ** 2 * at_nodes
    return heater, heater.heating(**rest)


@cache
def optimum(which):
    """max(e, 0)^2 is the least (e + s)^2 with s >= 0."""
    dense = Dense(N)
    root, size = np.linalg.cholesky(dense.mass).T, len(dense.mass)
    weights = np.sqrt(FACTOR * dense.mass.sum(axis=1))
    values = dense.solution if which == "state" else np.eye(size)
    of_control = np.vstack([root @ dense.solution, GAMMA**0.5 * root, weights[:, None] * values])
    of_slack = np.vstack([np.zeros((2 * size, size)), np.diag(weights)])
    rhs = np.concatenate([root.sum(axis=1), np.zeros(size), weights * LIMITS[which]])
    outside = np.linalg.qr(of_control, mode="complete")[0][:, size:].T
    return lsq_linear(outside @ of_slack, outside @ rhs, (0, np.inf), "bvls", tol=1e-15).cost


@pytest.mark.parallel
@pytest.mark.parametrize("which", LIMITS)
def test_a_steep_penalty_takes_few_iterations(which):
    result = solve(limited(which)[1], max_iterations=30)
    assert result.objective == approx(optimum(which), rel=1e-7)


@pytest.mark.slow
def test_it_may_stand_in_an_integral():
    heater = limited("state")[0]
    heater.J = 2 * pc.Integral(heater.J)
    result = solve(heater.heating(), max_iterations=30)
    assert result.objective == approx(2 * optimum("state"), rel=1e-7)


def test_a_round_that_ended_too_soon_is_repeated():
    """This method's short steps have small errors while nodes are still to reach the limit."""
    assert solve(limited("state")[1], "primal-dual").objective == approx(optimum("state"), rel=1e-7)


def test_without_the_path_it_takes_many(monkeypatch):
    monkeypatch.setattr(penalty_path, "STEEP", np.inf)
    assert not pc.solve(limited("control")[1], max_iterations=60, verbose=False).converged


def test_users_see_the_full_weight_only_and_can_resume(folder):
    (heater, problem), seen = limited("state"), []

    def look(row):
        seen.append((row.objective, integral(heater.J), problem.solve_state()))

    early = pc.solve(problem, max_iterations=7, checkpoint=folder, callback=look, verbose=False)
    assert "only the weight" in early.message
    assert early.status == "max_iterations"
    assert early.objective == approx(integral(heater.J))
    assert early.objective > 100 * optimum("state")
    for reported, written, solved in seen:
        assert (reported, solved) == approx((written, written))
    assert problem.solve_state() == approx(integral(heater.J))

    resumed = solve(limited("state")[1], checkpoint=folder)
    assert resumed.objective == approx(optimum("state"), rel=1e-7)
    assert resumed.iterations <= solve(limited("state")[1]).iterations + 2


def test_a_failure_with_a_low_weight_is_not_the_problems(monkeypatch):
    problem, step, weights = limited("state")[1], Trip.step, []

    def failing(method):
        weights.append(float(problem._compiled.penalty_weight))
        if weights[-1] < 1:
            raise Halt(pc.Status.UNBOUNDED, "")
        return step(method)

    monkeypatch.setattr(Trip, "step", failing)
    result = pc.solve(problem, max_iterations=6, verbose=False)
    assert (result.status, sum(weight < 1 for weight in weights)) == ("max_iterations", 1)
    assert result.objective < result.history[0].objective


def test_which_terms_are_penalties():
    s = Square(2)
    y, u, x, factor = s.y, s.u, s.x[0], s.constant(1)
    kept = (y - abs(x)) ** 2 + u**4 / (1 + x) + ufl.exp(y * u) + ufl.conditional(x < 0.5, y, 0)
    penalties = ufl.max_value(y, 0) ** 2 + u * ufl.sqrt(1 + y**2) + 1 / (1 + u)
    form = with_penalties_times(factor, 3 * (kept + penalties) / (1 + x) * s.dx, {y, u})
    y.x.array[:], u.x.array[:], factor.value = 2, 3, 0.25
    assert integral(form) == approx(integral(3 * (kept + penalties / 4) / (1 + x) * s.dx))
