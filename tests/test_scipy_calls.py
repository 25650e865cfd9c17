"""`minimize` takes the calls that `scipy.optimize.minimize` takes."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess_prod
from test_full_space import each_method

import pdecontrol as pc

START = [0.5, 0.5]
LINE = {"type": "eq", "fun": lambda x: x[0] + 2 * x[1] - 1}


def bowl(x):
    return ((x - 2) ** 2).sum()


def test_arguments_by_position():
    result = pc.minimize(
        lambda x, a: a * bowl(x),
        *(START, (3,), "dci", lambda x, a: 2 * a * (x - 2), None, lambda x, p, a: 2 * a * p),
        *([(0, 1), (0, 3)], None, 1e-9),
    )
    assert (result.method, result.x, result.fun) == ("dci", approx([1, 2]), approx(3))


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: {"constraints": None},
        lambda: {"constraints": (LINE for _ in range(1))},
        lambda: {"constraints": {"line": LINE}.values()},
        lambda: {"constraints": LINE | {"type": "EQ"}},
        lambda: {"bounds": zip([0, 0], [1, 1.5], strict=True)},
        lambda: {"bounds": [(0, 1)]},
        lambda: {"options": {"maxiter": 1e3, "gtol": 1e-9}},
        lambda: {"options": {"maxiter": None}},
        lambda: {"tol": 0},
    ],
)
def test_the_answer_is_scipys(arguments):
    given = arguments()
    listed = {"constraints": LINE} if given.get("constraints") else {}
    expected = optimize.minimize(bowl, START, **{"tol": 1e-12} | arguments() | listed)
    assert pc.minimize(bowl, START, **given).x == approx(expected.x, abs=1e-6)


def test_scipys_methods_and_their_tuning_are_replaced_with_a_warning():
    with pytest.warns(optimize.OptimizeWarning, match="SLSQP") as seen:
        assert pc.minimize(bowl, START, method="SLSQP").x == approx(2)
    assert seen[0].filename == __file__
    with pytest.warns(optimize.OptimizeWarning, match="maxcor"):
        assert pc.minimize(bowl, START, options={"maxcor": 5}).success


def test_a_tolerance_among_the_options_counts():
    loose, tight = (
        pc.minimize(rosen, START, jac=rosen_der, options={"gtol": tol}) for tol in (1e-2, 1e-10)
    )
    assert loose.nit < tight.nit


def test_each_kind_of_callback_sees_the_same_iterates():
    def seen_by(make):
        seen = []
        pc.minimize(rosen, START, callback=make(seen.append), options={"maxiter": 4})
        return np.array(seen).tolist()

    expected = seen_by(lambda keep: lambda result: keep(result.x))
    assert len(expected) == 4
    for make in (
        lambda keep: lambda result, extra=None: keep(dict(result)["x"]),
        lambda keep: lambda *, intermediate_result: keep(intermediate_result.x),
        lambda keep: lambda x, info: keep(x if info.fun == rosen(x) else None),
        lambda keep: lambda xk: keep(xk.copy()),
        lambda keep: lambda xk: keep([xk[0], (2 * xk)[1] / 2]),
        lambda keep: keep,
    ):
        assert seen_by(make) == expected


def test_only_a_callback_of_two_arguments_stops_by_returning_true():
    assert pc.minimize(rosen, START, callback=lambda x, info: info.nit == 2).nit == 2
    assert pc.minimize(rosen, START, callback=lambda xk: rosen(xk) >= 0).success


@pytest.mark.parametrize("jac", [None, True])
def test_the_counts_are_those_of_the_calls(jac):
    calls = []

    def fun(x):
        calls.append("fun")
        return (rosen(x), rosen_der(x)) if jac else rosen(x)

    def hessp(x, step):
        calls.append("hessp")
        return rosen_hess_prod(x, step)

    result = pc.minimize(fun, np.zeros(4), jac=jac, hessp=hessp)
    assert (result.nfev, result.nhev) == (calls.count("fun"), calls.count("hessp"))
    assert not jac or result.nfev < result.nit + result.njev


def test_the_slope_along_a_fixed_variable_is_right_or_nan():
    bounds = [(1, 1), (None, None)]
    given = pc.minimize(bowl, START, jac=lambda x: 2 * (x - 2), bounds=bounds)
    assert (given.jac[0], given.bound_multipliers[0]) == (-2, 2)
    differenced = pc.minimize(bowl, START, bounds=bounds)
    assert np.isnan([differenced.jac, differenced.bound_multipliers]).tolist() == [[1, 0], [1, 0]]


@each_method
@pytest.mark.parametrize("has_gradient", [True, False])
def test_keep_feasible_protects_a_square_root(method, has_gradient):
    result = pc.minimize(
        lambda x: -x.sum() - 0.1 * math.sqrt(1 - x @ x),
        [0.1, 0.0],
        jac=(lambda x: -1 + 0.1 * x / math.sqrt(1 - x @ x)) if has_gradient else None,
        constraints=NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True),
        method=method,
    )
    assert (result.success, result.fun) == (True, approx(-math.sqrt(2.01)))


@each_method
@pytest.mark.parametrize(
    ("constraint", "optimum"),
    [
        (LinearConstraint([1, 1], ub=1, keep_feasible=True), 0.5),
        (NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True), 0.5**0.5),
    ],
)
def test_keep_feasible_with_an_active_constraint(method, constraint, optimum):
    def fun(x):
        assert x.sum() <= 2 * optimum
        return bowl(x)

    result = pc.minimize(fun, [0.9, 0.099], constraints=constraint, method=method)
    assert (result.success, result.x) == (True, approx(optimum, abs=1e-6))
    with pytest.raises(ValueError, match="At x0, constraint 0 is violated"):
        pc.minimize(fun, [1, 1], constraints=constraint, method=method)


@pytest.mark.parametrize("start", [START, [0, 0]])
@pytest.mark.parametrize("unit", [1e-4, 1e-9])
def test_differences_follow_small_units(start, unit):
    result = pc.minimize(lambda x: rosen(x / unit), unit * np.array(start))
    assert result.x / unit == approx(1, abs=1e-4)


def test_differences_follow_single_precision():
    result = pc.minimize(lambda x: np.float32(1 + bowl(x)), START)
    assert result.x == approx(2, abs=1e-3)
