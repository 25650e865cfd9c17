"""Can `converged` be trusted? Seeded random problems with known answers, in wild units.

    python benchmarks/verdicts.py [DRAWS] [--first SEED] [--singular | --valleys]

A seed fixes the method, the kind of problem and its data. Each is solved in natural units, and
again with every component, equation and constraint in a unit between 1e-12 and 1e12.
--singular draws entropies and fractional powers instead, with starts next to their singularity.
--valleys draws singular Hessians: a curve of minima, or a valley that falls without end.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, lsq_linear

import pdecontrol as pc

METHODS = ["trip", "primal-dual", "inexact-sqp", "trins", "dci"]
TOL, ITERATIONS = 1e-8, 200
ERROR = 10 * TOL  # that a converged run may have, beside what round-off explains
EPSILON = np.finfo(float).eps


@dataclass(frozen=True)
class Outcome:
    status: str
    iterations: int
    error: float
    """Of the objective and the constraints, over what is allowed. Infinite if none can be met."""
    is_unbounded: bool = False

    @property
    def is_false(self):
        if self.is_unbounded:
            return self.status in ("converged", "infeasible")
        claims_infeasible = self.status == "infeasible" and np.isfinite(self.error)
        wrong = self.status == "converged" and not self.error <= 1
        return wrong or claims_infeasible or self.status == "unbounded"

    @property
    def has_verdict(self):
        return self.status in ("converged", "infeasible", "unbounded")


def units(random, count, wild):
    return 10 ** (wild * random.uniform(-12, 12, count))


def algebraic(seed, method, wild):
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

    unit, row_unit, (scale,) = (units(random, k, wild) for k in (size + extra, count, 1))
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


def singular(seed, method, wild):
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

    unit, (scale, row_unit) = units(random, size, wild), units(random, 2, wild)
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


def valley(seed, method, wild):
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

    unit, (scale, row_unit) = units(random, size, wild), units(random, 2, wild)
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


class Rod:
    """-(k y')' + y = u + q0  and  -z'' + z = y + q1 x, with targets for y and z.

    All data are Constants and Functions, so that the forms are compiled once.
    """

    CELLS = 10

    def __init__(self):
        domain = mesh.create_unit_interval(MPI.COMM_SELF, self.CELLS)
        V, W = (fem.functionspace(domain, ("Lagrange", 1)) for _ in range(2))
        D = fem.functionspace(domain, ("DG", 0))
        self.y, self.z, self.u = fem.Function(V), fem.Function(W), fem.Function(D)
        self.k, self.target = fem.Function(D), fem.Function(V)
        self.q, self.units, self.factors, self.weights = (
            fem.Constant(domain, np.ones(count)) for count in (3, 6, 4, 4)
        )
        y, z, u = (each / self.units[i] for i, each in enumerate([self.y, self.z, self.u]))
        q = [self.q[i] / self.units[3 + i] for i in range(3)]
        v, w, x = ufl.TestFunction(V), ufl.TestFunction(W), ufl.SpatialCoordinate(domain)[0]
        dx, (gamma, stiff, depth, seen) = ufl.dx(domain, degree=2), self.weights
        cost = (y - self.target) ** 2 + seen * (z - 1) ** 2 + gamma * (u**2 + q[0] ** 2 + q[1] ** 2)
        cost += stiff * (q[0] - q[1] - 1) ** 2 + depth * (q[2] ** 2 - 1) ** 2
        self.budget = self.factors[3] * u * dx
        self.forms = {
            "objective": self.factors[0] * cost * dx,
            "equation": [
                self.factors[1] * (self.k * y.dx(0) * v.dx(0) + (y - u - q[0]) * v) * dx,
                self.factors[2] * (z.dx(0) * w.dx(0) + (z - y - q[1] * x) * w) * dx,
            ],
            "state": [self.y, self.z],
            "control": [self.u, self.q],
        }
        self.nodes = np.argsort(V.tabulate_dof_coordinates()[:, 0])
        self.cells = np.argsort(D.tabulate_dof_coordinates()[:, 0])
        self.forms["bcs"] = [fem.dirichletbc(0.0, self.nodes[:1].astype(np.int32), V)]
        self.limits = [fem.Constant(domain, 0.0) for _ in range(3)]

    @cache  # noqa: B019  (there is one rod)
    def problem(self, is_bounded, has_budget):
        lower, upper, budget = self.limits
        return pc.Problem(
            **self.forms,
            bounds=[(lower, upper) if is_bounded else None, None],
            constraints=[pc.Constraint(self.budget, upper=budget)] if has_budget else [],
        )


rod = cache(Rod)


def dense_rod(k, target, gamma, stiff, seen):
    """The states as matrices on (u, q0, q1), and the objective as |matrix . control - rhs|^2."""
    n, h = len(k), 1 / len(k)
    slopes = (np.eye(n, n + 1, 1) - np.eye(n, n + 1)) / h
    means = (np.eye(n, n + 1, 1) + np.eye(n, n + 1)) / 2
    mass = h * (means.T @ means + h**2 / 12 * slopes.T @ slopes)
    # In terms of its slopes, the matrix of y stays well-conditioned under any contrast.
    sums = h * np.tril(np.ones((n + 1, n)), -1)
    loads = np.column_stack([h * means.T, mass.sum(axis=1), np.zeros(n + 1)])
    y = sums @ np.linalg.solve(h * np.diag(k) + sums.T @ mass @ sums, sums.T @ loads)
    ramp = np.outer(np.linspace(0, 1, n + 1), np.eye(n + 2)[-1])
    z = np.linalg.solve(h * slopes.T @ slopes + mass, mass @ (y + ramp))
    root, link = np.linalg.cholesky(mass).T, np.append(np.zeros(n), [1, -1])
    costs = np.diag(np.sqrt(gamma * np.append(np.full(n, h), [1, 1])))
    matrix = np.vstack([stiff**0.5 * link, root @ y, seen * root @ z, costs])
    rhs = np.concatenate([[stiff**0.5], root @ target, seen * root.sum(axis=1), np.zeros(n + 2)])
    return y, z, matrix, rhs


def pde(seed, method, wild):
    """The rod, with a contrast, a stiff mode, perhaps a saddle, a budget or a loose ksp_atol."""
    random, r, n = np.random.default_rng(seed), rod(), Rod.CELLS
    k = np.where(random.random(n) < 0.3, 10 ** random.uniform(-5, 5, n), 1)
    target, gamma = random.normal(size=n + 1), 10 ** random.uniform(-6, -1)
    stiff = 10 ** random.uniform(0, 10) * (random.random() < 0.5)
    seen, is_bounded, has_saddle = random.random(3) < (0.7, 0.6, 0.3)
    has_budget = method != "trip" and is_bounded and random.random() < 0.5
    is_infeasible = has_budget and random.random() < 0.4
    lower, upper = (random.choice([-2.0, 0.0]), 3.0) if is_bounded else (-np.inf, np.inf)
    y, z, matrix, rhs = dense_rod(k, target, gamma, stiff, seen)
    limits = [
        np.append(np.full(n, b), [np.copysign(np.inf, s)] * 2) for b, s in ((lower, -1), (upper, 1))
    ]
    # The budget is planted: its multiplier shifts the linear term, and the optimum then spends it.
    price = has_budget * gamma * random.uniform(0, 1)
    shifted = rhs - np.pad(np.full(n, price / (2 * (gamma * n) ** 0.5)), (len(rhs) - n - 2, 2))
    best = lsq_linear(matrix, shifted, limits, method="bvls", tol=1e-15, max_iter=1000).x
    budget = lower - 0.1 if is_infeasible else max(best[:n].mean(), lower + 1e-3)
    if has_budget and not is_infeasible and budget > best[:n].mean():
        has_budget, best = False, lsq_linear(matrix, rhs, limits, method="bvls", tol=1e-15).x
    optimum, depth = ((matrix @ best - rhs) ** 2).sum(), 10 ** random.uniform(-4, 0)
    atol = 10 ** random.uniform(-10, -2)
    options = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_atol": atol}
    options = options if random.random() < 0.25 else None

    unit, factor = units(random, 6, wild), units(random, 4, wild)
    r.units.value, r.factors.value, r.weights.value = unit, factor, (gamma, stiff, depth, seen)
    r.k.x.array[r.cells], r.target.x.array[r.nodes] = k, target
    r.y.x.array[:] = r.z.x.array[:] = r.u.x.array[:] = 0
    r.q.value = unit[3:] * (0, 0, 0 if has_saddle else 0.7)
    for limit, value in zip(
        r.limits, (lower * unit[2], upper * unit[2], budget * factor[3]), strict=True
    ):
        limit.value = value if np.isfinite(value) else 0
    result = pc.solve(
        r.problem(bool(is_bounded), bool(has_budget)),
        method,
        tol=TOL,
        max_iterations=ITERATIONS,
        petsc_options=options,
        verbose=False,
    )
    q = r.q.value / unit[3:]
    control = np.append(r.u.x.array[r.cells] / unit[2], q[:2])
    value = ((matrix @ control - rhs) ** 2).sum() + depth * (q[2] ** 2 - 1) ** 2
    errors = [abs(each / optimum - 1) for each in (value, result.objective / factor[0])]
    for state, own_unit, exact in zip((r.y, r.z), unit, (y @ control, z @ control), strict=False):
        errors.append(
            np.linalg.norm(state.x.array[r.nodes] / own_unit - exact) / np.linalg.norm(exact)
        )
    errors.append(has_budget * (control[:n].mean() - budget))
    error = max(errors) / (ERROR + 100 * EPSILON * k.max() * n**2)
    return Outcome(str(result.status), result.iterations, np.inf if is_infeasible else error)


def draw(seed, kinds=(algebraic, pde)):
    """The kind of problem, the method, and the outcomes in natural and in wild units."""
    kind, method = kinds[seed // len(METHODS) % len(kinds)], METHODS[seed % len(METHODS)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the loose solver, and trials outside a domain
        return kind.__name__, method, kind(seed, method, False), kind(seed, method, True)


def faults(natural, wild):
    both = natural.has_verdict and wild.has_verdict
    found = {
        "false": natural.is_false or wild.is_false,
        "no verdict": not both,
        "over 2 more iterations": both and wild.iterations > natural.iterations + 2,
    }
    return [name for name, holds in found.items() if holds]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("draws", nargs="?", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    for flag, kind in (("--singular", singular), ("--valleys", valley)):
        parser.add_argument(flag, action="store_const", const=[kind], dest="kinds")
    arguments = parser.parse_args()
    counts = {method: Counter() for method in METHODS}
    for seed in range(arguments.first, arguments.first + arguments.draws):
        kind, method, *outcomes = draw(seed, arguments.kinds or (algebraic, pde))
        counts[method].update(["draws", *faults(*outcomes)])
        if faults(*outcomes):
            print(seed, kind, method, faults(*outcomes), *outcomes, flush=True)
    for method, count in counts.items():
        print(f"{method:12}", dict(count))


if __name__ == "__main__":
    main()
