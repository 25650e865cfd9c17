"""Shapes, abs(u), Integrals, Dirichlet expressions and scenarios in combination."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square, solve
from pytest import approx
from scipy import optimize
from shape_models import boundary, fixed
from ufl import dot, grad

import pdecontrol as pc

STEPS, LOSSES, CEILINGS = 4, [1.0, 3.0, 0.5], [2.5, 2.0, 3.0]


class Tank(Square):
    """Every equation is that of one number, so that the truth is a few lines of NumPy."""

    def __init__(self):
        super().__init__(
            control=("DG", 0), state=("DG", 0), domain=mesh.create_unit_interval(MPI.COMM_SELF, 1)
        )
        self.dx = ufl.dx(self.mesh, degree=0)


def tank_in_time(u, loss):
    y = [0.0]
    for value in u:
        y.append((STEPS * y[-1] + value) / (STEPS + loss))
    return np.array(y[1:])


@pytest.mark.parallel
def test_a_sparse_control_in_time_with_scenarios_on_groups():
    s, targets = Tank(), np.array([1.0, 1.0, 0.6, -0.6])
    previous, target, loss, ceiling = fem.Function(s.V), *map(s.constant, (0, 0, 0))
    problem = pc.TransientProblem(
        objective=((s.y - target) ** 2 + 0.01 * s.u**2 + 0.1 * abs(s.u)) * s.dx,
        equation=(STEPS * (s.y - previous) + loss * s.y - s.u) * s.v * s.dx,
        state=s.y,
        previous=previous,
        control=s.u,
        times=np.linspace(0, 1, STEPS + 1),
        data={target: targets},
        bounds=(-5, ceiling),
        scenarios=pc.Scenarios({loss: LOSSES, ceiling: CEILINGS}, comm=WORLD),
    )

    def objective(parts):
        u = np.subtract(*parts.reshape(2, STEPS))
        misfit = np.mean([(tank_in_time(u, each) - targets) ** 2 for each in LOSSES])
        return misfit + 0.01 * np.mean(u**2) + 0.1 * parts.sum() / STEPS

    bounds = [(0, min(CEILINGS))] * STEPS + [(0, 5)] * STEPS
    truth = optimize.minimize(objective, np.zeros(2 * STEPS), bounds=bounds, tol=1e-14)
    result = solve(problem)
    u = result.control.array[:, 0]
    assert result.objective == approx(truth.fun, rel=1e-8)
    assert u[0] == approx(min(CEILINGS)) and u[2] == 0 and u[3] < 0
    for state, each in zip(result.state, LOSSES, strict=True):
        assert state.array[:, 0] == approx(tank_in_time(u, each))


@pytest.mark.parametrize(("lower", "upper"), [(-9, 1), (-9, -1), (3, 9)])
def test_the_sensitivity_by_the_bounds_of_a_sparse_control(lower, upper):
    s, bounds = Tank(), []
    for value in (lower, upper):
        bounds.append(fem.Function(s.V))
        bounds[-1].x.array[:] = value
    J = ((s.y - 3) ** 2 + 2 * abs(s.u)) * s.dx
    problem = s.problem(J, (s.y - s.u) * s.v * s.dx, bcs=[], bounds=bounds)
    result, u = solve(problem), np.clip(2, lower, upper)
    slopes = [pc.sensitivity(problem, result, bound).x.array[0] for bound in bounds]
    assert slopes == approx((2 * (u - 3) + 2 * np.sign(u)) * (u == [lower, upper]), abs=1e-6)


def test_abs_inside_an_integral_is_exact():
    s = Tank()
    norm, weight = pc.Integral(abs(s.u) * s.dx), s.constant(2)
    problem = s.problem((s.y - 3) ** 2 * s.dx + weight * norm, (s.y - s.u) * s.v * s.dx, bcs=[])
    assert solve(problem).objective == approx(5) and norm.value == approx(2)
    weight.value = 7
    assert solve(problem).control.x.array == 0


def test_scenarios_have_states_where_the_objective_has_no_derivative():
    s = Tank()
    load = s.constant(0)
    problem = s.problem(
        ufl.sqrt(pc.Integral(s.y**2 * s.dx)),
        (s.y - s.u - load) * s.v * s.dx,
        bcs=[],
        scenarios=pc.Scenarios({load: [1.0, 3.0]}),
    )
    assert problem.solve_state() == approx(2)


def test_scenarios_may_have_more_components_than_a_byte_counts():
    s = Tank()
    load, loads = s.constant(0), np.linspace(0, 1, 130) ** 2
    scenarios = pc.Scenarios({load: loads})
    problem = s.problem(s.y**2 * s.dx, (s.y - s.u + load) * s.v * s.dx, bcs=[], scenarios=scenarios)
    assert solve(problem).objective == approx(loads.var())


def test_a_constraint_on_a_state_that_all_scenarios_share_counts_once(tmp_path):
    def problem():
        s = Tank()
        z, load = fem.Function(s.V), s.constant(0)
        return s.problem(
            s.y**2 * s.dx,
            [(s.y - z + load) * s.v * s.dx, (z - s.u) * s.v * s.dx],
            state=[s.y, z],
            bcs=[],
            constraints=[z * s.dx == 1, (s.y * s.dx, None, 9)],
            scenarios=pc.Scenarios({load: [1.0, 3.0, 5.0]}),
        )

    assert len(pc.reduced(problem()).constraints) == 1 + 3
    assert solve(problem()).multipliers == approx([4, 0], abs=1e-6)
    with (older := problem())._compiled.as_in_older_checkpoints(with_scenarios=True):
        assert len(pc.reduced(older).constraints) == 3 + 3
        pc.solve(older, checkpoint=tmp_path, max_iterations=0, verbose=False)
    assert solve(problem(), checkpoint=tmp_path).objective == approx(20 / 3)


@pytest.mark.slow
def test_cvar_resumes_from_a_later_round_in_the_same_process(tmp_path):
    def problem():
        s = Tank()
        load = s.constant(0)
        scenarios = pc.Scenarios({load: [0.0, 1.0, 1.5, 5.0]}, risk=pc.CVaR(0.75))
        return s.problem(
            s.y**2 * s.dx, (s.y - s.u + load) * s.v * s.dx, bcs=[], scenarios=scenarios
        )

    same = problem()
    for _ in range(30):
        result = pc.solve(same, checkpoint=tmp_path, max_iterations=1, verbose=False)
    assert result.converged and result.iterations > 2
    assert solve(problem(), checkpoint=tmp_path).objective == approx(2.5**2)


def test_reduced_follows_the_data_of_a_dirichlet_expression():
    s = Square(domain=mesh.create_unit_interval(WORLD, 4))
    wall = s.constant(1)
    bc = pc.dirichletbc(2 * wall, s.boundary_dofs(), s.V)
    f = pc.reduced(s.problem(s.y**2 * s.dx, (s.laplace - s.u * s.v) * s.dx, bcs=[bc]))
    assert f(f.x0) == approx(4)
    wall.value = 3
    assert f(f.x0) == approx(36)


def steep_shape(scenarios=False):
    """The objective starts at 6e4, and falls by a factor of e whenever the integral gains 1/40."""
    crossed = mesh.DiagonalType.crossed
    domain = mesh.create_rectangle(WORLD, [(-1, -1), (1, 1)], (8, 8), diagonal=crossed)
    s, facets = Square(domain=domain), boundary(domain)
    load = s.constant(1)
    return s.problem(
        ufl.exp(40 * (0.8 - pc.Integral(s.y * ufl.dx))) + 1 * ufl.ds(domain),
        (dot(grad(s.y), grad(s.v)) - load * s.v) * ufl.dx,
        control=pc.Shape(domain, facets),
        bcs=[fixed(0.0, facets, s.V)],
        scenarios=pc.Scenarios({load: [1.0, 1.0]}) if scenarios else None,
    )


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("scenarios", [False, True])
def test_the_penalty_of_a_shape_falls_with_a_steep_objective(scenarios, tmp_path):
    """The best disc has the radius 1.23 and the objective 7.8."""
    problem = steep_shape(scenarios)
    while not (
        result := pc.solve(problem, checkpoint=tmp_path, max_iterations=20, verbose=False)
    ).converged:
        assert result.status == "max_iterations" and result.iterations < 200
    assert result.objective == approx(7.8, rel=0.02)


@pytest.mark.slow
def test_a_shape_in_time_is_loaded(tmp_path):
    domain = mesh.create_unit_square(WORLD, 1, 1)
    s, shape = Square(domain=domain, state=("DG", 0)), pc.Shape(domain, boundary(domain))
    previous, dx = fem.Function(s.V), ufl.dx(domain, degree=0)
    problem = pc.TransientProblem(
        objective=s.y * dx,
        equation=(s.y - previous - dot(s.x, s.x) + 1) * s.v * dx,
        state=s.y,
        previous=previous,
        control=shape,
        times=[0, 1, 2],
    )
    result = pc.solve(problem, max_iterations=2, verbose=False)
    result.save(tmp_path)
    loaded = pc.load(tmp_path, problem)
    assert np.array_equal(loaded.control.x.array, result.control.x.array)
    assert np.array_equal(loaded.state.array, result.state.array) and result.control.x.array.any()
