"""Controls of which the derivatives know next to nothing: saturated ones, and factors at zero."""

import numpy as np
import pytest
import ufl
from models import Square, solve
from pytest import approx
from scipy.special import expit
from test_valleys import every_method

import pdecontrol as pc


def with_cubic_term(cubic, mix, method):
    """1 + z . cubic z z + |z|^4 for z = mix x, from zero. `cubic` is symmetric."""
    eye = np.eye(len(mix))

    def hess(z):
        return 6 * cubic @ z + 4 * (z @ z) * eye + 8 * np.outer(z, z)

    return pc.minimize(
        lambda x: 1 + cubic @ (z := mix @ x) @ z @ z + (z @ z) ** 2,
        np.zeros(len(mix)),
        jac=lambda x: mix.T @ (3 * cubic @ (z := mix @ x) @ z + 4 * (z @ z) * z),
        hess=lambda x: mix.T @ hess(mix @ x) @ mix,
        method=method,
    )


@pytest.mark.sampled(every=2)
@every_method
@pytest.mark.parametrize("is_product", [False, True])
def test_a_cubic_term_is_found_beside_flat_variables_in_smaller_units(method, is_product):
    i, j, k = np.indices((3, 3, 3))
    cubic = ((i != j) & (j != k) & (i != k)) / 6 if is_product else 1.0 * (i + j + k == 0)
    result = with_cubic_term(cubic, np.diag([1e-6, 1, 1e6]), method)
    steepest = 3**-1.5 if is_product else 1
    assert (result.success, result.fun) == (True, approx(1 - 27 / 256 * steepest**4, abs=1e-8))


@pytest.mark.parametrize("seed", range(4))
def test_a_cubic_term_is_found_among_flat_combinations_of_variables(seed):
    """Only the last z has a curvature, and it gives every variable one."""
    mix = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
    first, last = np.eye(4)[[0, -1]]

    def hess(z):
        quartic = 4 * (z @ z) * np.eye(4) + 8 * np.outer(z, z)
        return np.diag(6 * z[0] * first + 2 * last) + quartic

    result = pc.minimize(
        lambda x: 1 + (z := mix @ x)[0] ** 3 + z[3] ** 2 + (z @ z) ** 2,
        np.zeros(4),
        jac=lambda x: mix.T @ (3 * (z := mix @ x) ** 2 * first + 2 * z * last + 4 * (z @ z) * z),
        hess=lambda x: mix.T @ hess(mix @ x) @ mix,
    )
    assert (result.success, result.fun) == (True, approx(1 - 27 / 256, abs=1e-8))


@pytest.mark.parallel
@pytest.mark.parametrize("target", [-8, 8])
def test_a_product_of_four_controls_takes_either_sign(target):
    s = Square(3)
    c = s.constant([0, 0, 0, 0])
    F = (s.laplace + (s.y - c[0] * c[1] * c[2] * c[3]) * s.v) * s.dx
    J = (1 + (s.y - s.constant(target)) ** 2) * s.dx
    assert solve(s.problem(J, F, control=c, bcs=[])).objective == approx(1, rel=1e-7)


@pytest.mark.parallel
def test_a_field_leaves_a_kink_at_zero_in_both_directions():
    """The target's mean is zero, so no constant gains. One of the right signs shows what does."""
    s = Square(6)
    target = ufl.cos(ufl.pi * s.x[0])
    F = (s.laplace + (s.y - abs(s.u) ** 0.5 * s.u) * s.v) * s.dx
    problem = s.problem(((s.y - target) ** 2 + 0.01 * s.u**2) * s.dx, F, bcs=[])
    from_zero = solve(problem, "dci").objective
    s.u.interpolate(lambda x: 1 - 2 * x[0])
    assert from_zero == approx(solve(problem).objective, rel=1e-6)


@pytest.mark.sampled(every=2)
@every_method
@pytest.mark.parametrize("start", [30, 1e4])
def test_a_saturated_variable_comes_back(method, start):
    def slope(x):
        return expit(x) * expit(-x)

    result = pc.minimize(
        lambda x: 1 + np.sum((expit(x) - 0.5) ** 2),
        [-start, -start / 2],
        jac=lambda x: 2 * (expit(x) - 0.5) * slope(x),
        hess=lambda x: np.diag(2 * slope(x) * (slope(x) - 2 * (expit(x) - 0.5) ** 2)),
        method=method,
    )
    assert (result.success, result.fun) == (True, approx(1, rel=1e-8))


@pytest.mark.parallel
def test_an_actuator_that_a_step_has_saturated_comes_back():
    """Both sources vanish at zero, and the state with them."""
    s = Square(6)
    c = s.constant([200, 100])
    source = sum((ufl.exp(-c[i]) - 1) * s.x[i] for i in range(2))
    F = (s.laplace + (s.y - source) * s.v) * s.dx
    problem = s.problem((1e-2 + s.y**2) * s.dx, F, control=c, bcs=[])
    assert solve(problem).objective == approx(1e-2, rel=1e-7)


def test_a_step_that_a_vanishing_curvature_has_sized_is_cut_back_at_once():
    result = pc.minimize(
        lambda x: np.logaddexp(x, -x).sum(),
        [20, -10],
        jac=np.tanh,
        hess=lambda x: np.diag(4 * expit(2 * x) * expit(-2 * x)),
    )
    assert (result.success, result.fun) == (True, approx(2 * np.log(2), rel=1e-8))
    assert result.nit <= 16


def test_a_length_that_underflows_ends_no_run():
    result = pc.minimize(
        lambda x: np.logaddexp(x, -x).sum(),
        [1e4, -5e3],
        jac=np.tanh,
        hess=lambda x: np.diag(np.cosh(np.clip(x, -300, 300)) ** -2),
    )
    assert (result.success, result.fun) == (True, approx(2 * np.log(2), rel=1e-8))
