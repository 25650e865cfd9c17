"""Two states and four controls on an interval, against a dense least-squares solution."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import lsq_linear

import pdecontrol as pc

from .common import EPSILON, ERROR, ITERATIONS, TOL, Outcome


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


def pde(seed, method, units):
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

    unit, factor = units(random, 6), units(random, 4)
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
