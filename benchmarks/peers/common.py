"""What the peers' scripts share. They run in an environment of their own, without pdecontrol.

Each is called as  SCRIPT CASE N OPTIMUM SECONDS.  A peer is told the optimum and stops as soon as
it is that close, so it pays for no stopping test. It gives up after SECONDS.
"""

import json
import math
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

ACCURACY = 1e-8
CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}


class Race:
    def __init__(self, optimum, seconds):
        self.optimum, self.limit, self.error = optimum, seconds, math.inf
        self.start()

    def start(self):
        self.started = time.perf_counter()

    @property
    def seconds(self):
        return time.perf_counter() - self.started

    def is_over(self, objective):
        self.error = abs(objective / self.optimum - 1)
        return self.error <= ACCURACY or self.seconds > self.limit


def main(solve):
    """A small run first compiles the forms."""
    case, n, optimum, seconds = sys.argv[1], int(sys.argv[2]), *map(float, sys.argv[3:5])
    solve(case, 6, Race(1.0, 0.0))
    race = Race(optimum, seconds)
    solve(case, n, race)
    print(json.dumps({"seconds": race.seconds, "error": race.error}))


class Semilinear:
    gamma, lower, upper = 1e-3, -1000.0, 5.0

    def __init__(self, n, function=fem.Function):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        V = self.V = fem.functionspace(domain, ("Lagrange", 1))
        y, u = self.y, self.u = function(V), function(V)
        v, w = self.v, self.w = ufl.TestFunction(V), ufl.TrialFunction(V)
        x, dx = ufl.SpatialCoordinate(domain), ufl.dx(domain, degree=4)
        self.dx, self.target = dx, ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1])
        self.J = ((y - self.target) ** 2 + self.gamma * u**2) / 2 * dx
        self.F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (ufl.exp(y) - u) * v) * dx
        self.mass = v * w * dx
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
        self.walls = fem.locate_dofs_topological(V, 1, facets)
        self.bcs = [fem.dirichletbc(0.0, self.walls, V)]
