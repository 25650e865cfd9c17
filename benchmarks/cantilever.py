"""Topology optimisation of a cantilever in three dimensions.

    mpirun -n 2 python benchmarks/cantilever.py 8 16 32

Each mesh starts from the design of the one before. At n = 32 the displacement has 212,355 unknowns.
"""

import argparse
import resource

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner, sym

import pdecontrol as pc

SHARE, FILTER_LENGTH, VOID = 0.3, 0.05, 1e-4


def cantilever(n):
    """A 2 x 1 x 1 block, clamped at one end, and loaded along the lower edge of the other."""
    corners, hexahedra = [(0, 0, 0), (2, 1, 1)], mesh.CellType.hexahedron
    domain = mesh.create_box(MPI.COMM_WORLD, corners, (2 * n, n, n), hexahedra)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    S = fem.functionspace(domain, ("Lagrange", 1))
    u, filtered = fem.Function(V, name="displacement"), fem.Function(S, name="filtered density")
    density = fem.Function(fem.functionspace(domain, ("DG", 0)), name="density")
    density.x.array[:] = filtered.x.array[:] = SHARE
    v, w = ufl.TestFunction(V), ufl.TestFunction(S)
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    edge = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 2) & (x[1] < 0.26))
    load = ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 2, np.sort(edge), 1))
    dx = ufl.dx(domain, degree=2)
    energy = inner(sym(grad(u)), sym(grad(v))) / 1.3 + 0.3 / 0.52 * div(u) * div(v)
    return pc.Problem(
        objective=-u[1] * load,
        equation=[
            (VOID + (1 - VOID) * filtered**3) * energy * dx + v[1] * load,
            (FILTER_LENGTH**2 * dot(grad(filtered), grad(w)) + (filtered - density) * w) * dx,
        ],
        state=[u, filtered],
        control=density,
        bcs=[fem.dirichletbc(np.zeros(3), wall, V)],
        bounds=(0, 1),
        constraints=[pc.Constraint(density * dx, upper=2 * SHARE)],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("n", type=int, nargs="+", help="cells over the height, multiples of 4")
    parser.add_argument("--tol", type=float, default=1e-2)
    parser.add_argument("--time-limit", type=float)
    parser.add_argument("--output", help="a folder for the result")
    arguments = parser.parse_args()
    result = None
    for n in arguments.n:
        problem = cantilever(n)
        if result is not None:
            problem.start_from(result)
        result = pc.solve(problem, tol=arguments.tol, time_limit=arguments.time_limit)
    peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    if MPI.COMM_WORLD.rank == 0:
        print(f"{peak:.1f} GB on all ranks together; {result.counts}")
    if arguments.output:
        result.save(arguments.output)


if __name__ == "__main__":
    main()
