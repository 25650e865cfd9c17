"""A heated plate that radiates, whose hot spot must follow a circle.

The heating is a field in each of 100 Crank-Nicolson steps, and cannot be negative.
"""

import os

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdecontrol as pc

n, steps = int(os.environ.get("N", 64)), int(os.environ.get("STEPS", 100))
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
y, u = fem.Function(V, name="temperature"), fem.Function(V, name="heating")
previous, v = fem.Function(V), ufl.TestFunction(V)
t, dt = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
x, dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=4)

centre = ufl.as_vector([0.5 + 0.25 * ufl.cos(5 * t), 0.5 + 0.25 * ufl.sin(5 * t)])
target = ufl.exp(-40 * ufl.dot(x - centre, x - centre))


def losses(y):
    return 0.05 * ufl.dot(ufl.grad(y), ufl.grad(v)) + y**3 * v


problem = pc.TransientProblem(
    objective=((y - target) ** 2 + 1e-3 * u**2) / 2 * dx,
    equation=(((y - previous) / dt - u) * v + (losses(y) + losses(previous)) / 2) * dx,
    state=y,
    previous=previous,
    control=u,
    times=np.linspace(0, 1, steps + 1),
    time=t,
    dt=dt,
    bounds=(0, 12),
)

if __name__ == "__main__":
    pc.solve(problem).save("results/moving_spot")
