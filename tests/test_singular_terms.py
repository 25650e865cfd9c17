"""Terms whose derivatives are unbounded: entropies, fractional powers, barriers and sharp kinks."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dense import Dense, Heater
from dolfinx import mesh
from models import WORLD, Square, integral, solve
from pytest import approx
from test_full_space import FULL_SPACE

import pdecontrol as pc
from pdecontrol.interface import continuation
from pdecontrol.solvers.curvature import TangentModel, curvature_search
from pdecontrol.solvers.space import Space

N, LIMIT, BARRIER = 12, 0.6, 1e-6
CENTRES = (np.arange(8) + 0.5) / 8


def pointwise(term, start, source=lambda u: u, **rest):
    """y = source(u) in each cell, at the cost term(u) - (1 + x) y."""
    cells = ("DG", 0)
    s = Square(domain=mesh.create_unit_interval(WORLD, len(CENTRES)), control=cells, state=cells)
    s.u.interpolate(lambda x: start(x[0]))
    J = (term(s.u) - (1 + s.x[0]) * s.y) * s.dx
    return s.problem(J, (s.y - source(s.u)) * s.v * s.dx, bcs=[], **rest)


def entropy(u):
    return u * ufl.ln(u) - u


def tiny_on_the_left(x):
    return np.where(x < 0.5, 1e-40, 1.0)


@pytest.mark.sampled(every=2)
@pytest.mark.parallel
@pytest.mark.parametrize("method", ["trip", *FULL_SPACE])
def test_entries_next_to_a_singularity_are_no_minimum(method):
    result = solve(pointwise(entropy, tiny_on_the_left), method)
    assert result.objective == approx(-np.exp(1 + CENTRES).mean(), rel=1e-8)


def test_nor_is_a_control_that_lies_there_as_a_whole():
    result = solve(pointwise(entropy, lambda x: 1e-40 + 0 * x, bounds=(0, None)))
    assert result.objective == approx(-np.exp(1 + CENTRES).mean(), rel=1e-8)


def test_a_vast_slope_in_the_equation_loosens_no_test():
    result = solve(pointwise(lambda u: u, tiny_on_the_left, ufl.sqrt))
    assert result.objective == approx(-((1 + CENTRES) ** 2).mean() / 4, rel=1e-8)


@pytest.mark.parametrize("method", ["trip", "primal-dual"])
def test_a_start_in_a_kink_that_is_sharper_than_round_off(method):
    def term(u):
        return ufl.sqrt((u - 1) ** 2 + 1e-50) / 2 + (u - 1) ** 2 / 2

    result = solve(pointwise(term, np.ones_like), method)
    assert result.objective == approx(-1.5 - ((0.5 + CENTRES) ** 2).mean() / 2, rel=1e-8)


@pytest.mark.parametrize("method", ["trip", *FULL_SPACE])
def test_minimize_leaves_a_singularity_that_is_coupled_to_other_variables(method):
    matrix, best = np.array([[2.0, 1.0], [1.0, 2.0]]), np.array([1.0, 0.5])
    load = matrix @ best + 0.011 * best**0.1
    result = pc.minimize(
        lambda x: x @ matrix @ x / 2 - load @ x + 0.01 * (x**1.1).sum(),
        [1.0, 1e-30],
        jac=lambda x: matrix @ x - load + 0.011 * x**0.1,
        hess=lambda x: matrix + np.diag(0.0011 * x**-0.9),
        bounds=[(0, None)] * 2,
        method=method,
    )
    assert result.success
    assert result.x == approx(best, rel=1e-6)


def entropic_source(weight, **rest):
    heater = Heater(N)
    heater.u.x.array[:] = 1.0
    heater.load.interpolate(lambda x: 0.3 * np.exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2)))
    at_nodes = ufl.dx(heater.mesh, scheme="vertex", degree=1)
    J = (heater.y - heater.load) ** 2 / 2 * heater.dx
    J += heater.constant(weight) * entropy(heater.u) * at_nodes
    return heater, heater.problem(J, (heater.laplace - heater.u * heater.v) * heater.dx, **rest)


@pytest.mark.parallel
def test_an_entropy_that_drives_most_entries_to_their_bound_closes_its_duality_gap():
    dense, weight = Dense(N), 2e-6
    heater, problem = entropic_source(weight, bounds=(0, None))
    result = solve(problem, max_iterations=20)
    target, volumes = dense.entries(heater.load), weight * dense.mass.sum(axis=1)
    miss = dense.entries(heater.y) - target
    slope = dense.solution.T @ dense.mass @ miss
    dual = -miss @ dense.mass @ (miss / 2 + target) - volumes @ np.exp(-slope / volumes)
    assert result.objective == approx(dual, rel=1e-8)


def test_without_that_bound_the_message_asks_for_it():
    result = pc.solve(entropic_source(2e-6)[1], max_iterations=60, verbose=False)
    assert not result.converged
    assert "left the domain" in result.message


@pytest.mark.parametrize("method", ["trip", *FULL_SPACE])
def test_minimize_asks_for_it_too(method):
    def minimized(bounds):
        return pc.minimize(
            lambda x: x[0] ** 1.5 + x[0] + (x[1] - 1) ** 2 + 1,
            [1.0, 3.0],
            jac=lambda x: np.array([1.5 * x[0] ** 0.5 + 1, 2 * x[1] - 2]),
            hess=lambda x: np.diag([0.75 * x[0] ** -0.5, 2]),
            bounds=bounds,
            method=method,
            options={"maxiter": 60},
        )

    free, bounded = minimized(None), minimized([(0, None), (None, None)])
    assert not free.success and "left the domain" in free.message
    assert bounded.success and bounded.fun == approx(1, rel=1e-7)


def test_a_search_that_found_no_direction_proves_nothing():
    """A stiff mode fills the probe, and the preconditioner leaves nothing of it."""
    stiffness = np.array([1e60, 1.0])
    model = TangentModel(
        Space(MPI.COMM_SELF, np.ones(2)),
        gradient=np.ones(2),
        hessian=lambda step: stiffness * step,
        project=lambda gradient: (gradient / stiffness, gradient),
        moved=lambda step: (step, step),
        probe=np.sqrt(stiffness),
    )
    assert not list(curvature_search(model, 10))[-1].is_settled


def barred():
    heater = Heater(N)
    heater.gamma.value = 1e-4
    heater.J -= BARRIER * ufl.ln(LIMIT - heater.y) * ufl.dx(heater.mesh, scheme="vertex", degree=1)
    return heater, heater.heating()


@cache
def barred_optimum():
    """Newton's method, on weights that fall slowly enough for whole steps."""
    dense = Dense(N)
    solution, mass, u = dense.solution, dense.mass, np.zeros(len(dense.mass))
    for weight in np.repeat(np.geomspace(1, BARRIER, 60), 5):
        room, weights = LIMIT - solution @ u, weight * mass.sum(axis=1)
        gradient = solution.T @ (mass @ (solution @ u - 1) + weights / room) + 1e-4 * mass @ u
        hessian = solution.T @ (mass + np.diag(weights / room**2)) @ solution + 1e-4 * mass
        u -= np.linalg.solve(hessian, gradient)
    return dense.objective(u, gamma=1e-4) - weights @ np.log(LIMIT - solution @ u)


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
@pytest.mark.parametrize("method", [None, "primal-dual"])
def test_a_weak_barrier_of_the_users_takes_few_iterations(method):
    result = solve(barred()[1], method, max_iterations=60)
    assert result.objective == approx(barred_optimum(), rel=1e-8)


def test_without_the_path_it_takes_many(monkeypatch):
    monkeypatch.setattr(continuation, "FIRST_EXITS", np.inf)
    assert not pc.solve(barred()[1], max_iterations=60, verbose=False).converged


def test_a_run_on_the_path_reports_the_written_objective_and_can_resume(folder):
    heater, problem = barred()
    early = pc.solve(problem, max_iterations=12, checkpoint=folder, verbose=False)
    assert "barriers in the objective still had the weight" in early.message
    assert early.objective == approx(integral(heater.J))
    resumed = solve(barred()[1], checkpoint=folder, max_iterations=50)
    assert resumed.objective == approx(barred_optimum(), rel=1e-8)
