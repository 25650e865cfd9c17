"""abs(u) in the objective."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square, distance, integral, largest, smallest, solve
from pytest import approx

import pdecontrol as pc


def tracking(s, source, size, beta=2e-3, **rest):
    J = ((s.y - s.wave(2)) ** 2 / 2 + 1e-4 * source**2 + s.constant(beta) * size) * s.dx
    return s.problem(J, (s.laplace - source * s.v) * s.dx, **rest)


def zeros(values):
    values = values.x.array if isinstance(values, fem.Function) else values
    return WORLD.allreduce(np.count_nonzero(values == 0)) / WORLD.allreduce(values.size)


@pytest.mark.parametrize("method", [None, "primal-dual"])
@pytest.mark.parallel
def test_it_is_the_split_formulation_with_true_zeros(method):
    s = Square(12, control=("DG", 0))
    result = solve(tracking(s, s.u, abs(s.u), bounds=(-15, 20)), method)
    a, b = fem.Function(s.u.function_space), fem.Function(s.u.function_space)
    split = solve(tracking(s, a - b, a + b, control=[a, b], bounds=[(0, 20), (0, 15)]))
    a.x.array[:] -= b.x.array
    assert result.objective == approx(split.objective, rel=1e-8)
    assert distance(result.control, a) < 1e-3
    assert distance(result.control, s.u) == 0
    assert zeros(s.u) == zeros(np.round(a.x.array, 3)) > 0.1
    assert (smallest(s.u), largest(s.u)) == approx((-15, 20))


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("method", [None, "primal-dual"])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_the_extreme_weights_leave_nothing_or_everything(method, bounds):
    s = Square(6, control=("DG", 0))
    s.u.x.array[:] = 3.0
    assert zeros(solve(tracking(s, s.u, abs(s.u), 1.0, bounds=bounds), method).control) == 1
    smooth = solve(tracking(s, s.u, abs(s.u), 0.0, bounds=bounds), method)
    solve(faint := tracking(s, s.u, abs(s.u), 1e-14, bounds=bounds), method)
    assert faint.solve_state() == approx(smooth.objective, rel=1e-7)


@pytest.mark.parametrize(("degree", "corner", "midpoint"), [(1, 1 / 3, 0.0), (2, 1 / 19, 16 / 57)])
def test_the_discrete_norm_is_a_positive_sum_over_the_nodes(degree, corner, midpoint):
    s = Square(2, control=("DG", degree))
    s.u.x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(len(s.u.x.array))
    s.u.x.scatter_forward()
    problem = s.problem(abs(-2 * s.u) * s.dx, (s.y - s.u) * s.v * s.dx)
    owned = s.u.function_space.dofmap.list[: s.mesh.topology.index_map(2).size_local]
    weights = np.repeat([corner, midpoint], 3)[: owned.shape[1]] / 8
    assert problem.solve_state() == approx(
        2 * WORLD.allreduce((abs(s.u.x.array[owned]) @ weights).sum())
    )


@pytest.mark.parallel
def test_numbers_are_shrunk_by_their_own_weights():
    s = Square(2)
    u, target, beta = s.constant([0, 0, 0]), s.constant([3.0, -0.5, -2.0]), s.constant(1.0)
    J = (ufl.dot(u - target, u - target) / 2 + beta * (abs(u[0]) + abs(u[1]))) * s.dx
    problem = s.problem(J, (s.y - u[0]) * s.v * s.dx, control=u)
    assert list(solve(problem).control) == [approx(2), 0, approx(-2)]
    beta.value = 0.25
    assert solve(problem).control == approx([2.75, -0.25, -2])
    beta.value = -1.0
    with pytest.raises(pc.ModelError, match="negative factor"):
        solve(problem)
    u.value = [1, -1, 0]
    rewarded = s.problem(J, (s.y - u[0]) * s.v * s.dx, control=u)
    assert solve(rewarded).control == approx([4, -1.5, -2])


def test_a_budget_is_a_penalty_with_its_multiplier():
    s = Square(6, control=("DG", 0))
    priced = solve(tracking(s, s.u, abs(s.u)))
    budget = pc.Constraint(abs(s.u) * s.dx, upper=integral(abs(s.u) * s.dx))
    s.u.x.array[:] = 0.0
    result = solve(tracking(s, s.u, s.y, beta=0.0, constraints=[budget]))
    assert result.multipliers == approx([2e-3], rel=1e-4)
    assert distance(result.control, priced.control) < 1e-2


def rod():
    """Heat flow in a rod, which is to follow a wave."""
    s = Square(domain=mesh.create_unit_interval(WORLD, 8))
    s.u, s.previous, s.time = fem.Function(s.V), fem.Function(s.V), s.constant(0.0)
    s.misfit = (s.y - ufl.sin(2 * np.pi * (s.x[0] - s.time))) ** 2

    def problem(cost, source=0, **rest):
        return pc.TransientProblem(
            objective=(s.misfit + cost) * s.dx,
            equation=((6 * (s.y - s.previous) - source) * s.v + 0.05 * s.laplace) * s.dx,
            state=s.y,
            previous=s.previous,
            times=np.linspace(0, 1, 7),
            time=s.time,
            **rest,
        )

    return s, problem


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_in_time_with_bounds_that_change():
    s, problem = rod()
    a, b = fem.Function(s.V), fem.Function(s.V)
    sparse = problem(0.01 * s.u**2 + 0.1 * abs(s.u), s.u, control=s.u, bounds=(-2, 1 + s.time))
    sparse.set_trajectory(s.u, -1.0)
    result = solve(sparse)
    bounds = [(0, 1 + s.time), (0, 2)]
    split = solve(
        problem(0.01 * (a - b) ** 2 + 0.1 * (a + b), a - b, control=[a, b], bounds=bounds)
    )
    assert result.objective == approx(split.objective, rel=1e-7)
    assert result.control.array == approx(split.control[0].array - split.control[1].array, abs=1e-3)
    assert np.array_equal(sparse.trajectory(s.u).array, result.control.array)
    assert zeros(result.control.array) > 0.1
    sparse.set_trajectory(s.u, 0.0)
    sparse.start_from(result)
    assert sparse.solve_state() == approx(result.objective, rel=1e-7)


@pytest.mark.parametrize("role", ["initial_state", "bcs"])
def test_a_sparse_control_outside_the_forms(role):
    """Between bounds of one sign, abs(u) is a linear term."""
    s, problem = rod()
    rest = {"initial_state": s.u}
    if role == "bcs":
        rest = {"bcs": [fem.dirichletbc(s.u, s.boundary_dofs())]}
    sparse, linear = (
        solve(problem(0.01 * s.u**2 + 0.02 * size, control=s.u, bounds=(-5, 0), **rest))
        for size in (abs(s.u), -s.u)
    )
    assert sparse.objective == approx(linear.objective, rel=1e-7)
    assert smallest(sparse.control.array if role == "bcs" else sparse.control) < -0.1
