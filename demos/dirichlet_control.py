"""Dirichlet control with a ceiling on the state.

It is Maurer and Mittelmann's boundary example 5.1.
"""

import os

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import pdecontrol as pc

n = int(os.environ.get("N", 100))
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
y, u, v = fem.Function(V, name="y"), fem.Function(V, name="u"), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(domain)

target = 3 + 5 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1)
walls = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] == x[0])

problem = pc.Problem(
    objective=(y - target) ** 2 / 2 * ufl.dx + 0.01 / 2 * u**2 * ufl.ds,
    equation=(ufl.dot(ufl.grad(y), ufl.grad(v)) - 20 * v) * ufl.dx,
    state=y,
    control=u,  # its values inside the domain act on nothing, and are left alone
    bcs=[fem.dirichletbc(u, fem.locate_dofs_topological(V, 1, walls))],
    bounds=(0, 10),
    state_bounds=(None, 3.5),
)

if __name__ == "__main__":
    pc.solve(problem).save("results/dirichlet_control")
