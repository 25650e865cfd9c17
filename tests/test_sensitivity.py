"""Derivatives of the optimal objective, against differences of optima that are solved anew."""

from mpi4py import MPI

import numpy as np
import pytest
from dense import Cooling, Heater
from dolfinx import fem
from models import WORLD, solve

import pdecontrol as pc

H = 1e-3


def difference(problem, values, direction=1.0):
    """`values` is the array that holds the parameter."""
    held, optima = values.copy(), []
    for sign in (1, -1):
        values[...] = held + sign * H * direction
        optima.append(solve(problem, tol=1e-11).objective)
    values[...] = held
    return pytest.approx((optima[0] - optima[1]) / (2 * H), rel=1e-4, abs=1e-9)


def tilt(s):
    function = fem.Function(s.V)
    function.interpolate(lambda x: 1 + x[0] * x[1] ** 2)
    return function.x.array


def along(function, direction):
    space = function.function_space
    size = space.dofmap.index_map.size_local
    return space.mesh.comm.allreduce(function.x.array[:size] @ direction[:size])


def test_constants_in_forms_conditions_bounds_and_priors():
    s = Heater()
    limit, volume, length = map(s.constant, (1.5, 1.9, 0.5))
    problem = s.heating(
        bounds=(None, 2 * limit),
        constraints=[pc.Constraint(s.u * s.dx, lower=volume)],
        prior=pc.Prior(s.u, sigma=30.0, length=length),
    )
    result = solve(problem, tol=1e-11)
    for parameter in s.k, s.wall, limit, volume, length:
        found = pc.sensitivity(problem, result, parameter)
        assert abs(found) > 1e-5 and found == difference(problem, parameter.value)


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_functions_in_forms_conditions_bounds_and_priors():
    s = Heater()
    wall, limit, mean = (fem.Function(s.V) for _ in range(3))
    limit.x.array[:] = 3
    problem = s.problem(
        s.J,
        s.F,
        bcs=[fem.dirichletbc(wall, s.boundary_dofs())],
        bounds=(None, limit),
        prior=pc.Prior(s.u, sigma=30.0, length=0.5, mean=mean),
    )
    result = solve(problem, tol=1e-11)
    for parameter in [s.load, wall, limit, mean][: 4 // WORLD.size]:
        found = along(pc.sensitivity(problem, result, parameter), tilt(s))
        assert abs(found) > 1e-5 and found == difference(problem, parameter.x.array, tilt(s))


def test_in_time_the_initial_state_a_series_and_a_constant_in_one():
    s = Cooling()
    walls, rate = np.array([0.1, 0.5, 0.2]), s.constant(2)
    problem = s.heating(data={s.wall: walls, s.target: rate * s.t})
    result = solve(problem)
    by_start, by_walls, by_rate = (
        pc.sensitivity(problem, result, p) for p in (s.before, s.wall, rate)
    )
    assert along(by_start, tilt(s)) == difference(problem, s.before.x.array, tilt(s))
    assert by_walls.array @ [1, 2, 3] == difference(problem, walls, np.array([1, 2, 3]))
    assert by_rate == difference(problem, rate.value)


@pytest.mark.parallel
def test_with_scenarios_a_shared_constant_and_each_of_their_values():
    s = Heater(comm=MPI.COMM_SELF)
    ks, walls, slopes = np.array([0.5, 1, 2]), np.array([1.5, 0.1, 0]), np.array([1, -2, 3])
    scenarios = pc.Scenarios({s.k: ks, s.wall: walls}, risk=pc.CVaR(0.5), comm=WORLD)
    problem = s.heating(scenarios=scenarios)
    result = solve(problem, tol=1e-11)
    by_target, by_k, by_wall = (pc.sensitivity(problem, result, p) for p in (s.target, s.k, s.wall))
    assert by_target == difference(problem, s.target.value)
    assert by_k @ slopes == difference(problem, ks, slopes)
    assert by_wall @ slopes == difference(problem, walls, slopes)


def test_a_loaded_result_serves(folder):
    s = Heater()
    problem = s.heating()
    result = solve(problem)
    result.save(folder)
    expected = pc.sensitivity(problem, result, s.wall)
    assert pc.sensitivity(problem, pc.load(folder, problem), s.wall) == pytest.approx(expected)


def test_what_has_no_sensitivity_is_refused():
    s = Heater()
    limit = fem.Function(s.V)
    problem = s.heating(bounds=(None, 1 + 2 * limit))
    result = solve(problem)
    for parameter, cause in (s.u, "control"), (s.constant(1), "never reads"), (limit, "expression"):
        with pytest.raises(pc.ModelError, match=cause):
            pc.sensitivity(problem, result, parameter)
    s.k.value = 1.001
    with pytest.raises(pc.ModelError, match="data have changed"):
        pc.sensitivity(problem, result, s.k)
