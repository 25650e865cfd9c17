"""A conductivity field, recovered from noisy temperatures at 225 sensors.

The control is the conductivity's logarithm. Its gradient is penalised, since the data are few.
"""

import os

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, exp, grad

import pdecontrol as pc

n = int(os.environ.get("N", 64))
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
y, u = fem.Function(V, name="temperature"), fem.Function(V, name="log conductivity")
v = ufl.TestFunction(V)
x, dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=4)


def true_log_conductivity(x):
    return exp(-30 * ((x[0] - 0.3) ** 2 + (x[1] - 0.65) ** 2)) - 0.5 * x[0] * (1 - x[1])


def temperature(x):
    return x[0] + x[1] ** 2 + ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])


# The source is made so that `temperature` belongs to the true conductivity.
source = -ufl.div(exp(true_log_conductivity(x)) * grad(temperature(x)))
flux = exp(true_log_conductivity(x)) * dot(grad(temperature(x)), ufl.FacetNormal(domain))
F = (exp(u) * dot(grad(y), grad(v)) - source * v) * dx
F += (y - temperature(x) - flux) * v * ufl.ds(degree=4)

# All ranks hold the same measurements.
ticks, noise = np.linspace(0.03, 0.97, 15), 0.002
points = np.array([(a, b) for a in ticks for b in ticks])
readings = np.random.default_rng(0).normal([float(temperature(p)) for p in points], noise)

problem = pc.Problem(
    objective=(100 * dot(grad(u), grad(u)) + u**2) / 2 * dx,
    sensors=pc.Sensors(y, points, readings, weights=noise**-2),
    equation=F,
    state=y,
    control=u,
)

if __name__ == "__main__":
    pc.solve(problem).save("results/conductivity")
