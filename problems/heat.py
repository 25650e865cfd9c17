"""A probe in a kiln: Burger and Pogu's nonlinear heat equation, controlled at one end."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdecontrol as pc


def heat_probe(
    n: int = 20,
    *,
    steps: int = 100,
    gamma: float = 1e-3,
    lower: float | None = -1000.0,
    upper: float | None = 0.01,
    state_upper: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> pc.TransientProblem:
    """Steer the temperature at x = 1 towards 2 - exp(-t) by the kiln's, at x = 0.

    The data and the start y = u = 0 are those of the thesis, 4.5.1 and 5.8.
    """
    domain = mesh.create_unit_interval(comm, n)
    space = fem.functionspace(domain, ("Lagrange", 1))
    y, previous = fem.Function(space, name="y"), fem.Function(space, name="previous")
    v = ufl.TestFunction(space)
    u, t, dt, weight = (fem.Constant(domain, float(value)) for value in (0, 0, 0, gamma))
    x = ufl.SpatialCoordinate(domain)[0]
    dx, ds = ufl.dx(domain, degree=7), ufl.ds(domain)
    kiln, inside = 1 - x, x  # on the boundary, each is 1 at its end and 0 at the other

    # This source makes 2 + exp(-t) cos(pi x) the state for u = 2 + exp(-t).
    decay, wave = ufl.exp(-t), ufl.cos(ufl.pi * x)
    source = (2 * ufl.pi**2 - 6) * decay * wave
    source += decay**2 * (ufl.pi**2 - (2 * ufl.pi**2 + 1) * wave**2)
    capacity, conductivity = 4 + y, 4 - y
    equation = (capacity * (y - previous) / dt - source) * v * dx
    equation += conductivity * y.dx(0) * v.dx(0) * dx + kiln * (y - u) * v * ds
    problem = pc.TransientProblem(
        objective=inside * ((y - (2 - decay)) ** 2 + weight * u**2) / 2 * ds,
        equation=equation,
        state=y,
        previous=previous,
        control=u,
        times=np.linspace(0, 0.5, steps + 1),
        time=t,
        dt=dt,
        initial_state=2 + wave,
        bounds=(lower, upper),
        state_bounds=None if state_upper is None else (None, state_upper),
    )
    problem.set_trajectory(y, 0.0)
    return problem
