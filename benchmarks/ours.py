"""One timed solve with default options:  ours.py CASE N [NAME=VALUE ...].  Prints JSON.

The time is `Result.seconds`: all but import, meshing and form compilation. `forward` is that of one
`solve_state` for the optimal control, from a zero state.
"""

import ast
import json
import os
import resource
import runpy
import sys
import time
from pathlib import Path

from mpi4py import MPI

import large

import pdecontrol as pc


def build(case, n, **parameters):
    name = case.replace("-", "_")
    if name == "state_bound":
        return pc.problems.semilinear(n, state_upper=0.02)
    if hasattr(large, name):
        return getattr(large, name)(n, **parameters)
    if name in pc.problems.__all__:
        return getattr(pc.problems, name)(n, **parameters)
    os.environ.update({key.upper(): str(value) for key, value in {"n": n, **parameters}.items()})
    return runpy.run_path(str(Path(__file__).parents[1] / "demos" / f"{name}.py"))["problem"]


def peak_bytes():
    return MPI.COMM_WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def forward_seconds(problem):
    if isinstance(problem, pc.Problem):
        for state in problem.state if isinstance(problem.state, list | tuple) else [problem.state]:
            state.x.array[:] = 0.0
    started = time.perf_counter()
    problem.solve_state()
    return time.perf_counter() - started


if __name__ == "__main__":
    case, n, *settings = sys.argv[1:]
    parameters = {k: ast.literal_eval(v) for k, v in (word.split("=") for word in settings)}
    options = {
        key: parameters.pop(key) for key in ("method", "max_iterations") if key in parameters
    }
    imported = peak_bytes()
    problem = build(case, int(n), **parameters)
    built = peak_bytes()
    result = pc.solve(problem, verbose=False, **options)
    peak, inner = peak_bytes(), sum(row.inner_iterations for row in result.history)
    figures = {"peak": peak, "bytes": peak - imported, "inner": inner}
    if isinstance(problem, pc.TransientProblem):
        figures["vectors"] = (peak - built) / result.state.array.nbytes
    figures["forward"] = forward_seconds(problem)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result.summary() | figures))
