"""`minimize`, on problems from Hock and Schittkowski's collection and on planted solutions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.optimize import rosen_hess as rosen_hessian
from scipy.sparse.linalg import aslinearoperator
from test_full_space import FULL_SPACE, each_method

import pdecontrol as pc


def equal(function):
    return NonlinearConstraint(function, 0, 0)


# Objective, start, constraints, bounds and optimum. No derivatives are given.
HOCK_SCHITTKOWSKI = {
    6: (lambda x: (1 - x[0]) ** 2, [-1.2, 1], equal(lambda x: 10 * (x[1] - x[0] ** 2)), None, 0),
    7: (
        lambda x: np.log(1 + x[0] ** 2) - x[1],
        [2, 2],
        equal(lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4),
        None,
        -np.sqrt(3),
    ),
    21: (
        lambda x: x[0] ** 2 / 100 + x[1] ** 2 - 100,
        [-1, -1],
        LinearConstraint([10, -1], lb=10),
        [(2, 50), (-50, 50)],
        -99.96,
    ),
    39: (
        lambda x: -x[0],
        [2, 2, 2, 2],
        equal(lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]),
        None,
        -1,
    ),
    71: (
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        [{"type": "ineq", "fun": lambda x: x.prod() - 25}, equal(lambda x: x @ x - 40)],
        Bounds(1, 5),
        17.0140173,
    ),
}


@each_method
@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_hock_schittkowski(method, number):
    fun, start, constraints, bounds, optimum = HOCK_SCHITTKOWSKI[number]
    result = pc.minimize(fun, start, constraints=constraints, bounds=bounds, method=method)
    assert result.success, result.message
    assert result.fun == approx(optimum, abs=1e-6)
    assert result.constr_violation < 1e-7


@pytest.mark.parametrize("method", [None, *FULL_SPACE])
@pytest.mark.parametrize("hess", [rosen_hessian, None])
def test_a_fixed_variable_and_a_secant_hessian(method, hess):
    bounds = [(None, None), (0, None), (1, 1), (None, 7)]
    result = pc.minimize(
        rosen, [0.5, 2, 5, 0], jac=rosen_der, hess=hess, bounds=bounds, method=method
    )
    assert result.success
    assert result.x == approx(1, abs=1e-5)


@each_method
@pytest.mark.parametrize(
    ("kind", "size"), [(np.asarray, 12), (sparse.csr_array, 900), (aslinearoperator, 12)]
)
def test_dense_sparse_and_matrix_free(method, kind, size):
    """The nearest point at which neighbours are equal in pairs, with one row given twice."""
    target = np.sin(np.arange(size))
    rows = np.kron(np.eye(size // 2), [1, -1])
    rows, identity, zero = map(
        kind, (np.vstack([rows, rows[0]]), np.eye(size), np.zeros((size,) * 2))
    )
    result = pc.minimize(
        lambda x: ((x - target) @ (x - target) / 2, x - target),
        np.arange(size) % 7,
        jac=True,
        hess=lambda x: identity,
        constraints=NonlinearConstraint(lambda x: rows @ x, 0, 0, lambda x: rows, lambda *_: zero),
        method=method,
    )
    assert result.success
    assert result.x == approx(np.repeat(target.reshape(-1, 2).mean(axis=1), 2), abs=1e-6)


@pytest.mark.parametrize(("method", "start"), [("dci", [2, 0]), ("primal-dual", [2, 1])])
def test_a_cusp_is_not_called_infeasible(method, start):
    result = pc.minimize(
        lambda x: (x[0] + 1) ** 2 + x[1] ** 2,
        start,
        constraints=equal(lambda x: x[1] ** 2 - x[0] ** 3),
        method=method,
    )
    assert result.status == "stalled" and "gradient may vanish" in result.message
    assert result.x == approx([0, 0], abs=1e-4)


@pytest.mark.parametrize("method", ["primal-dual", "trins"])
def test_a_constraint_that_only_one_point_meets(method):
    """Its gradient vanishes there. Nearby, it must line up with the objective's."""
    result = pc.minimize(
        lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2,
        [1.0, 0.5],
        jac=lambda x: 2 * (x - [3, 4]),
        hess=lambda x: 2 * np.eye(2),
        constraints=NonlinearConstraint(
            lambda x: (x - 1) @ (x - 1), 0, 0, lambda x: 2 * (x - 1), lambda x, v: 2 * v * np.eye(2)
        ),
        method=method,
    )
    away = result.x - 1
    assert (result.success, result.fun) == (True, approx(13, rel=1e-7))
    assert away[1] / away[0] == approx(3 / 2, rel=1e-5)


def split_circle(value):
    def rows(x):
        circle = x @ x - 2
        return [circle, circle - circle**2 - value]

    return equal(rows)


def test_trins_copes_with_a_jacobian_that_never_has_full_rank():
    result = pc.minimize(np.sum, [3, -1], constraints=split_circle(0), method="trins")
    assert (result.success, result.x) == (True, approx([-1, -1], abs=1e-6))


@each_method
def test_an_infeasible_problem_ends_where_the_violation_is_stationary(method):
    result = pc.minimize(np.sum, [3, -1], constraints=split_circle(1), method=method)
    assert (result.success, result.status) == (False, "infeasible")
    assert "constraint 0" in result.message
    c = result.x @ result.x - 2
    assert c + (c - c**2 - 1) * (1 - 2 * c) == approx(0, abs=1e-6)


def test_primal_dual_leaves_a_saddle():
    signs = np.array([1, -1, 1])
    result = pc.minimize(
        lambda x: signs @ x**2,
        np.zeros(3),
        jac=lambda x: 2 * signs * x,
        hessp=lambda x, step: 2 * signs * step,
        bounds=Bounds(-1, 1),
        constraints=LinearConstraint([1, 0, -1], 0, 0),
    )
    assert (result.success, result.fun) == (True, approx(-1, abs=1e-6))


def test_the_residual_test_alone_can_give_an_uphill_step():
    def status(options):
        fun, start, constraints, *_ = HOCK_SCHITTKOWSKI[39]
        return pc.minimize(fun, start, constraints=constraints, method=options).status

    assert status(pc.InexactSqpOptions(forcing=0.5, precondition=False)) == "converged"
    loose = pc.InexactSqpOptions(termination="residual", forcing=0.5, precondition=False)
    assert status(loose) == "stalled"


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("method", ["trip", *FULL_SPACE])
@given(seed=st.integers(0, 10**6), size=st.integers(2, 7), convex=st.booleans())
def test_planted_solutions(method, seed, size, convex):
    """Converged must mean converged, and a convex problem has only the planted solution."""
    random = np.random.default_rng(seed)
    planted = random.normal(size=size)
    rows = random.normal(size=(0 if method == "trip" else size // 2, size))
    root = random.normal(size=(size, size))
    hessian = root @ root.T + 0.1 * np.eye(size) if convex else root + root.T
    bend = 0.0 if convex else 0.2
    pull = np.where(random.random(size) < 0.3, random.random(size) + 0.1, 0.0)
    lower, upper = planted - np.where(pull, 0, 2), planted + 3
    slope = pull - rows.T @ random.normal(size=len(rows))

    def gradient(x):
        return slope + hessian @ (x - planted) + (x - planted) ** 3

    def constraint(x):
        return rows @ (x - planted) + bend * (x - planted) @ (x - planted)

    def jacobian(x):
        return rows + 2 * bend * (x - planted)

    result = pc.minimize(
        lambda x: (slope + hessian @ (x - planted) / 2 + (x - planted) ** 3 / 4) @ (x - planted),
        planted + random.normal(size=size),
        jac=gradient,
        hess=lambda x: hessian + np.diag(3 * (x - planted) ** 2),
        bounds=Bounds(lower, upper),
        constraints=[
            NonlinearConstraint(
                constraint, 0, 0, jacobian, lambda x, v: 2 * bend * v.sum() * np.eye(size)
            )
        ][: len(rows)],
        method=method,
    )
    x = result.x
    assert result.success or (result.status == "infeasible" and not convex)
    assert (lower <= x).all() and (x <= upper).all()
    if result.success:
        residual = gradient(x) + sum(v @ jacobian(x) for v in result.v)
        assert x == approx(np.clip(x - residual, lower, upper), abs=1e-5)
        assert constraint(x) == approx(0, abs=1e-7)
    if convex:
        assert x == approx(planted, abs=1e-5)


def test_a_callback_sees_the_iterates_and_can_stop():
    def stop(intermediate):
        assert intermediate.fun == approx(rosen(intermediate.x))
        if intermediate.nit == 3:
            raise StopIteration

    result = pc.minimize(rosen, [3, 2], callback=stop)
    assert (result.status, result.nit) == ("stopped", 3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x0": [np.nan, 1]}, "finite numbers"),
        ({"fun": lambda x: np.log(-1.0)}, "the objective is not finite"),
        ({"jac": lambda x: np.ones(3)}, r"derivative of the objective has the shape"),
        ({"bounds": [(0, 1)] * 3}, "2 pairs"),
        ({"bounds": [(0, 1), (3, 2)]}, "no value in entry 1"),
        ({"constraints": LinearConstraint([1, 2, 3], 0, 1)}, "constraint 0 has the shape"),
        ({"constraints": equal(np.sum), "method": "trip"}, "primal-dual"),
        ({"options": {"maxitr": 3}}, "Did you mean 'maxiter'"),
    ],
)
def test_bad_input_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        pc.minimize(**{"fun": rosen, "x0": [0, 0]} | arguments)
