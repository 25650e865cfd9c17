"""No false verdict, in any units: a sample of benchmarks/verdicts.py, and cases by kind."""

import numpy as np
import pytest
import ufl
import verdicts
from draws.common import natural, powers_of_four, wild
from models import Square, solve
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from test_full_space import FULL_SPACE, each_method

import pdecontrol as pc
from pdecontrol.solvers.fullspace import phase_one
from pdecontrol.solvers.fullspace.interior import InteriorMethod


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("seed", range(40))
def test_a_random_problem_ends_right_in_natural_and_in_wild_units(seed):
    assert not verdicts.faults(*verdicts.draw(seed)[2:])


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("seed", [*range(15), 694, 1031])  # those: round-off changes their paths
def test_units_that_cause_no_round_off_change_no_count(seed):
    """Nearly always they change no bit either, but a library's powers are not exactly rounded."""
    *_, first, second = verdicts.draw(seed, [verdicts.algebraic], powers_of_four)
    assert (first.status, first.iterations) == (second.status, second.iterations)


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("seed", [*range(15), 400, 668, 732, 857, 915])  # those: a vast Hessian
def test_a_random_start_next_to_a_singularity_ends_right(seed):
    outcomes = verdicts.draw(seed, [verdicts.singular])[2:]
    assert not {"false", "no verdict"} & set(verdicts.faults(*outcomes))


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(35, id="a one-way coupling in a tiny unit is not symmetric"),
        pytest.param(1175, id="a smooth component beside a rough one is solved for"),
        pytest.param(915, id="a contrast does not loosen its own equation"),
        pytest.param(1288, id="GMRES ends before its basis loses the step"),
        pytest.param(1295, id="the round-off of one stiff cell is seen"),
    ],
)
def test_linear_solves_are_as_good_in_any_units(seed):
    assert not verdicts.faults(*verdicts.draw(seed)[2:])


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("seed", "method"),
    [
        pytest.param(889, "dci", id="a budget that is nearly met makes a unit tiny"),
        pytest.param(1546, "primal-dual", id="a stiff mode makes the objective's unit vast"),
        pytest.param(1668, "trins", id="inexact projections blur the curvature"),
        pytest.param(3889, "dci", id="the preconditioner is stiffer than the probe"),
        pytest.param(769, "dci", id="an inactive constraint has a multiplier"),
    ],
)
@pytest.mark.parametrize("units", [natural, wild])
def test_poor_scales_make_no_verdict_false(seed, method, units):
    assert not verdicts.pde(seed, method, units).is_false


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(647, id="the first penalty was set by a stiff mode"),
        pytest.param(397, id="the objective has more round-off than its size suggests"),
    ],
)
def test_a_stiff_mode_makes_no_line_search_crawl(seed):
    outcome = verdicts.pde(seed, "inexact-sqp", natural)
    assert (outcome.status, outcome.is_false, outcome.iterations < 70) == ("converged", False, True)


@pytest.mark.parametrize(
    ("seed", "kind", "method"),
    [
        pytest.param(1194, verdicts.algebraic, "dci", id="a vertical step must not excite it"),
        pytest.param(769, verdicts.pde, "dci", id="the barrier waits for a vertical step"),
        pytest.param(569, verdicts.pde, "dci", id="factorised steps keep to the equation"),
        pytest.param(3787, verdicts.pde, "inexact-sqp", id="a budget of round-off sets a size"),
        pytest.param(1448, verdicts.pde, "trins", id="it is preconditioned beside a concave entry"),
    ],
)
def test_a_stiff_mode_costs_few_iterations(seed, kind, method):
    outcome = kind(seed, method, natural)
    assert (outcome.status, outcome.is_false, outcome.iterations < 30) == ("converged", False, True)


@pytest.mark.parametrize("seed", [1396, 1836])
def test_a_stiff_mode_does_not_lower_the_barrier_too_soon(seed):
    outcome = verdicts.pde(seed, "primal-dual", natural)
    assert (outcome.status, outcome.is_false, outcome.iterations < 40) == ("converged", False, True)


@pytest.mark.parametrize("seed", [1, 19, 30, 33])
def test_a_penalty_that_a_singular_jacobian_raised_falls_again(seed):
    """An arm starts stretched, and reaches for a point with the least angles."""
    random = np.random.default_rng(seed)
    links = np.append(np.ones(random.integers(3, 8)), 0.5)
    target = links.sum() * random.uniform(0.45, 0.65, 2)

    def parts(x):
        return links * np.array([np.cos(x), np.sin(x)])

    reach = NonlinearConstraint(
        lambda x: parts(x).sum(axis=1),
        target,
        target,
        jac=lambda x: links * np.array([-np.sin(x), np.cos(x)]),
        hess=lambda x, weights: -np.diag(weights @ parts(x)),
    )
    result = pc.minimize(
        lambda x: x @ x,
        0 * links,
        method="inexact-sqp",
        jac=lambda x: 2 * x,
        hess=lambda x: 2 * np.eye(len(x)),
        constraints=reach,
        options={"maxiter": 60},
    )
    assert result.success
    assert reach.fun(result.x) == approx(target)
    assert result.v[0] @ reach.jac(result.x) == approx(-2 * result.x, abs=1e-6)


def test_a_slack_that_drifts_to_its_bound_makes_no_steps_crawl():
    outcome = verdicts.algebraic(881, "primal-dual", natural)
    assert (outcome.status, outcome.is_false, outcome.iterations < 70) == ("converged", False, True)


def test_the_rows_units_do_not_make_an_infeasible_problem_look_like_a_cusp():
    assert verdicts.algebraic(672, "inexact-sqp", wild).status == "infeasible"


def test_round_off_in_an_active_slack_hides_no_saddle():
    assert not verdicts.algebraic(3082, "inexact-sqp", natural).is_false


@pytest.mark.parametrize("seed", [491, 1931])
def test_a_corrector_in_a_complete_krylov_space_does_not_follow_round_off(seed):
    assert not verdicts.faults(*verdicts.draw(seed)[2:])


def test_trip_follows_weak_negative_curvature_beside_a_stiff_mode():
    assert not verdicts.faults(*verdicts.draw(290)[2:])


def test_entries_next_to_their_bounds_do_not_hide_a_saddle():
    outcome = verdicts.pde(137, "inexact-sqp", natural)
    assert outcome.status == "converged"
    assert not outcome.is_false


@pytest.mark.parametrize("method", ["trip", "primal-dual"])
@pytest.mark.parametrize(("start", "upper"), [(1e15, np.inf), (0, 1e20), (0, 1e30)])
def test_neither_a_far_start_nor_a_far_bound_loosens_the_check(method, start, upper):
    result = pc.minimize(
        lambda x: (x[0] - 1) ** 4 + (x[0] - 4) ** 2,
        [start],
        jac=lambda x: 4 * (x - 1) ** 3 + 2 * (x - 4),
        hess=lambda x: np.diag(12 * (x - 1) ** 2 + 2),
        bounds=Bounds(0, upper),
        method=method,
        options={"maxiter": 200},
    )
    assert (result.success, result.fun) == (True, approx(5, rel=1e-8))


@pytest.mark.parametrize("method", ["trip", "primal-dual"])
@pytest.mark.parametrize("power", [2, 4])
def test_an_objective_that_is_zero_at_zero_may_fall_further(method, power):
    result = pc.minimize(
        lambda x: np.sum(x**power - power * x),
        [1e20, 2e20],
        jac=lambda x: power * (x ** (power - 1) - 1),
        hess=lambda x: np.diag(power * (power - 1) * x ** (power - 2)),
        method=method,
    )
    assert (result.success, result.fun) == (True, approx(2 - 2 * power, rel=1e-8))


@pytest.mark.parametrize("method", ["trip", "primal-dual"])
def test_so_may_one_whose_slope_there_is_lost_in_constants(method):
    result = pc.minimize(
        lambda x: np.sum((x - 1) ** 2 - 1),
        [1e20, 1.7e20],
        jac=lambda x: 2 * x - 2,
        hess=lambda x: 2 * np.eye(2),
        method=method,
    )
    assert (result.success, result.fun) == (True, approx(-2, rel=1e-8))


@pytest.mark.parametrize(
    "limit",
    [{"bounds": [(1, None)]}, {"constraints": LinearConstraint([[1]], 1, 1)}],
    ids=["bound", "equality"],
)
def test_a_far_start_does_not_end_at_a_zero_that_is_infeasible(limit):
    result = pc.minimize(
        lambda x: x @ x, [1e25], jac=lambda x: 2 * x, hess=lambda x: 2 * np.eye(1), **limit
    )
    assert (result.success, result.fun) == (True, approx(1, rel=1e-8))


def test_nor_does_it_excuse_a_violation_that_the_objective_ignores():
    result = pc.minimize(
        lambda x: 1 + (x[0] - 1) ** 2,
        [3, 1e17],
        jac=lambda x: np.array([2 * x[0] - 2, 0]),
        hess=lambda x: np.diag([2, 0]),
        constraints=LinearConstraint([[0, 1]], 1, 1),
    )
    assert (result.success, result.x) == (True, approx([1, 1], rel=1e-8))


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["trip", "primal-dual"])
def test_a_far_field_comes_down_to_its_lower_bound(method):
    s = Square(4)
    s.u.x.array[:] = 1e20
    F = (s.laplace + (s.y - s.u) * s.v) * s.dx
    problem = s.problem((s.y**2 + s.u**2) * s.dx, F, bcs=[], bounds=(1, None))
    assert solve(problem, method).objective == approx(2, rel=1e-8)


@pytest.mark.parallel
def test_an_objective_that_has_no_slope_at_zero_may_end_there():
    s = Square(4)
    s.u.x.array[:] = 1
    F = (s.laplace + (s.y + s.y**3 - s.u) * s.v) * s.dx
    result = solve(s.problem((s.y**2 + s.u**2) * s.dx, F, bcs=[]))
    assert result.objective == approx(0, abs=1e-24)


@pytest.mark.parallel
@pytest.mark.parametrize("method", verdicts.METHODS)
def test_a_solution_is_not_zero_merely_beside_a_vast_start(method):
    """y = u for a constant u, so the optimum is u = 1/2."""
    s = Square(4)
    s.u.x.array[:] = 1e25
    F = (s.laplace + (s.y - s.u) * s.v) * s.dx
    result = solve(s.problem(((s.y - 1) ** 2 + s.u**2) * s.dx, F, bcs=[]), method)
    assert result.objective == approx(0.5, rel=1e-8)


@pytest.mark.parametrize("method", [None, *FULL_SPACE])
def test_without_a_hessian_neither_units_nor_a_saddle_deceive(method):
    def fun(x):
        return (x[0] / 2e11 - 1) ** 2 + (x[1] - 0.3) ** 2 + (x[2] ** 2 - 1) ** 2

    result = pc.minimize(fun, [1e11, 0.1, 0], method=method)
    assert (result.success, np.abs(result.x)) == (True, approx([2e11, 0.3, 1]))


def test_an_estimated_hessian_is_owned_up_to():
    result = pc.minimize(lambda x: (x - 1) @ (x - 1), np.zeros(101))
    assert "secant estimate" in result.message


@each_method
def test_units_follow_the_iterate_down_a_steep_slope(method):
    result = pc.minimize(
        lambda x: np.cosh(x[0]) + x[1] ** 2,
        [35, 3],
        jac=lambda x: [np.sinh(x[0]), 2 * x[1]],
        hess=lambda x: np.diag([np.cosh(x[0]), 2]),
        method=method,
    )
    assert (result.success, result.fun, result.nit < 50) == (True, approx(1), True)


@pytest.mark.parametrize("method", ["trip", "primal-dual"])
def test_an_objective_that_becomes_exactly_zero(method):
    s = Square(8)
    s.u.x.array[:] = 30
    J, F = ufl.max_value(s.y - 0.3, 0) ** 2 * s.dx, (s.laplace + (s.y**3 - s.u) * s.v) * s.dx
    assert solve(s.problem(J, F), method).objective < 1e-30


@each_method
def test_a_large_entry_hides_no_violation(method):
    impossible = NonlinearConstraint(lambda x: x[1] ** 2 + 1, 0, 0)
    result = pc.minimize(
        lambda x: (x[0] / 2e12 - 1) ** 2, [2e12, 0.01], constraints=impossible, method=method
    )
    assert result.status == "infeasible"


@each_method
def test_a_bound_does_not_hold_what_is_drawn_away_from_it(method):
    """The start is so near the bounds that their barrier is a wall."""
    result = pc.minimize(
        lambda x: (x - [0.7, 0.3]) @ (x - [0.7, 0.3]) + 1,
        [1e-30, 1],
        jac=lambda x: 2 * (x - [0.7, 0.3]),
        hess=lambda x: 2 * np.eye(2),
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint([1, 1], 1, 1),
        method=method,
    )
    assert (result.success, result.x) == (True, approx([0.7, 0.3], abs=1e-6))


@each_method
def test_a_feasible_start_rules_out_the_verdict_infeasible(method, monkeypatch):
    """Phase 1 is called at once, and made to end at a local minimum of the violation."""
    calls = []

    def lost(program, x, *_):
        calls.append(x)
        return phase_one.Restoration(np.array([-3.0]), 1, "constraint 0")

    def restore_once(running):
        return step(running) if calls else running._restore()

    step = InteriorMethod.step
    monkeypatch.setattr(phase_one, "_least_violation", lost)
    monkeypatch.setattr(InteriorMethod, "step", restore_once)
    limits = {"constraints": LinearConstraint([1], lb=1), "method": method}
    assert pc.minimize(lambda x: x @ x, [2], **limits).x == approx(1)
    calls.clear()
    monkeypatch.setattr(phase_one, "_in_given_units", lambda program, found: found)
    assert pc.minimize(lambda x: x @ x, [0], **limits).status == "infeasible"


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_phase_one_also_sets_out_from_the_users_start(monkeypatch):
    """The constraint's left well is too shallow, and the method is made to stray into it."""
    s = Square(2)
    c, calls = s.constant(1.5), []

    def stray_once(running):
        if not calls:
            calls.append(running._restart(np.full_like(running.x, -1.0), 0.1, 0))
            return running._restore()
        return step(running)

    step = InteriorMethod.step
    monkeypatch.setattr(InteriorMethod, "step", stray_once)
    wells = pc.Constraint(((s.y**2 - 1) ** 2 + (s.y - 1) ** 2 / 8) * s.dx, upper=0.125 * 0.75)
    problem = s.problem(s.y * s.dx, (s.y - c) * s.v * s.dx, control=c, bcs=[], constraints=[wells])
    roots = np.roots([1, 0, -2 + 1 / 8, -2 / 8, 1 + 0.25 / 8])
    assert solve(problem, "primal-dual").objective == approx(roots[roots.imag == 0].real.min())
