"""Singular Hessians: a curve of minima converges, and a valley that falls without end does not."""

import numpy as np
import pytest
import verdicts
from draws.common import natural, wild
from models import Square, integral, largest, solve
from pytest import approx
from scipy.optimize import LinearConstraint, NonlinearConstraint
from ufl import dx, grad, inner, sqrt

import pdecontrol as pc

every_method = pytest.mark.parametrize("method", verdicts.METHODS)


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    "seed", [0, 2, 3, 5, 11, 21, 37, 100, 108, 199, 208, 747, 1006, 1192, 2372]
)
def test_a_random_valley_gets_no_false_verdict(seed):
    found = verdicts.valley(seed, verdicts.METHODS[seed % 5], wild if seed % 2 else natural)
    assert (found.status == "converged") == (not found.is_unbounded)
    assert not found.is_false


@every_method
def test_a_logarithm_along_a_valley_has_no_minimum(method):
    result = pc.minimize(
        lambda x: 100 + (x[0] - x[1]) ** 2 - np.log(x[0]),
        [1, 2],
        jac=lambda x: 2 * (x - x[::-1]) - [1 / x[0], 0],
        hess=lambda x: np.array([[2 + x[0] ** -2, -2], [-2, 2]]),
        method=method,
    )
    assert result.status == "unbounded" or "round-off hides" in result.message


@pytest.mark.parametrize("method", verdicts.METHODS[1:])
@pytest.mark.parametrize("row", [None, LinearConstraint([1, -1], 0, 0)])
def test_a_slope_that_round_off_absorbs_is_no_minimum(method, row):
    """From x = 1e16 on, this gradient is exactly zero along the valley."""
    for start in ([1, 2], [1, 1], [-3, 1]):
        result = pc.minimize(
            lambda x: (x[0] - x[1]) ** 2 - x.sum(),
            start,
            jac=lambda x: 2 * x - 1 - 2 * x[::-1],
            hess=lambda x: np.array([[2, -2], [-2, 2]]),
            constraints=row,
            method=method,
            options={"maxiter": 60},
        )
        assert not result.success


@every_method
def test_a_minimum_far_down_a_valley_is_found(method):
    far = 1e7
    result = pc.minimize(
        lambda x: 1 + (x[0] - x[1]) ** 2 + (x[0] / far - 1) ** 2,
        [1, 2],
        jac=lambda x: 2 * (x - x[::-1]) + [2 * (x[0] / far - 1) / far, 0],
        hess=lambda x: np.array([[2 + 2 / far**2, -2], [-2, 2]]),
        method=method,
    )
    assert (result.success, result.fun) == (True, approx(1, rel=1e-8))


def paid_for_its_level(price, wage):
    """y = u + 1 if u is constant, and only the control's gradient has a cost."""
    s = Square(4)
    J = (inner(grad(s.u), grad(s.u)) + 1 - s.constant(price) * wage(s.y)) * s.dx
    return s.problem(J, (s.laplace + (s.y - s.u - 1) * s.v) * s.dx, bcs=[])


@pytest.mark.parallel
@pytest.mark.slow_on_ranks
@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("method", ["trip", "primal-dual", "trins"])
@pytest.mark.parametrize("wage", [lambda y: y, lambda y: y / sqrt(sqrt(1 + y**2))])
def test_a_seminorm_does_not_hold_a_level_that_is_paid_for(method, wage):
    assert solve(paid_for_its_level(0, wage), method).objective == approx(1, rel=1e-8)
    assert not pc.solve(paid_for_its_level(1, wage), method, verbose=False).converged


@every_method
@pytest.mark.parametrize("seed", [103, 182])
def test_a_gradient_from_normal_equations_finds_a_zero_misfit(method, seed):
    """Its round-off is far above the objective's, so the steps never come to rest."""
    random = np.random.default_rng(seed)
    root = np.array([[1e-3], [1], [1], [1]]) * np.linalg.qr(random.normal(size=(4, 4)))[0]
    data = random.normal(size=4)
    matrix = root.T @ root
    result = pc.minimize(
        lambda x: np.sum((root @ x - data) ** 2) / 2,
        np.zeros(4),
        jac=lambda x: matrix @ x - data @ root,
        hess=lambda x: matrix,
        method=method,
        options={"maxiter": 100},
    )
    assert (result.success, result.x) == (True, approx(np.linalg.solve(root, data), rel=1e-8))


@every_method
def test_a_linear_programme_may_have_a_face_of_minima(method):
    """Its last two variables are idle, and one ends on the bound 0."""
    cost = np.array([-2.0, -2, 1, 0, 0])
    result = pc.minimize(
        lambda x: cost @ x - 1,
        [0, 0, 1, 0, 1],
        jac=lambda x: cost,
        hess=lambda x: np.zeros((5, 5)),
        bounds=[(0, 2), (-1, 1), (0, 2), (0, 2), (-1, 1)],
        method=method,
    )
    assert (result.success, result.fun) == (True, approx(-7, rel=1e-8))


def budgeted(cost, **limits):
    """The state's integral is the control's, which a constraint limits."""
    s = Square(4)
    F, budget = (s.laplace + (s.y - s.u) * s.v) * s.dx, pc.Constraint(s.y * s.dx, **limits)
    return s.problem(cost(s) * s.dx, F, bcs=[], bounds=(0, 1), constraints=[budget])


@pytest.mark.parallel
@pytest.mark.parametrize("method", verdicts.METHODS[1:])
def test_any_control_that_spends_its_budget_may_be_a_minimum(method):
    result = solve(budgeted(lambda s: -s.u, upper=0.25), method)
    assert (result.objective, *result.multipliers) == approx((-0.25, 1), rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("method", verdicts.METHODS[1:])
def test_an_objective_without_weight_asks_for_a_feasible_state(method):
    problem = budgeted(lambda s: 4 + s.constant(0) * s.u**2, lower=0.7, upper=0.8)
    result = solve(problem, method)
    assert 0.7 <= integral(problem.state * dx) <= 0.8
    assert (result.objective, *result.multipliers) == approx((4, 0))


def limited_mean(s):
    """The equation's multiplier vanishes at each minimum."""
    F = (s.laplace + (s.y - s.u**2) * s.v) * s.dx
    return s.problem((1 + s.y) * s.dx, F, bcs=[], constraints=[pc.Constraint(s.y * s.dx, lower=1)])


def limited_norm(s):
    """The constraint's curvature cancels the objective's, but for the error of its multiplier."""
    F, norm = (s.laplace + (s.y - s.u) * s.v) * s.dx, pc.Constraint(s.y**2 * s.dx, upper=1)
    return s.problem((3 - s.y**2) * s.dx, F, bcs=[], constraints=[norm])


@pytest.mark.slow_on_ranks
@pytest.mark.sampled(every=2)
@pytest.mark.parallel
@every_method
@pytest.mark.parametrize("build", [limited_mean, limited_norm])
def test_a_constraint_on_the_objective_itself_is_a_set_of_minima(method, build):
    s, random = Square(4), np.random.default_rng(11)
    problem = build(s)
    for _ in range(4):
        s.y.x.array[:], s.u.x.array[:] = 0, random.uniform(0.3, 2, len(s.u.x.array))
        result = solve(problem, method, max_iterations=40)
        assert result.objective == approx(2, rel=1e-8)
        assert largest(s.u.x.array) < 1e3


@pytest.mark.parallel
@pytest.mark.parametrize("method", verdicts.METHODS[1:])
def test_a_state_bound_on_the_objective_itself_leaves_no_multiplier_to_gain_by(method):
    s = Square(4)
    s.u.x.array[:] = np.random.default_rng(1).uniform(0.5, 1.5, len(s.u.x.array))
    F = (s.laplace + (s.y - s.u**2) * s.v) * s.dx
    problem = s.problem((2 - s.y) * s.dx, F, bcs=[], state_bounds=(None, 1))
    assert solve(problem, method, max_iterations=40).objective == approx(1, rel=1e-8)


def test_trip_holds_a_variable_at_the_bound_zero_on_which_the_objective_is_linear():
    result = pc.minimize(
        lambda x: x[0] * (2 * x[2] ** 3 - x[1] ** 2) - x[1] * x[2],
        [0, 0, 0],
        bounds=[(0, 2), (0, 1), (0, 1)],
        jac=lambda x: [
            2 * x[2] ** 3 - x[1] ** 2,
            -2 * x[0] * x[1] - x[2],
            6 * x[0] * x[2] ** 2 - x[1],
        ],
        hess=lambda x: np.array(
            [
                [0, -2 * x[1], 6 * x[2] ** 2],
                [-2 * x[1], -2 * x[0], -1],
                [6 * x[2] ** 2, -1, 12 * x[0] * x[2]],
            ]
        ),
        options={"maxiter": 30},
    )
    assert (result.success, result.x) == (True, approx([0, 1, 1], abs=1e-8))


@pytest.mark.parametrize("method", verdicts.METHODS[1:])
@pytest.mark.parametrize("value", [0.0, 4.0])
def test_a_constant_objective_asks_for_a_feasible_point(method, value):
    ring = NonlinearConstraint(
        lambda x: x @ x, 1, 2, lambda x: 2 * x, lambda x, w: 2 * w * np.eye(2)
    )
    result = pc.minimize(
        lambda x: value,
        [0.1, 0.2],
        jac=np.zeros_like,
        bounds=[(0, 1)] * 2,
        constraints=ring,
        method=method,
    )
    assert result.success
    assert 1 <= result.x @ result.x <= 2


@pytest.mark.parametrize("method", verdicts.METHODS[1:])
def test_a_start_of_zero_on_the_bounds_is_no_sign_of_a_runaway(method):
    result = pc.minimize(
        lambda x: (2 + x[1] ** 2) * x[0] ** 2,
        [0, 0],
        bounds=[(0, 1)] * 2,
        method=method,
        jac=lambda x: 2 * x[0] * np.array([2 + x[1] ** 2, x[0] * x[1]]),
        hess=lambda x: 2 * np.array([[2 + x[1] ** 2, 2 * x.prod()], [2 * x.prod(), x[0] ** 2]]),
    )
    assert (result.success, result.fun) == (True, approx(0, abs=1e-16))
