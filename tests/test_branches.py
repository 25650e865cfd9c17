"""Constraints whose gradient vanishes where several branches meet, or at an isolated solution."""

import numpy as np
import pytest
from models import Square, solve
from pytest import approx
from scipy.optimize import Bounds, NonlinearConstraint
from test_full_space import FULL_SPACE

import pdecontrol as pc


def nearest(target, form, start, method, bounds=None):
    """The point of the cone x . form x = 0 that is nearest to the target."""
    form, target = np.array(form, dtype=float), np.array(target, dtype=float)
    cone = NonlinearConstraint(
        lambda x: x @ form @ x, 0, 0, lambda x: [2 * form @ x], lambda _, v: 2 * v[0] * form
    )
    return pc.minimize(
        lambda x: np.sum((x - target) ** 2),
        start,
        jac=lambda x: 2 * (x - target),
        hess=lambda x: 2 * np.eye(len(x)),
        constraints=cone,
        bounds=bounds,
        method=method,
    )


PRODUCT = [[0, 1], [1, 0]]


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("method", FULL_SPACE)
@pytest.mark.parametrize(
    ("target", "form", "start", "least"),
    [
        ([1, 1], PRODUCT, [-1, -1], 1),
        ([2, 0], np.diag([1, -1]), [-1, 0], 2),
        ([0, 0, 2], np.diag([1, 1, -1]), [0, 0, -1], 2),
    ],
)
def test_a_crossing_is_left_along_a_branch(target, form, start, least, method):
    result = nearest(target, form, start, method)
    assert (result.success, result.fun) == (True, approx(least, rel=1e-7))


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("method", ["inexact-sqp", "trins"])
def test_one_pair_does_not_stay_at_its_crossing_beside_others_in_other_units(method):
    units, target = 10.0 ** np.array([3, 5, -4, 2, 0, -6]), np.repeat([-1, 2, 1], 2)
    pairs = np.array([np.kron(np.diag(each), PRODUCT) for each in np.eye(3)])
    forms = pairs / np.outer(units, units)
    result = pc.minimize(
        lambda x: np.sum((x / units - target) ** 2),
        -target * units,
        jac=lambda x: 2 * (x / units - target) / units,
        hess=lambda x: np.diag(2 / units**2),
        constraints=NonlinearConstraint(
            lambda x: forms @ x @ x, 0, 0, lambda x: 2 * forms @ x, lambda _, v: 2 * forms.T @ v
        ),
        method=method,
    )
    assert (result.success, result.fun) == (True, approx(6, rel=1e-7))


def test_complementary_variables_do_not_both_stay_at_zero():
    result = nearest([1, 1], PRODUCT, [1, 1], "dci", Bounds(0, np.inf))
    assert (result.success, result.fun) == (True, approx(1, rel=1e-7))


def test_an_isolated_solution_stands():
    result = nearest([1, 2, 3], np.diag([1, 1, 0]), [1, 1, 1], "primal-dual")
    assert (result.success, result.fun) == (True, approx(5, rel=1e-7))


@pytest.mark.sampled(every=2)
@pytest.mark.parallel
@pytest.mark.parametrize("method", ["dci", None, "trip"])
def test_one_of_two_heaters_is_switched_on(method):
    def heaters(start, switch):
        s = Square(6)
        u = s.constant(start)
        F = (s.laplace - (u[0] * s.x[0] + u[1] * (1 - s.x[0])) * s.v) * s.dx
        J = ((s.y - s.wave()) ** 2 + 1e-4 * (u[0] ** 2 + u[1] ** 2)) * s.dx
        constraints = [pc.Constraint(switch(u) * s.dx, lower=0, upper=0)]
        return solve(s.problem(J, F, control=u, constraints=constraints), method)

    first_alone = heaters([0, 0], lambda u: u[1])
    either = heaters([-1, -1], lambda u: u[0] * u[1])
    assert either.objective == approx(first_alone.objective, rel=1e-7)
