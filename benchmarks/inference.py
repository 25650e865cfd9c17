"""The figures of docs/inference.md:  python benchmarks/inference.py, and under mpirun -n 2"""

import os
import runpy
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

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


def heater(count, n, comm=None):
    """A source for a semilinear equation whose conductivity differs in every scenario."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v, k = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 1.0)
    problem = pc.Problem(
        objective=((y - ufl.SpatialCoordinate(domain)[0]) ** 2 + 1e-3 * u**2) * ufl.dx,
        equation=(k * ufl.dot(ufl.grad(y), ufl.grad(v)) + (y + y**3 - u) * v) * ufl.dx,
        state=y,
        control=u,
        scenarios=pc.Scenarios(
            {k: np.random.default_rng(0).permutation(np.linspace(0.05, 0.1, count))},
            comm=comm,
        ),
    )
    if comm is not None:
        comm.Barrier()  # or one group's clock would run while the other loads its forms
    return pc.solve(problem, verbose=False)


def scenarios():
    heater(2, 4)  # compiles the forms
    few, many = ([heater(count, 48) for _ in range(3)] for count in (8, 80))
    seconds = [min(run.seconds for run in runs) for runs in (few, many)]
    print(f"8 scenarios: {seconds[0]:.2f} s; 80: {seconds[1] / seconds[0]:.1f} times as long")


def groups():
    """On two ranks. Two unconnected halves show what the machine itself allows.

    Read the medians: on a shared machine, one core has a quiet spell more often than both do.
    """
    world, runs = MPI.COMM_WORLD, []
    heater(2, 4)
    for _ in range(15):
        alone = heater(32, 48).seconds if world.rank == 0 else 0.0
        arrived = world.Ibarrier()
        while not arrived.Test():
            time.sleep(0.01)  # a plain barrier would keep the second core busy
        both = heater(32, 48, world).seconds
        runs.append([alone, both, world.allreduce(heater(16, 48).seconds, MPI.MAX)])
    for name, pick in {"Best": np.min, "Median": np.median}.items() if world.rank == 0 else ():
        alone, both, halves = pick(runs, axis=0)
        print(
            f"{name} of {len(runs)}: one rank takes {alone:.2f} s. Two groups are "
            f"{alone / both:.2f} times as fast, and two unconnected halves {alone / halves:.2f}."
        )


if __name__ == "__main__":
    for benchmark in [prior, scenarios] if MPI.COMM_WORLD.size == 1 else [groups]:
        benchmark()
