"""An L1 cost makes the control vanish on much of the domain, which shows where to put actuators."""

import os

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl import SpatialCoordinate, TestFunction, dot, dx, exp, grad, pi, sin

import pdecontrol as pc

n = int(os.environ.get("N", 96))
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
y, v = fem.Function(V), TestFunction(V)
u = fem.Function(fem.functionspace(domain, ("DG", 0)))
walls = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] == x[0])

x = SpatialCoordinate(domain)
target = sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6
gamma, beta = fem.Constant(domain, 1e-5), fem.Constant(domain, 1e-3)

problem = pc.Problem(
    objective=((y - target) ** 2 / 2 + gamma * u**2 / 2 + beta * abs(u)) * dx(degree=4),
    equation=(dot(grad(y), grad(v)) - u * v) * dx,
    state=y,
    control=u,
    bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)],
    bounds=(-30, 30),
)

if __name__ == "__main__":
    pc.solve(problem).save("results/sparse_control")
