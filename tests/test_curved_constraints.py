"""Bounds on a squared norm of the state or on a compliance, which are strongly curved."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square, integral, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.discrete.model import Linearization
from pdecontrol.solvers.fullspace.interior import InteriorMethod
from pdecontrol.solvers.fullspace.primal_dual import PrimalDual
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


@pytest.mark.slow_on_ranks
def test_the_discrepancy_principle():
    s = Square(16)
    data = s.wave() * ufl.exp(-11 * ((s.x[0] - 0.4) ** 2 + (s.x[1] - 0.5) ** 2))
    assert against_the_lagrangian(s, s.u**2, (s.y - data) ** 2, 3e-5).iterations <= 35


def test_a_rejected_step_leaves_the_multiplier_alone(monkeypatch):
    def step(method):
        before, report = method.memory.own.multiplier, original(method)
        if not report.accepted:
            kept.append(method.memory.own.multiplier is before)
        return report

    s, kept, original = Square(8), [], PrimalDual._step
    monkeypatch.setattr(PrimalDual, "_step", step)
    monkeypatch.setattr(PrimalDual, "_try", lambda *_: (None, -np.inf))
    constraints = [pc.Constraint((s.y - s.wave()) ** 2 * s.dx, upper=1e-3)]
    problem = s.problem(s.u**2 * s.dx, (s.laplace - s.u * s.v) * s.dx, constraints=constraints)
    pc.solve(problem, "primal-dual", max_iterations=2, verbose=False)
    assert kept == [True, True]


def focus(method=None):
    s = Square(24)
    square = (s.x[0] - 0.5) ** 2 + (s.x[1] - 0.5) ** 2
    cost = 1e-6 * s.u**2 - ufl.exp(-100 * square) * s.y
    leakage = ufl.conditional(square > 0.04, s.y**2, 0)
    return against_the_lagrangian(s, cost, leakage, 1e-5, method, bounds=(-500, 500))


@pytest.mark.slow_on_ranks
def test_a_focus_with_little_leakage():
    assert focus().iterations <= 100


@pytest.mark.serial
def test_trip_yields_after_steps_that_the_curvature_has_spoilt(monkeypatch):
    monkeypatch.setattr(trip, "TRIP", replace(trip.TRIP, curved_steps=1))
    assert "strongly curved constraint" in focus().message


def test_the_slack_of_a_squared_norm_starts_above_zero(monkeypatch):
    s, limit, slacks = Square(8), 1e-9, []

    def linearize_at(method, x, *rest):
        slacks.extend(x[method.program.slacks])
        return original(method, x, *rest)

    original = InteriorMethod._linearize_at
    monkeypatch.setattr(InteriorMethod, "_linearize_at", linearize_at)
    s.u.x.array[:] = 1
    constraints = [pc.Constraint((s.y - s.wave()) ** 2 * s.dx, upper=limit)]
    problem = s.problem(s.u**2 * s.dx, (s.laplace - s.u * s.v) * s.dx, constraints=constraints)
    pc.solve(problem, "primal-dual", max_iterations=1, verbose=False)
    assert 0 < np.concatenate(WORLD.allgather(slacks))[0] < limit


@pytest.mark.slow
@pytest.mark.serial
def test_a_smoothed_norm_as_a_constraint():
    s = Square(8, control=("DG", 0))
    cost = (s.y - 0.1 * s.wave()) ** 2 + 1e-6 * s.u**2
    assert against_the_lagrangian(s, cost, ufl.sqrt(s.u**2 + 1e-3), 0.3).multipliers[0] > 0


@pytest.mark.serial
def test_the_factorization_holds_the_curvature_of_the_constraint():
    result = focus(pc.PrimalDualOptions(factorize=True))
    assert sum(row.inner_iterations for row in result.history) < 600


@pytest.mark.serial
def test_the_lightest_bar_is_preconditioned_with_the_equations_curvature(monkeypatch):
    """Under a bound on the compliance, the best cross-section is proportional to the force."""
    cells, options = 300, pc.PrimalDualOptions(factorize=True)
    s = Square(control=("DG", 0), domain=mesh.create_unit_interval(WORLD, cells))
    force = fem.Function(s.u.function_space)
    force.interpolate(lambda x: np.exp(-7 * x[0]))
    problem = s.problem(
        s.u * s.dx,
        (s.u * s.y.dx(0) - force) * s.v.dx(0) * s.dx,
        bcs=[fem.dirichletbc(0.0, s.boundary_dofs(lambda x: x[0] == 0), s.V)],
        bounds=(1e-6, None),
        constraints=[pc.Constraint(force * s.y.dx(0) * s.dx, upper=1.0)],
    )

    def inner_iterations():
        s.y.x.array[:], s.u.x.array[:] = 0, 0.1
        result = solve(problem, options)
        assert result.objective == approx(integral(force * s.dx) ** 2, rel=1e-7)
        return sum(row.inner_iterations for row in result.history)

    exact = inner_iterations()
    monkeypatch.setattr(Linearization, "factorize_exactly", lambda *_: None)
    assert 3 * exact < inner_iterations()


def test_a_concave_objective_does_not_pay_for_leaving_a_ball():
    """The state is at most as large as the control, and equals a constant one."""
    s = Square(4)
    s.u.x.array[:] = np.random.default_rng(0).uniform(-1, 2, len(s.u.x.array))
    F, ball = (s.laplace + (s.y - s.u) * s.v) * s.dx, pc.Constraint(s.u**2 * s.dx, upper=1)
    result = solve(s.problem((3 - s.y**2) * s.dx, F, bcs=[], constraints=[ball]), "primal-dual")
    assert result.objective == approx(2, rel=1e-7)
    assert min(row.objective for row in result.history) > -20


@pytest.mark.parametrize(
    ("gamma", "waves", "limit", "bounds"),
    [(1e-7, 1, 7, (-5, None)), (1e-7, 2, 1, (0, None)), (1e-8, 2, 0.08, (None, None))],
)
def test_a_budget_of_energy_beside_a_weak_regularization(gamma, waves, limit, bounds):
    s = Square(24)
    cost = (s.y - 0.3 * s.wave(waves)) ** 2 + s.constant(gamma) * s.u**2
    assert against_the_lagrangian(s, cost, s.u**2, limit, bounds=bounds).iterations <= 40
