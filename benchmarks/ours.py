"""One timed solve with default options:  ours.py CASE N [NAME=VALUE ...].  Prints JSON.

The time is `Result.seconds`: all but import, meshing and form compilation.
"""

import ast
import json
import os
import resource
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import pdecontrol as pc


def cube(n):
    """`semilinear` in three dimensions."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=3)
    target = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]) * ufl.sin(ufl.pi * x[2])
    walls = mesh.locate_entities_boundary(domain, 2, lambda x: x[0] == x[0])
    return pc.Problem(
        objective=((y - target) ** 2 + 1e-3 * u**2) / 2 * dx,
        equation=(ufl.dot(ufl.grad(y), ufl.grad(v)) + (ufl.exp(y) - u) * v) * dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 2, walls), V)],
        bounds=(-1000, 5),
    )


def build(case, n, **parameters):
    name = case.replace("-", "_")
    if name == "state_bound":
        return pc.problems.semilinear(n, state_upper=0.02)
    if name == "cube":
        return cube(n)
    if name in pc.problems.__all__:
        return getattr(pc.problems, name)(n, **parameters)
    os.environ.update({key.upper(): str(value) for key, value in {"n": n, **parameters}.items()})
    return runpy.run_path(str(Path(__file__).parents[1] / "demos" / f"{name}.py"))["problem"]


def peak_bytes():
    return MPI.COMM_WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


if __name__ == "__main__":
    case, n, *settings = sys.argv[1:]
    parameters = {k: ast.literal_eval(v) for k, v in (word.split("=") for word in settings)}
    method, imported = parameters.pop("method", None), peak_bytes()
    result = pc.solve(build(case, int(n), **parameters), method, verbose=False)
    peak = peak_bytes()
    inner = sum(row.inner_iterations for row in result.history)
    if MPI.COMM_WORLD.rank == 0:
        print(
            json.dumps(result.summary() | {"peak": peak, "bytes": peak - imported, "inner": inner})
        )
