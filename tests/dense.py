"""A linear-quadratic model, for pdecontrol and in dense algebra. Each rank has all the matrices."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square

import pdecontrol as pc


class Heater(Square):
    """-k laplace(y) = u + load, y = wall on the boundary;  (|y - target|^2 + gamma |u|^2) / 2."""

    def __init__(self, n=4, comm=WORLD):
        super().__init__(domain=mesh.create_unit_square(comm, n, n))
        self.k, self.wall, self.target, self.gamma = map(self.constant, (1, 0, 1, 0.01))
        self.load = fem.Function(self.V, name="load")
        self.J, self.F = self.cost(self.y), self.equation(self.y, self.k)

    def cost(self, y):
        return ((y - self.target) ** 2 + self.gamma * self.u**2) / 2 * self.dx

    def equation(self, y, k):
        flux = k * ufl.inner(ufl.grad(y), ufl.grad(self.v))
        return (flux - (self.u + self.load) * self.v) * self.dx

    def heating(self, **rest):
        return self.problem(self.J, self.F, bcs=self.walls(self.wall), **rest)


class Dense:
    def __init__(self, n=4):
        s = Square(domain=mesh.create_unit_square(MPI.COMM_SELF, n, n))
        weights, trial = s.constant([0, 0, 0]), ufl.TrialFunction(s.V)
        inside = weights[0] * ufl.inner(ufl.grad(trial), ufl.grad(s.v)) + weights[1] * trial * s.v
        form = fem.form(inside * ufl.dx + weights[2] * trial * s.v * ufl.ds)

        def assembled(unit):
            weights.value = unit
            return fem.assemble_matrix(form).to_dense()

        self.stiffness, self.mass, self.boundary_mass = map(assembled, np.eye(3))
        self.points = s.V.tabulate_dof_coordinates()[:, :2]
        inner = np.setdiff1d(np.arange(len(self.points)), s.boundary_dofs())
        self.solution = np.zeros_like(self.mass)
        """From u to y, for k = 1."""
        self.solution[inner] = np.linalg.solve(self.stiffness[inner][:, inner], self.mass[inner])

    def objective(self, u, k=1.0, load=0.0, wall=0.0, target=1.0, gamma=0.01):
        miss = self.solution @ (u + load) / k + wall - target
        return (miss @ self.mass @ miss + gamma * u @ self.mass @ u) / 2

    def entries(self, function):
        """A Function's values, in this numbering."""
        space = function.function_space
        points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :2]
        values = np.zeros(len(self.points))
        values[self.nodes(points)] = function.x.array[: len(points)]
        return space.mesh.comm.allreduce(values)

    def nodes(self, points):
        return np.linalg.norm(points[:, np.newaxis] - self.points, axis=2).argmin(axis=1)


class Cooling(Heater):
    """The same in time."""

    def __init__(self, n=3, comm=WORLD):
        super().__init__(n, comm)
        self.before, self.dt, self.t = fem.Function(self.V), self.constant(0), self.constant(0)
        self.F += (self.y - self.before) / self.dt * self.v * self.dx
        self.times = [0, 0.1, 0.2, 0.4]

    def heating(self, **rest):
        return pc.TransientProblem(
            objective=self.J,
            equation=self.F,
            state=self.y,
            previous=self.before,
            control=self.u,
            times=self.times,
            time=self.t,
            dt=self.dt,
            bcs=self.walls(self.wall),
            **rest,
        )
