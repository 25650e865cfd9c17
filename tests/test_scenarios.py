"""One control for many values of the data."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dense import Cooling, Dense, Heater
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from models import WORLD, distance, largest, solve
from scipy import optimize

import pdecontrol as pc
from pdecontrol.inference.risk import Risk

CONDUCTIVITIES, WALLS = [0.5, 1.0, 0.5, 2.0, 0.7], [0.0, 0.3, 1.2, 0.1, 1.5]
WEIGHTS = np.array([3, 1, 2, 0, 2]) / 8


def varied(s, **rest):
    data = {s.k: CONDUCTIVITIES, s.wall: WALLS}
    return pc.Scenarios(data, weights=8 * WEIGHTS, **rest)


def dense_objectives(dense, u):
    pairs = zip(CONDUCTIVITIES, WALLS, strict=True)
    return np.array([dense.objective(u, k=k, wall=wall) for k, wall in pairs])


def test_scenarios_agree_with_a_list_of_states():
    s = Heater()
    result = solve(s.heating(scenarios=pc.Scenarios({s.k: [0.5, 2]}, [1, 3]), bounds=(0, 4)))
    assert s.k.value == 1 and distance(s.y, result.state[0]) == 0
    states = [fem.Function(s.V) for _ in range(2)]
    J = s.constant(0.25) * s.cost(states[0]) + s.constant(0.75) * s.cost(states[1])
    F = [s.equation(y, s.constant(k)) for y, k in zip(states, [0.5, 2], strict=True)]
    s.u.x.array[:] = 0
    listed = solve(s.problem(J, F, state=states, bounds=(0, 4)))
    assert largest(listed.control) == pytest.approx(4)
    assert result.objective == pytest.approx(listed.objective, rel=1e-7)
    assert result.objective == pytest.approx(result.objectives @ [0.25, 0.75])
    for ours, theirs in zip(
        result.state + result.adjoint, listed.state + listed.adjoint, strict=True
    ):
        assert distance(ours, theirs) < 1e-6


def test_cvar_agrees_with_a_dense_solve():
    dense, level = Dense(3), 0.6
    s = Heater(3, MPI.COMM_SELF)
    scenarios = varied(s, risk=pc.CVaR(level), comm=WORLD)
    result = solve(s.heating(scenarios=scenarios))
    # The unknowns are the value at risk, each scenario's excess over it, and the control.
    found = optimize.minimize(
        lambda z: z[0] + WEIGHTS @ z[1:6] / (1 - level),
        np.zeros(22),
        bounds=[(None, None)] + [(0, None)] * 5 + [(None, None)] * 16,
        constraints={
            "type": "ineq",
            "fun": lambda z: z[0] + z[1:6] - dense_objectives(dense, z[6:]),
        },
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert result.objective == pytest.approx(found.fun, rel=1e-7)
    assert result.objectives == pytest.approx(
        dense_objectives(dense, dense.entries(result.control))
    )
    for state, wall in zip(result.state, WALLS, strict=True):
        assert dense.entries(state)[dense.nodes(np.zeros((1, 2)))] == pytest.approx(wall)


@given(
    st.lists(st.floats(-5, 5), min_size=5, max_size=5), st.floats(0.01, 0.99), st.floats(0.01, 9)
)
def test_the_smoothed_risk_lies_between_mean_and_cvar(objectives, level, smoothing):
    objectives, caps = np.array(objectives), WEIGHTS / (1 - level)
    cvar = min(t + caps @ np.maximum(objectives - t, 0) for t in objectives)
    assert Risk(caps, WEIGHTS, 0.0).assess(objectives).value == pytest.approx(cvar)
    risk, step = Risk(caps, WEIGHTS, smoothing), 1e-7 * np.arange(5)
    here = risk.assess(objectives)
    assert WEIGHTS @ objectives - 1e-9 <= here.value <= cvar + 1e-9
    assert risk.assess(objectives + step).value - here.value == pytest.approx(
        here.shares @ step, abs=1e-10
    )


def test_scenarios_with_one_operator_share_its_factorization():
    def factorizations(count):
        s = Heater()
        loads = [lambda x, i=i: np.sin(i * x[0]) for i in range(1, count + 1)]
        scenarios = pc.Scenarios({s.load: loads, s.wall: np.arange(count)})
        problem = s.heating(scenarios=scenarios)
        f = pc.reduced(problem)
        f.gradient(f.x0)
        return solve(problem).counts["factorizations"], f.counts["factorizations"]

    assert factorizations(16) <= factorizations(1)


def test_experiments_share_the_factorizations_of_a_controlled_operator():
    def solved(count):
        s = Heater()
        equation = (ufl.exp(s.u) * s.laplace - 20 * s.k * s.v) * s.dx
        cost = ((s.y - s.k * s.x[0]) ** 2 + 1e-3 * (s.u**2 + ufl.grad(s.u) ** 2)) * s.dx
        scenarios = pc.Scenarios({s.k: (-1.0) ** np.arange(count)})
        return solve(s.problem(cost, equation, scenarios=scenarios))

    one, many = solved(1), solved(16)
    assert one.iterations == many.iterations > 3
    assert many.counts["factorizations"] <= one.counts["factorizations"]


@pytest.mark.parallel
def test_each_scenario_has_its_own_free_level():
    s = Heater(comm=MPI.COMM_SELF)
    flux = ufl.FacetNormal(s.mesh)[0] * s.v * ufl.ds(degree=1)
    points, heights = np.array([[0.1, 0.2], [0.9, 0.5], [0.4, 0.8]]), [3.0, -1.0, 0.5]
    sensors, k = pc.Sensors(s.y, points, points[:, 0]), s.constant(2)
    scenarios = pc.Scenarios({sensors: np.add.outer(heights, points[:, 0])}, comm=WORLD)
    equation = k * s.laplace * s.dx - flux
    problem = s.problem(None, equation, control=k, bcs=[], sensors=sensors, scenarios=scenarios)
    result = solve(problem)
    assert result.control == pytest.approx(1) and result.history[0].objective < 10
    assert [y.x.array.min() for y in result.state] == pytest.approx(heights)
    # Three regressions on x, each with its own intercept.
    assert pc.posterior(problem, result).variance == pytest.approx(1 / (3 * points[:, 0].var()))


@pytest.mark.parallel
@pytest.mark.parametrize("state_bounds", [None, (None, 0.25)])
def test_constraints_hold_in_every_scenario(state_bounds):
    dense, s = Dense(), Heater(comm=MPI.COMM_SELF)
    constraints = [s.u * s.dx == 3.0, pc.Constraint(s.y * s.dx, upper=0.108)]
    scenarios = pc.Scenarios({s.k: [2, 0.8, 1]}, comm=WORLD)
    result = solve(
        s.heating(scenarios=scenarios, constraints=constraints, state_bounds=state_bounds)
    )
    integrals = [sum(dense.mass @ dense.entries(each)) for each in (result.control, *result.state)]
    assert integrals == pytest.approx([3, 0.108 * 0.4, 0.108, 0.108 * 0.8])
    assert max(largest(y) for y in result.state) <= (0.25 if state_bounds else np.inf)
    assert result.multipliers.shape == (2,) and result.multipliers[1] > 0


@pytest.mark.parallel
def test_in_time_each_scenario_has_its_own_start_and_series():
    s = Cooling()
    starts, loads, walls = [0.0, 2.0], [[1, 2, 3], lambda t: 5 * t], [1.0, -1.0]
    height = s.constant(0)
    data = {s.load: 0.0, s.wall: height * s.t}
    problem = s.heating(
        data=data, scenarios=pc.Scenarios({s.before: starts, s.load: loads, height: walls})
    )
    result = solve(problem)
    gradient = 0
    for index in range(2):
        height.value = walls[index]
        alone = s.heating(data=data | {s.load: loads[index]}, initial_state=starts[index])
        alone.set_trajectory(s.u, result.control)
        f = pc.reduced(alone)
        gradient += (last := f.gradient(f.x0))
        assert f(f.x0) == pytest.approx(result.objectives[index])
        assert alone.trajectory(s.y).array == pytest.approx(result.state[index].array)
    assert largest(np.abs(gradient)) < 1e-6 * largest(np.abs(last))
    assert solve(problem).iterations == 0


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_a_run_resumes_in_a_later_round_and_is_saved(folder):
    s = Heater(comm=MPI.COMM_SELF)

    def problem():
        s.u.x.array[:] = s.y.x.array[:] = 0
        return s.heating(scenarios=varied(s, risk=pc.CVaR(0.6), comm=WORLD))

    whole = solve(problem())
    cut = pc.solve(
        problem(), checkpoint=folder / "run", max_iterations=whole.iterations - 2, verbose=False
    )
    resumed = solve(again := problem(), checkpoint=folder / "run")
    assert not cut.converged and resumed.iterations <= whole.iterations + 1
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-7)
    dense = Dense()
    assert resumed.objectives == pytest.approx(
        dense_objectives(dense, dense.entries(resumed.control))
    )
    assert [y.x.array[s.boundary_dofs()[0]] for y in resumed.state] == pytest.approx(WALLS)
    resumed.save(folder / "result")
    loaded = pc.load(folder / "result", again)
    assert loaded.objectives == pytest.approx(resumed.objectives)
    assert loaded.state[4].x.array == pytest.approx(resumed.state[4].x.array)


@pytest.mark.parametrize(
    ("scenarios", "cause"),
    [
        (lambda s: pc.Scenarios({s.k: [1, 2], s.wall: [1]}), "differ in length"),
        (lambda s: pc.Scenarios({s.k: [1, 2]}, weights=[1]), "as many weights"),
        (lambda s: pc.Scenarios({s.k: [1, 2]}, weights=[2, -1]), "not negative"),
        (lambda s: pc.Scenarios({s.k: 2.0}), "a list"),
        (lambda s: pc.Scenarios({s.k: [1, np.nan]}), "scenario 1"),
        (lambda s: pc.Scenarios({s.k: [[1, 2]]}), "2 entries"),
        (lambda s: pc.Scenarios({s.load: [np.ones(3)]}), "not as long"),
        (lambda s: pc.Scenarios({s.u: [1, 2]}), "not the control"),
        (lambda s: pc.Scenarios({s.load: [0, s.y]}), "reads the state"),
        (lambda s: pc.Scenarios({s.constant(0): [1, 2]}), "never reads"),
        (lambda s: pc.Scenarios({s.k: [1, 2]}, risk=pc.CVaR(1)), "below 1"),
    ],
)
def test_bad_scenarios_are_refused(scenarios, cause):
    s = Heater()
    with pytest.raises(pc.ModelError, match=cause):
        s.heating(scenarios=scenarios(s))


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size < 2, reason="needs two groups")
def test_groups_need_a_scenario_each_and_one_mesh():
    for n, count, cause in (4, 1, "at least as many"), (4 + WORLD.rank, 4, "same mesh"):
        s = Heater(n, MPI.COMM_SELF)
        with pytest.raises(pc.ModelError, match=cause):
            s.heating(scenarios=pc.Scenarios({s.k: [1] * count}, comm=WORLD))
