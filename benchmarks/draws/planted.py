"""Problems for `minimize`, built around their solutions."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import pdecontrol as pc

from .common import ERROR, ITERATIONS, TOL, Outcome


def algebraic(seed, method, units):
    """A planted minimum of value 1, with active bounds, curved rows and stiff modes.

    With a saddle, two more variables start on the ridge between two wells.
    """
    random = np.random.default_rng(seed)
    size, has_saddle = random.integers(2, 9), random.random() < 0.3
    count = 0 if method == "trip" else random.integers(0, size)
    is_infeasible = count > 0 and random.random() < 0.25
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    stiffness = np.where(random.random(size) < 0.25, 10 ** random.uniform(0, 10, size), 1)
    root = np.sqrt(stiffness)[:, None] * basis
    planted = random.normal(size=size)
    pull = np.where(random.random(size) < 0.3, random.uniform(0.1, 1, size), 0)
    lower = np.where(pull > 0, planted, random.choice([-np.inf, -9], size))
    upper = random.choice([np.inf, 9], size)
    start = random.normal(size=size) * (random.random() < 0.7)
    # The rows are convex. Those with a multiplier are active inequalities, or linear equalities.
    rows, is_equality = random.normal(size=(count, size)), random.random(count) < 0.5
    bends = np.where(is_equality, 0, random.uniform(0, 0.5, count))
    multipliers = random.uniform(0.1, 1, count) * (random.random(count) < 0.7)
    row_lower = np.where(is_equality, 0, -np.inf)
    row_upper = np.where(is_equality | (multipliers > 0), 0.0, 1.0)
    pull[size - count :] = 0  # so that the active constraints are independent
    lower[size - count :] = np.minimum(lower, planted - 1)[size - count :]
    if is_infeasible:
        bends[0], row_lower[0], row_upper[0] = 0.5, -np.inf, -rows[0] @ rows[0] / 2 - 0.1
    slope = pull - multipliers @ rows
    ridge = np.array([[0.6, 0.8], [-0.8, 0.6]])[: 2 * has_saddle, : 2 * has_saddle]
    depth, wall = 10 ** random.uniform(-3, 0), 10 ** random.uniform(0, 6)
    extra = len(ridge)

    def objective(x):
        d, w = x[:size] - planted, ridge @ x[size:]
        value = 1 + slope @ d + (root @ d) @ (root @ d) / 2 + (d**4).sum() / 4
        return value + (depth * (w[0] ** 2 - 1) ** 2 + wall * w[1] ** 2 if extra else 0)

    def gradient(x):
        d, w = x[:size] - planted, ridge @ x[size:]
        wells = [4 * depth * (w[0] ** 3 - w[0]), 2 * wall * w[1]] @ ridge if extra else []
        return np.append(slope + (root @ d) @ root + d**3, wells)

    def hessian(x):
        d, w, whole = x[:size] - planted, ridge @ x[size:], np.zeros((len(x),) * 2)
        whole[:size, :size] = root.T @ root + np.diag(3 * d**2)
        if extra:
            whole[size:, size:] = ridge.T * [4 * depth * (3 * w[0] ** 2 - 1), 2 * wall] @ ridge
        return whole

    def values(x):
        d = x[:size] - planted
        return rows @ d + bends * (d @ d)

    def jacobian(x):
        return np.pad(rows + 2 * np.outer(bends, x[:size] - planted), ((0, 0), (0, extra)))

    unit, row_unit, (scale,) = (units(random, k) for k in (size + extra, count, 1))
    inside = np.arange(size + extra) < size
    constraint = NonlinearConstraint(
        lambda x: row_unit * values(x / unit),
        row_unit * row_lower,
        row_unit * row_upper,
        lambda x: row_unit[:, None] * jacobian(x / unit) / unit,
        lambda x, v: np.diag(2 * (v * row_unit) @ bends * inside / unit**2),
    )
    result = pc.minimize(
        lambda x: scale * objective(x / unit),
        unit * np.pad(start, (0, extra)),
        method=method,
        jac=lambda x: scale * gradient(x / unit) / unit,
        hess=lambda x: scale * hessian(x / unit) / np.outer(unit, unit),
        bounds=Bounds(
            unit * np.pad(lower, (0, extra), constant_values=-np.inf),
            unit * np.pad(upper, (0, extra), constant_values=np.inf),
        ),
        constraints=constraint if count else None,
        tol=TOL,
        options={"maxiter": ITERATIONS},
    )
    x = result.x / unit
    broken = np.abs(values(x) - np.clip(values(x), row_lower, row_upper)).max(initial=0)
    error = max(abs(objective(x) - 1), broken / 10) / ERROR
    return Outcome(str(result.status), result.nit, np.inf if is_infeasible else error)


TERMS = [  # each with its two derivatives
    lambda x: (x * np.log(x) - x, np.log(x), 1 / x),
    lambda x: (x**1.1, 1.1 * x**0.1, 0.11 * x**-0.9),
    lambda x: (x**1.5, 1.5 * x**0.5, 0.75 * x**-0.5),
    lambda x: (-(x**0.5), -0.5 * x**-0.5, 0.25 * x**-1.5),
    lambda x: (x**2 / 2, x, 1),
]


def singular(seed, method, units):
    """A planted minimum of value 1 of convex TERMS, perhaps coupled, perhaps on an active row."""
    random = np.random.default_rng(seed)
    size = random.integers(2, 7)
    kinds, weights = random.choice(len(TERMS), size), 10 ** random.uniform(-3, 0, size)
    root = random.normal(size=(size, size))
    matrix = root @ root.T / size * random.choice([0, 0.1, 1])
    planted = 10 ** random.uniform(-2, 0.5, size)
    is_tiny = random.random(size) < 0.4
    start = 10 ** np.where(is_tiny, random.uniform(-40, -5, size), random.uniform(-1, 0.5, size))
    has_row = method != "trip" and random.random() < 0.5
    row, is_equality = random.uniform(0.2, 1, size), random.random() < 0.5
    multiplier, lower = has_row * random.uniform(0.1, 1), 0 if random.random() < 0.8 else -np.inf

    def terms(x):
        return weights * np.transpose([TERMS[k](each) for k, each in zip(kinds, x, strict=True)])

    least, slope, _ = terms(planted)
    load = slope + multiplier * row

    def objective(x):
        d = x - planted
        return 1 + (terms(x)[0] - least).sum() - load @ d + d @ matrix @ d / 2

    unit, (scale, row_unit) = units(random, size), units(random, 2)
    limit = row_unit * row @ planted
    constraint = LinearConstraint(row_unit * row / unit, limit if is_equality else -np.inf, limit)
    result = pc.minimize(
        lambda x: scale * objective(x / unit),
        unit * start,
        method=method,
        jac=lambda x: scale * (terms(x / unit)[1] - load + matrix @ (x / unit - planted)) / unit,
        hess=lambda x: scale * (matrix + np.diag(terms(x / unit)[2])) / np.outer(unit, unit),
        bounds=Bounds(lower, np.inf),
        constraints=constraint if has_row else None,
        tol=TOL,
        options={"maxiter": ITERATIONS},
    )
    return Outcome(str(result.status), result.nit, abs(objective(result.x / unit) - 1) / ERROR)


FLOORS = [  # of a valley, each with its two derivatives
    lambda t: (0, 0, 0),
    lambda t: (-t, -1, 0),
    lambda t: (-np.arcsinh(t), -((1 + t**2) ** -0.5), t * (1 + t**2) ** -1.5),
    lambda t: (
        -t * (1 + t**2) ** -0.25,
        -(1 + t**2 / 2) * (1 + t**2) ** -1.25,
        t * (6 + t**2) / 4 * (1 + t**2) ** -2.25,
    ),
]


def valley(seed, method, units):
    """Quadratic walls, perhaps one of them an equality, along a floor that is level or falls."""
    random = np.random.default_rng(seed)
    size, kind = random.integers(2, 7), random.choice(len(FLOORS), p=[0.4, 0.2, 0.2, 0.2])
    along, *across = np.linalg.qr(random.normal(size=(size, size)))[0]
    walls = 10 ** random.uniform(0, 2, size - 1)[:, None] * across
    planted, start = random.normal(size=(2, size))
    start *= random.random() < 0.7
    least, slope = random.choice([-1, 0, 1, 100]), 10 ** random.uniform(-2, 1)
    has_row = method != "trip" and random.random() < 0.3

    def objective(x):
        return least + slope * FLOORS[kind](along @ x)[0] + np.sum((walls @ (x - planted)) ** 2) / 2

    def gradient(x):
        return slope * FLOORS[kind](along @ x)[1] * along + walls @ (x - planted) @ walls

    def hessian(x):
        return slope * FLOORS[kind](along @ x)[2] * np.outer(along, along) + walls.T @ walls

    unit, (scale, row_unit) = units(random, size), units(random, 2)
    limit = row_unit * across[0] @ planted
    result = pc.minimize(
        lambda x: scale * objective(x / unit),
        unit * start,
        method=method,
        jac=lambda x: scale * gradient(x / unit) / unit,
        hess=lambda x: scale * hessian(x / unit) / np.outer(unit, unit),
        constraints=LinearConstraint(row_unit * across[0] / unit, limit, limit)
        if has_row
        else None,
        tol=TOL,
        options={"maxiter": ITERATIONS},
    )
    error = abs(objective(result.x / unit) - least) / (ERROR * max(abs(least), 1))
    return Outcome(str(result.status), result.nit, error, is_unbounded=kind > 0)
