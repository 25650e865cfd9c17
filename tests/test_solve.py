"""What `solve` promises: units, starts, bounds, endings and reports."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, Square, distance, double_well, largest, semilinear, smallest, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.problems import bratu

pytestmark = pytest.mark.parallel


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    "factors",
    [
        {"objective": 1e-10},
        {"objective": 1e10},
        {"equation": 1e-6},
        {"equation": 1e6},
        {"unit": 1e-7},
        {"unit": 1e7, "objective": 1e-14, "equation": -1e9},
    ],
)
@pytest.mark.parametrize("height", [1, 300])  # the high target takes rejected steps
@pytest.mark.serial
def test_units_do_not_matter(factors, height):
    unit, upper = factors.get("unit", 1), 5 * height**2
    plain = solve(semilinear(12, height=height, bounds=(-1000, upper)))
    scaled = solve(semilinear(12, height=height, bounds=(-1000 / unit, upper / unit), **factors))
    assert scaled.objective == approx(
        plain.objective * factors.get("objective", 1), rel=1e-8, abs=0
    )
    assert abs(scaled.iterations - plain.iterations) <= 1
    difference = unit * scaled.control.x.array - plain.control.x.array
    assert largest(np.abs(difference)) < 1e-5 * largest(plain.control)


def test_an_optimal_start_stops_at_once():
    problem = semilinear(16)
    solve(problem)
    assert solve(problem).iterations == 0
    first = solve(problem, tol=1e-10)  # as accurate as the comparison below
    values = problem.control.x.array
    values[values > 5 - 1e-7] = 5
    again = solve(problem)
    assert again.iterations == 0
    assert again.objective == approx(first.objective, rel=1e-10)


def test_a_solution_that_is_zero_is_recognised():
    s = Square()
    problem = s.problem((s.y**2 + s.u**2) * s.dx, (s.laplace + (s.y**3 - s.u) * s.v) * s.dx)
    assert solve(problem).iterations == 0
    s.y.x.array[:], s.u.x.array[:] = 1, 3
    assert solve(problem).objective < 1e-20


@pytest.mark.parametrize("start", [5, 50, -1000, -1e9])
@pytest.mark.serial
def test_a_start_on_or_outside_a_bound_moves_inside(start):
    optimum = solve(semilinear()).objective
    problem = semilinear()
    problem.control.x.array[:] = start

    def strictly_inside(_):
        assert -1000 < problem.control.x.array.min() <= problem.control.x.array.max() < 5

    assert solve(problem, callback=strictly_inside).objective == approx(optimum, rel=1e-8)


def test_equal_bounds_fix_a_value():
    s = Square()
    left = s.u.function_space.tabulate_dof_coordinates()[:, 0] < 0.3
    upper = fem.Function(s.u.function_space)
    upper.x.array[:] = np.where(left, 2, np.inf)
    J, F = ((s.y - 1) ** 2 + 1e-3 * s.u**2) * s.dx, (s.laplace - s.u * s.v) * s.dx
    solve(s.problem(J, F, bounds=(ufl.conditional(s.x[0] < 0.3, 2.0, -50.0), upper)))
    assert (s.u.x.array[left] == 2).all()
    assert largest(s.u) > 10
    everywhere = s.problem(J, F, bounds=(3, 3))
    assert solve(everywhere).objective == approx(everywhere.solve_state(), rel=1e-10)
    assert (s.u.x.array == 3).all()


def test_an_unconverged_run_says_so_and_leaves_the_last_accepted_iterate():
    problem = semilinear(height=300, bounds=None)
    rejected = next(row for row in solve(problem).history if not row.accepted)
    problem.state.x.array[:] = problem.control.x.array[:] = 0
    seen = []
    result = pc.solve(
        problem,
        max_iterations=rejected.iteration,
        callback=lambda row: seen.append(problem.state.x.array.copy()),
        verbose=False,
    )
    assert (result.converged, result.status) == (False, "max_iterations")
    assert "max_iterations" in result.message
    assert not result.history[-1].accepted
    assert np.array_equal(problem.state.x.array, seen[-2])


@pytest.mark.serial
def test_a_tolerance_below_round_off_stalls():
    result = pc.solve(semilinear(), tol=1e-30, verbose=False)
    assert result.status == "stalled"
    assert "loosen tol" in result.message
    assert result.optimality < 1e-11


def test_a_callback_on_one_rank_stops_all():
    result = pc.solve(
        bratu(8), callback=lambda row: row.iteration == 2 and WORLD.rank == 0, verbose=False
    )
    assert (result.status, result.iterations, len(result.history)) == ("stopped", 2, 3)


def test_only_rank_0_prints_the_table(capsys):
    result = pc.solve(semilinear())
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == (result.iterations + 3 if WORLD.rank == 0 else 0)


def test_the_result_is_a_copy():
    problem = semilinear()
    result = solve(problem)
    assert distance(result.control, problem.control) == 0
    problem.control.x.array[:] = 0
    assert largest(result.control) == approx(5)


@pytest.mark.parametrize("bounds", [None, (-3, 3)])
def test_a_start_on_a_saddle_is_left(bounds):
    on_saddle = solve(double_well(bounds=bounds), pc.TripOptions(second_order=False))
    assert (on_saddle.iterations, on_saddle.objective) == (0, approx(1))
    beside = double_well(bounds=bounds)
    beside.control.x.array[:] = 1
    result = solve(double_well(bounds=bounds))
    assert result.objective == approx(solve(beside).objective, rel=1e-3)
    assert result.objective < 0.99
    assert max(largest(result.control), -smallest(result.control)) > 2.9


def test_solve_state_finds_a_manufactured_solution_or_says_why_not():
    problem = semilinear(8)
    problem.control.x.array[:] = 1  # balances exp(0)
    problem.state.x.array[:] = 2
    assert problem.solve_state() == approx(0.125 + 0.5e-3)
    assert largest(np.abs(problem.state.x.array)) < 1e-12
    beyond_the_fold = bratu(8, lam=8)
    with pytest.raises(pc.ConvergenceError, match="no state"):
        beyond_the_fold.solve_state()
    assert not beyond_the_fold.state.x.array.any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "tirp"}, "Did you mean 'trip'"),
        ({"tol": -1}, "tol"),
        ({"tol": float("nan")}, "tol"),
        ({"max_iterations": 2.5}, "max_iterations"),
        ({"petsc_options": {"pc_type": "no_such"}}, "no_such"),
    ],
)
@pytest.mark.serial
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        pc.solve(semilinear(), **options)
