"""The figures of docs/inference.md:  python benchmarks/inference.py [prior] [scenarios] [groups]"""

import json
import os
import runpy
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from timing import measure

import pdecontrol as pc

DEMOS = Path(__file__).parent.parent / "demos"


def prior():
    print("| n | iterations | state solves | seconds | posterior: state solves | rank | seconds |")
    for n in (32, 64, 128):
        os.environ["N"] = str(n)
        problem = runpy.run_path(str(DEMOS / "permeability.py"))["problem"]
        result, started = pc.solve(problem, verbose=False), time.perf_counter()
        posterior = pc.posterior(problem, result)
        assert posterior.variance.x.array.min() > 0
        print(
            f"| {n} | {result.iterations} | {result.counts['state_solves']} | {result.seconds:.1f} "
            f"| {posterior.counts['state_solves']} | {len(posterior.eigenvalues)} "
            f"| {time.perf_counter() - started:.1f} |"
        )


def heater(count, n, in_groups=False):
    """A source for a semilinear equation whose conductivity differs in every scenario."""
    domain = mesh.create_unit_square(MPI.COMM_SELF if in_groups else MPI.COMM_WORLD, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v, k = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 1.0)
    problem = pc.Problem(
        objective=((y - ufl.SpatialCoordinate(domain)[0]) ** 2 + 1e-3 * u**2) * ufl.dx,
        equation=(k * ufl.dot(ufl.grad(y), ufl.grad(v)) + (y + y**3 - u) * v) * ufl.dx,
        state=y,
        control=u,
        scenarios=pc.Scenarios(
            {k: np.random.default_rng(0).permutation(np.linspace(0.05, 0.1, count))},
            comm=MPI.COMM_WORLD if in_groups else None,
        ),
    )
    return pc.solve(problem, verbose=False)


def scenarios():
    heater(2, 4)  # compiles the forms
    few, many = ([heater(count, 48) for _ in range(3)] for count in (8, 80))
    seconds = [min(run.seconds for run in runs) for runs in (few, many)]
    print(f"8 scenarios: {seconds[0]:.2f} s; 80: {seconds[1] / seconds[0]:.1f} times as long")


def groups():
    one = [sys.executable, __file__, "in_groups"]
    alone, both = measure(one, [Path(sys.executable).parent / "mpirun", "-n", 2, *one])
    ratio = alone["seconds"] / both["seconds"]
    print(f"One rank: {alone['seconds']:.2f} s; two groups of one: {ratio:.2f} times as fast")


def in_groups():
    result = heater(32, 48, in_groups=True)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result.summary()))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["prior", "scenarios", "groups"]:
        {"prior": prior, "scenarios": scenarios, "groups": groups, "in_groups": in_groups}[name]()
