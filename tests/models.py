"""Pieces that the tests build their models from. Constants keep compilations few."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, exp, grad, pi, sin

import pdecontrol as pc

WORLD = MPI.COMM_WORLD


class Square:
    """The unit square with a P1 state, a control and a test function."""

    def __init__(self, n=8, control=("Lagrange", 1), state=("Lagrange", 1), domain=None):
        self.mesh = domain or mesh.create_unit_square(WORLD, n, n)
        self.V = fem.functionspace(self.mesh, state)
        self.y = fem.Function(self.V, name="y")
        self.u = fem.Function(fem.functionspace(self.mesh, control), name="u")
        self.v = ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.dx = ufl.dx(self.mesh, degree=4)
        self.laplace = ufl.inner(grad(self.y), grad(self.v))

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, dtype=float))

    def wave(self, k=1):
        k = self.constant(k)
        return sin(k * pi * self.x[0]) * sin(k * pi * self.x[1])

    def boundary_dofs(self, where=lambda x: np.full(x.shape[1], True), space=None):
        facets = mesh.locate_entities_boundary(self.mesh, self.mesh.topology.dim - 1, where)
        return fem.locate_dofs_topological(space or self.V, self.mesh.topology.dim - 1, facets)

    def walls(self, value=0.0):
        return [fem.dirichletbc(value, self.boundary_dofs(), self.V)]

    def problem(self, objective, equation, **rest):
        arguments = {"state": self.y, "control": self.u, "bcs": self.walls()} | rest
        return pc.Problem(objective=objective, equation=equation, **arguments)


def semilinear(
    n=8,
    *,
    gamma=1e-3,
    objective=1.0,
    equation=1.0,
    unit=1.0,
    height=1.0,
    bounds=(-1000, 5),
    domain=None,
    **rest,
):
    """The demo, with factors on the objective, the equation and the target, and a control unit."""
    s = Square(n, domain=domain)
    gamma, objective, equation, unit, height = map(
        s.constant, (gamma, objective, equation, unit, height)
    )
    J = objective * ((s.y - height * s.wave(2)) ** 2 + gamma * (unit * s.u) ** 2) / 2 * s.dx
    F = equation * (s.laplace + (exp(s.y) - unit * s.u) * s.v) * s.dx
    problem = s.problem(J, F, bounds=bounds, **rest)
    problem.gamma = gamma
    return problem


def double_well(n=8, **rest):
    """y = u = 0 is a saddle, between two minima."""
    s = Square(n)
    J = ((s.y**2 - 1) ** 2 + 1e-3 * s.u**2) * s.dx
    return s.problem(J, (s.laplace - s.u * s.v) * s.dx, **rest)


def solve(problem, method=None, **options):
    """Solve quietly, and insist on convergence."""
    result = pc.solve(problem, method, verbose=False, **options)
    assert result.converged, result.message
    return result


def integral(form, **options):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form, **options)))


def l2_error(function, exact):
    dx = ufl.dx(degree=6)
    return integral(dot(function - exact, function - exact) * dx) ** 0.5


def largest(values):
    values = values.x.array if isinstance(values, fem.Function) else np.asarray(values)
    return WORLD.allreduce(values.max(initial=-np.inf), MPI.MAX)


def smallest(values):
    return -largest(-(values.x.array if isinstance(values, fem.Function) else values))


def distance(a, b):
    return largest(np.abs(a.x.array - b.x.array))
