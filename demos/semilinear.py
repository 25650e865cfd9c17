"""Distributed control of a semilinear equation, with a bound on the control.

Minimise |y - target|^2 / 2 + gamma |u|^2 / 2 with -Laplace y + exp(y) = u, y = 0 on the boundary.
"""

import os

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import pdecontrol as pc

n = int(os.environ.get("N", 64))
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
y, u, v = fem.Function(V, name="y"), fem.Function(V, name="u"), ufl.TestFunction(V)
x, dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=4)

target = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1])
walls = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] == x[0])

problem = pc.Problem(
    objective=((y - target) ** 2 + 1e-3 * u**2) / 2 * dx,
    equation=(ufl.dot(ufl.grad(y), ufl.grad(v)) + (ufl.exp(y) - u) * v) * dx,
    state=y,
    control=u,
    bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)],
    bounds=(-1000, 5),
)

if __name__ == "__main__":
    pc.solve(problem).save("results/semilinear")
