"""L-BFGS-B (SciPy) and MMA (NLopt) on `pc.reduced`, as well scaled as their user could wish."""

import contextlib
import time
from functools import partial
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  DOLFINx finds libmpi only after this.

import nlopt
import numpy as np
import ufl
from dolfinx import fem
from scipy import optimize

import pdecontrol as pc

PAIRS = 30  # of L-BFGS-B, as many as our own secant methods keep
NO_PROGRESS = 1e-12  # a relative fall of the objective at which L-BFGS-B may stop
FEASIBLE = 1e-4  # a constraint's violation, against its bound


class Evaluation(NamedTuple):
    """The objective is infinite if the point has no state, or violates a constraint."""

    objective: float
    solves: int
    seconds: float


class OutOfWork(Exception):
    pass


def listed(items):
    return items if isinstance(items, list | tuple) else [items]


def solves(counts):
    return counts["state_solves"] + counts["adjoint_solves"]


def masses(control):
    if isinstance(control, fem.Constant):
        return np.ones(control.value.size)
    V = control.function_space
    form = fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    return fem.assemble_matrix(form).to_scipy().diagonal()


def entries(control):
    return np.ravel(getattr(getattr(control, "x", control), "array", control))


def units(problem, result, start):
    """In these units, Euclid's norm is that of L2, and each control is 1 from its solution."""
    parts = []
    for control, solution in zip(listed(problem.control), listed(result.control), strict=True):
        own, start = np.split(start, [entries(solution).size])
        weights = np.sqrt(np.resize(masses(control), own.size))
        parts.append((np.linalg.norm(weights * (entries(solution) - own)) or 1.0) / weights)
    return np.concatenate([*parts, np.ones(start.size)])  # A state's free level may follow.


class Peer:
    """One run from the problem's start. `result` is ours, and gives only the scales."""

    def __init__(self, problem, result, evaluations, seconds):
        self.history, self._limits = [], (evaluations, seconds)
        self._started = time.perf_counter()
        self._f = f = pc.reduced(problem)
        paused = time.perf_counter()
        self._units = units(problem, result, f.x0)
        self._started += time.perf_counter() - paused
        self._start = np.clip(f.x0, *f.bounds) / self._units
        self._lower, self._upper = (bound / self._units for bound in f.bounds)
        self.first = f(self._start * self._units)
        self._fall = abs(self.first - result.objective) or 1.0
        self.name = "MMA" if f.constraints else "L-BFGS-B"

    def run(self):
        with contextlib.suppress(OutOfWork, nlopt.RoundoffLimited):
            self._mma() if self._f.constraints else self._lbfgsb()

    def _lbfgsb(self):
        bounds = optimize.Bounds(self._lower, self._upper)
        options = {"maxcor": PAIRS, "ftol": NO_PROGRESS, "gtol": 0}
        optimize.minimize(
            self._evaluate, self._start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    def _mma(self):
        def objective(z, gradient):
            value, gradient[:] = self._evaluate(z)
            return value

        mma = nlopt.opt(nlopt.LD_MMA, self._start.size)
        mma.set_min_objective(objective)
        mma.set_lower_bounds(self._lower)
        mma.set_upper_bounds(self._upper)
        for side in self._sides():
            mma.add_inequality_constraint(partial(self._violation, side))
        mma.optimize(self._start)

    def _sides(self):
        for constraint in self._f.constraints:
            for bound, sign in ((constraint.lb, -1), (constraint.ub, 1)):
                if np.isfinite(bound):
                    yield constraint, bound, sign / (abs(bound) or 1.0)

    def _violation(self, side, z, gradient=None):
        constraint, bound, factor = side
        try:
            if gradient is not None:
                gradient[:] = factor * self._units * constraint.jac(z * self._units)
            return factor * (constraint.fun(z * self._units) - bound)
        except pc.ConvergenceError:
            return 1.0

    def _evaluate(self, z):
        """The objective, which falls by 1 from the start to our solution, and its gradient."""
        f, x = self._f, z * self._units
        try:
            value, gradient = f(x), f.gradient(x)
            feasible = all(self._violation(side, z) <= FEASIBLE for side in self._sides())
        except pc.ConvergenceError:
            # Worse than the start makes both methods step back. Infinity would end them.
            value, gradient, feasible = self.first + self._fall, 0 * x, False
        seconds = time.perf_counter() - self._started
        self.history.append(Evaluation(value if feasible else np.inf, solves(f.counts), seconds))
        if len(self.history) >= self._limits[0] or seconds > self._limits[1]:
            raise OutOfWork
        return (value - self.first) / self._fall, gradient * self._units / self._fall
