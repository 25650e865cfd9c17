"""An aquifer's permeability, with error bars, from the water levels in 50 wells.

The control is the permeability's logarithm. The wells lie in the lower half. Away from them, the
standard deviation rises to the prior's.
"""

import os

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, exp, grad

import pdecontrol as pc

n = int(os.environ.get("N", 48))
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
head, m = fem.Function(V, name="head"), fem.Function(V, name="log permeability")
v, x, dx = ufl.TestFunction(V), ufl.SpatialCoordinate(domain), ufl.dx(degree=2)


def true_log_permeability(x):
    return 1.5 * ufl.sin(5 * x[0] + 1) * ufl.cos(4 * x[1])


def true_head(x):
    return x[1] + 0.3 * ufl.sin(ufl.pi * x[1]) * ufl.cos(ufl.pi * x[0])


# The recharge is made so that `true_head` belongs to the true permeability.
recharge = -ufl.div(exp(true_log_permeability(x)) * grad(true_head(x)))
F = (exp(m) * dot(grad(head), grad(v)) - recharge * v) * dx
head.interpolate(lambda x: x[1])
rivers = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))

random, noise = np.random.default_rng(1), 0.005
wells = random.uniform([0.05, 0.05], [0.95, 0.5], (50, 2))
levels = random.normal([float(true_head(well)) for well in wells], noise)

problem = pc.Problem(
    equation=F,
    state=head,
    control=m,
    bcs=[fem.dirichletbc(head.copy(), rivers)],
    sensors=pc.Sensors(head, wells, levels, weights=noise**-2),
    prior=pc.Prior(m, sigma=1.0, length=0.7),
)

if __name__ == "__main__":
    result = pc.solve(problem)
    result.save("results/permeability")
    figure = pc.posterior(problem, result).plot()
    if domain.comm.rank == 0:
        figure.savefig("results/permeability/posterior.png")
