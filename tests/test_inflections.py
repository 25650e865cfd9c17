"""Stationary points that only third or higher derivatives tell from a minimum."""

import numpy as np
import pytest
from models import Square, solve
from numpy.polynomial import Polynomial
from pytest import approx
from scipy.optimize import NonlinearConstraint, rosen
from test_full_space import FULL_SPACE
from test_valleys import every_method

import pdecontrol as pc


@every_method
@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize(
    ("coefficients", "start", "least"),
    [
        pytest.param([1, 0, 0, 1, 3 / 4], 1, 3 / 4, id="an inflection on the way"),
        pytest.param([0, 0, 0, 1, 3 / 4], 1, -1 / 4, id="an inflection where all is zero"),
        pytest.param([2, 0, 0, -2, 0, 0, 1], 0, 1, id="an inflection at the start"),
        pytest.param([1, 0, 0, 0, -3, 0, 2], 0, 0, id="a flat maximum"),
        pytest.param([1, 0, 0, 0, 3, 0, -3, 0, 0.5], 0, 1, id="a flat minimum beside deeper ones"),
    ],
)
def test_a_polynomial_ends_at_its_local_minimum(method, unit, coefficients, start, least):
    f = Polynomial(coefficients, domain=[-unit, unit])
    result = pc.minimize(
        lambda x: f(x[0]) + (x[1] - 1) ** 2,
        [start * unit, 0],
        jac=lambda x: np.array([f.deriv()(x[0]), 2 * (x[1] - 1)]),
        hess=lambda x: np.diag([f.deriv(2)(x[0]), 2]),
        method=method,
    )
    assert (result.success, result.fun) == (True, approx(least, abs=1e-8))


@pytest.mark.sampled(every=2)
@pytest.mark.parallel
@every_method
@pytest.mark.parametrize("power", [lambda c: c[0] ** 3, lambda c: c[0] * c[1] * c[2]])
def test_a_source_that_is_cubic_in_the_control_leaves_a_zero_start(method, power):
    s = Square(4)
    c = s.constant([0, 0, 0])
    F = (s.laplace + (s.y - power(c)) * s.v) * s.dx
    result = solve(s.problem((1 + (s.y - 8) ** 2) * s.dx, F, control=c, bcs=[]), method)
    assert (result.objective, power(c.value)) == approx((1, 8), rel=1e-7)


@pytest.mark.parallel
@every_method
def test_the_verdict_does_not_leave_a_curved_valley_of_minima(method):
    """The multiplier is round-off there, and a straight line soon leaves the equation."""
    s = Square(4)
    c = s.constant([0.5, -3.5, -4.5])
    F = (s.laplace + (s.y - c[0] * c[1] * c[2]) * s.v) * s.dx
    problem = s.problem((1 + (s.y - 8) ** 2) * s.dx, F, control=c, bcs=[])
    solve(problem, method)
    assert (c.value.prod(), c.value) == (approx(8, rel=1e-7), approx([0.5, -3.5, -4.5], rel=0.5))


@pytest.mark.parametrize("method", FULL_SPACE)
def test_a_fall_off_a_curved_constraint_refutes_no_minimum(method):
    """The objective is constant on the hyperbola, and falls with the square of its violation."""
    hyperbola = NonlinearConstraint(
        np.prod, 1, 1, lambda x: x[::-1], lambda x, w: w * (1 - np.eye(2))
    )
    result = pc.minimize(
        lambda x: 1 - (x.prod() - 1) ** 2,
        [1.2, 0.8],
        jac=lambda x: -2 * (x.prod() - 1) * x[::-1],
        hess=lambda x: -2 * (np.outer(x[::-1], x[::-1]) + (x.prod() - 1) * (1 - np.eye(2))),
        constraints=hyperbola,
        method=method,
    )
    assert (result.success, result.x) == (True, approx([1.2, 0.8], abs=0.1))


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
@pytest.mark.parametrize("method", FULL_SPACE)
def test_nor_does_a_fall_off_a_constraint_on_the_state(method):
    """The Hessian vanishes along the constraints, so Lanczos' second vector would be round-off."""
    s = Square(4)
    c, mean = s.constant([1.2, 0.8]), pc.Constraint(s.y * s.dx, 1, 1)
    F = (s.laplace + (s.y - c[0] * c[1]) * s.v) * s.dx
    problem = s.problem((1 - (s.y - 1) ** 2) * s.dx, F, control=c, bcs=[], constraints=[mean])
    assert solve(problem, method).objective == approx(1, rel=1e-8)
    assert (c.value.prod(), c.value) == (approx(1, rel=1e-7), approx([1.2, 0.8], rel=0.5))


@pytest.mark.parallel
@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("method", "is_pointwise"), [(None, True), *((each, False) for each in ["trip", *FULL_SPACE])]
)
def test_a_cubic_source_relieves_the_control_that_meets_a_limit(method, is_pointwise):
    """The objective falls only as u makes way for c. At the optimum, u = c^3 = 1/2."""
    s = Square(3)
    c = s.constant(0)
    F = (s.laplace + (s.y - s.u - c**3) * s.v) * s.dx
    mean = {"constraints": [pc.Constraint(s.y * s.dx, 1, 1)]}
    limit = {"state_bounds": (1, None)} if is_pointwise else mean
    problem = s.problem((s.u**2 + c**6) * s.dx, F, control=[s.u, c], bcs=[], **limit)
    assert solve(problem, method).objective == approx(1 / 2, rel=1e-7)


@pytest.mark.parallel
@every_method
def test_an_inflection_on_a_curved_constraint_is_left(method):
    """On the parabola a = 1 + b^2, the objective is least at b = -1."""
    s = Square(3)
    a, b = c = s.constant([1, 0])
    J, F = 2 + 4 * b**3 + 3 * b**4, s.laplace + (s.y - a + b**2) * s.v
    mean = pc.Constraint(s.y * s.dx, 1, 1)
    problem = s.problem(J * s.dx, F * s.dx, control=c, bcs=[], constraints=[mean])
    assert (solve(problem, method).objective, *c.value) == approx((1, 2, -1), rel=1e-6)


@pytest.mark.parametrize("method", ["trip", "dci"])
def test_a_valley_of_minima_hides_no_inflection_and_leads_nowhere(method):
    first, valley = np.eye(3)[0], 2 * np.outer([0, 1, -1], [0, 1, -1])
    result = pc.minimize(
        lambda x: 1 + x[0] ** 3 + 3 / 4 * x[0] ** 4 + x @ valley @ x / 2,
        [1, 1, 2],
        jac=lambda x: 3 * first * (x**2 + x**3) + valley @ x,
        hess=lambda x: np.diag(first * (6 * x + 9 * x**2)) + valley,
        method=method,
    )
    assert (result.success, result.x) == (True, approx([-1, 1.5, 1.5], abs=1e-3))


def test_a_fifth_power_shows_on_a_circle():
    """The last term is zero on the circle, and hides that power beside it."""

    def gradient(x):
        a, b = x
        return np.array([3 * a**2 + b**2 - 1, 5 * b**4 + 10 * b**5 + 2 * a * b])

    result = pc.minimize(
        lambda x: 2 + x[1] ** 5 + 5 / 3 * x[1] ** 6 + (x @ x - 1) * x[0],
        [1, 0],
        jac=gradient,
        hess=lambda x: np.array(
            [[6 * x[0], 2 * x[1]], [2 * x[1], 20 * x[1] ** 3 + 50 * x[1] ** 4 + 2 * x[0]]]
        ),
        constraints=NonlinearConstraint(
            lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda _, w: 2 * w[0] * np.eye(2)
        ),
    )
    assert (result.success, result.fun) == (True, approx(2 - 1 / 192, rel=1e-8))


def test_values_do_not_pull_against_a_gradient_by_differences():
    """It vanishes a little beside the minimum, where values would still find a gain."""
    result = pc.minimize(rosen, np.zeros(6), options={"maxiter": 200})
    assert (result.success, result.x) == (True, approx(np.ones(6), abs=1e-6))


@every_method
def test_the_search_by_values_ends_where_bounds_block_both_sides(method):
    result = pc.minimize(
        lambda x: 1 + 1e-12 * x[0] ** 2 + (x[1] - 1) ** 2,
        [0.5, 0],
        jac=lambda x: np.array([2e-12 * x[0], 2 * (x[1] - 1)]),
        hess=lambda x: np.diag([2e-12, 2]),
        bounds=[(-1, 1), (-5, 5)],
        method=method,
    )
    assert (result.success, result.fun) == (True, approx(1, abs=1e-8))
    assert result.nfev <= 45
