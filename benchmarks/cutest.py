"""The CUTEst problems of the methods' papers, through `pc.minimize` with default options.

    python benchmarks/cutest.py [SUITE ...] [--only NAME ...]

A run is judged by residuals computed here at the returned point, scaled as in (4.1) of the TRINS
paper. cutest.csv lists the problems, their sizes, and the outcomes of Ipopt 3.14 and the papers.
The problems are S2MPJ's (Gratton and Toint), from the package optiprofiler.
"""

import argparse
import ast
import csv
import importlib
import importlib.util
import sys
import time
from dataclasses import dataclass
from functools import lru_cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import Bounds, NonlinearConstraint, lsq_linear

import pdecontrol as pc

TOLERANCE = 1e-6
SECONDS = 20  # for one problem


@dataclass(frozen=True)
class Suite:
    problems: str
    method: object
    variant: str = "original"


SUITES = {
    "trins": Suite("equality73", "trins"),
    "trins-split": Suite("equality73", "trins", "perturbed"),
    "trins-infeasible": Suite("equality73", "trins", "infeasible"),
    "dci": Suite("dci53", "dci"),
    "inexact-sqp": Suite("equality73", "inexact-sqp"),
    "primal-dual": Suite("equality73", "primal-dual"),
    "primal-dual-qp": Suite("qp", "primal-dual"),
}
# Table 5.2 of Byrd, Curtis and Nocedal, without a preconditioner. Only run if named.
TABLE = {
    "smart": Suite("equality73", pc.InexactSqpOptions(forcing=1, precondition=False)),
    **{
        f"residual-{k}": Suite(
            "equality73",
            pc.InexactSqpOptions(termination="residual", forcing=2.0**-k, precondition=False),
        )
        for k in range(1, 11)
    },
}


class Problem:
    """With the first constraint c split into c = 0 and c - c^2 = 0, or = 1, if a variant asks."""

    def __init__(self, row, variant):
        package = Path(importlib.util.find_spec("optiprofiler").origin).parent
        sys.path.append(str(package / "problem_libs/s2mpj/src"))
        module = importlib.import_module(f"python_problems.{row['name']}")
        source = self.source = getattr(module, row["name"])(*ast.literal_eval(row["size_args"]))
        self.start, self.split = source.x0.ravel(), variant != "original"
        self.lower, self.upper = map(limits, (source.xlower, source.xupper))
        self.row_lower, self.row_upper = map(limits, (source.clower, source.cupper))
        if self.split:
            value = float(variant == "infeasible")
            self.row_lower = np.append(self.row_lower, value)
            self.row_upper = np.append(self.row_upper, value)
        self.second = lru_cache(1)(lambda key: source.cJHx(np.frombuffer(key)))

    def objective(self, x):
        return float(np.squeeze(self.source.fx(x)))

    def gradient(self, x):
        return self.source.fgx(x)[1].ravel()

    def hessian(self, x):
        return self.source.fgHx(x)[2].toarray()

    def rows(self, x):
        c = self.source.cx(x).ravel()
        return np.append(c, c[0] - c[0] ** 2) if self.split else c

    def jacobian(self, x):
        c, jacobian, _ = self.second(x.tobytes())
        jacobian = jacobian.toarray()
        return np.vstack([jacobian, (1 - 2 * c[0]) * jacobian[0]]) if self.split else jacobian

    def row_hessian(self, x, weights):
        c, jacobian, hessians = self.second(x.tobytes())
        total = sum(w * h.toarray() for w, h in zip(weights, hessians, strict=False))
        if self.split:
            first = jacobian.toarray()[0]
            bend = (1 - 2 * c[0]) * hessians[0].toarray() - 2 * np.outer(first, first)
            total = total + weights[-1] * bend
        return total

    def solve(self, method, **options):
        deadline = time.monotonic() + SECONDS

        def watch_the_time(_):
            if time.monotonic() > deadline:
                raise StopIteration

        rows = NonlinearConstraint(
            self.rows, self.row_lower, self.row_upper, self.jacobian, self.row_hessian
        )
        return pc.minimize(
            self.objective,
            self.start,
            jac=self.gradient,
            hess=self.hessian,
            bounds=Bounds(self.lower, self.upper),
            constraints=rows,
            method=method,
            callback=watch_the_time,
            options=options,
        )

    def violation(self, x):
        rows = self.rows(x)
        return rows - np.clip(rows, self.row_lower, self.row_upper)

    def normals(self, x, near):
        """Gradients of the constraints within `near` of a bound, and their multipliers' ranges."""
        values = np.concatenate([x, self.rows(x)])
        lower, upper = np.append(self.lower, self.row_lower), np.append(self.upper, self.row_upper)
        at_lower, at_upper = values - lower <= near, upper - values <= near
        active = at_lower | at_upper
        signs = np.where(at_lower | (lower == upper), -np.inf, 0)
        signs = signs[active], np.where(at_upper | (lower == upper), np.inf, 0)[active]
        return np.vstack([np.eye(len(x)), self.jacobian(x)])[active], signs

    def is_first_order(self, x):
        normals, signs = self.normals(x, near=1e-3)
        residual = gradient = self.gradient(x)
        if len(normals):
            multipliers = lsq_linear(normals.T, -gradient, signs, method="bvls", tol=1e-14).x
            residual = gradient + normals.T @ multipliers
        dual = largest(residual) / max(largest(self.gradient(self.start)), 1)
        primal = largest(self.violation(x)) / max(largest(self.violation(self.start)), 1)
        inside = (self.lower <= x).all() and (x <= self.upper).all()
        return inside and max(dual, primal) <= TOLERANCE

    def is_second_order(self, x):
        """For linear constraints: no negative curvature along those that are active."""
        free, hessian = null_space(self.normals(x, near=1e-3)[0]), self.hessian(x)
        lowest = np.linalg.eigvalsh(free.T @ hessian @ free).min(initial=0.0)
        return lowest >= -TOLERANCE * largest(hessian)

    def is_convex(self):
        return np.linalg.eigvalsh(self.hessian(self.start))[0] >= -1e-10

    def is_infeasible_stationary(self, x):
        violation, jacobian = self.violation(x), self.jacobian(x)
        slope = x - np.clip(x - jacobian.T @ violation, self.lower, self.upper)
        scale = max(np.linalg.norm(jacobian, np.inf) * largest(violation), 1)
        return largest(violation) > TOLERANCE and largest(slope) <= TOLERANCE * scale


def limits(column):
    values = column.ravel()
    return np.where(np.abs(values) >= 1e20, np.copysign(np.inf, values), values)


def largest(values):
    return np.abs(values).max(initial=0.0)


def judge(job):
    suite, row = job
    problem = Problem(row, suite.variant)
    result = problem.solve(suite.method)
    if suite.variant == "infeasible":
        passed = result.status == "infeasible" and problem.is_infeasible_stationary(result.x)
    else:
        passed = problem.is_first_order(result.x)
    if suite.problems == "qp":
        passed &= problem.is_second_order(result.x)
        agrees = np.isclose(result.fun, float(row["ipopt_objective"]), rtol=1e-5, atol=1e-6)
        passed &= agrees or not problem.is_convex()
    return bool(passed), str(result.status), result.nit, result.fun


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suites", nargs="*", choices=[*SUITES, *TABLE], metavar="SUITE")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    arguments = parser.parse_args()
    with Path(__file__).with_suffix(".csv").open() as file:
        table = list(csv.DictReader(file))
    with get_context("spawn").Pool() as pool:
        for name in arguments.suites or SUITES:
            suite = (SUITES | TABLE)[name]
            rows = [row for row in table if row["set"] == suite.problems]
            rows = [row for row in rows if row["name"] in (arguments.only or [row["name"]])]
            outcomes = pool.map(judge, [(suite, row) for row in rows], chunksize=1)
            report(name, suite, rows, outcomes)


def report(name, suite, rows, outcomes):
    print(f"\n{name:12}{'ours':>28}{'objective':>16}{'Ipopt':>22}{'objective':>16}  paper")
    ipopt = "ipopt_status" if suite.variant == "original" else f"ipopt_{suite.variant}_status"
    for row, (passed, status, iterations, objective) in zip(rows, outcomes, strict=True):
        paper = row[f"paper_{suite.variant}"] or row["paper_iterations"]
        theirs = row[ipopt] + f":{row['ipopt_iterations']}" * (suite.variant == "original")
        print(
            f"{row['name']:12}{'ok' if passed else 'FAILED':6}{f'{status}:{iterations}':>22}"
            f"{objective:16.8g}{theirs:>22}{float(row['ipopt_objective']):16.8g}  {paper}"
        )
    passed, statuses, iterations, _ = zip(*outcomes, strict=True)
    print(
        f"{name}: {sum(passed)} of {len(rows)} passed, {statuses.count('converged')} said "
        f"converged, median {np.median(iterations):.0f} iterations",
        flush=True,
    )


if __name__ == "__main__":
    main()
