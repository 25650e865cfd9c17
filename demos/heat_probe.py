"""A probe in a kiln: steer the temperature inside, at x = 1, by the kiln's, at x = 0.

Capacity and conductivity depend on the temperature. The control is one number for each step.
"""

import os

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdecontrol as pc

n = int(os.environ.get("N", 20))
domain = mesh.create_unit_interval(MPI.COMM_WORLD, n)
V = fem.functionspace(domain, ("Lagrange", 1))
y, previous, v = fem.Function(V, name="temperature"), fem.Function(V), ufl.TestFunction(V)
u, t, dt = (fem.Constant(domain, 0.0) for _ in range(3))
x, dx = ufl.SpatialCoordinate(domain)[0], ufl.dx(degree=7)
kiln, inside = 1 - x, x  # on the boundary, each is 1 at its end and 0 at the other

decay, wave = ufl.exp(-t), ufl.cos(ufl.pi * x)
source = (2 * ufl.pi**2 - 6) * decay * wave
source += decay**2 * (ufl.pi**2 - (2 * ufl.pi**2 + 1) * wave**2)

# One step of backward Euler.
F = ((4 + y) * (y - previous) / dt - source) * v * dx
F += (4 - y) * y.dx(0) * v.dx(0) * dx + kiln * (y - u) * v * ufl.ds

problem = pc.TransientProblem(
    objective=inside * ((y - (2 - decay)) ** 2 + 1e-3 * u**2) / 2 * ufl.ds,
    equation=F,
    state=y,
    previous=previous,
    control=u,
    times=np.linspace(0, 0.5, 101),
    time=t,
    dt=dt,
    initial_state=2 + wave,
    bounds=(-1000, 0.01),
)


def result_panels(result):
    """The picture also shows how near the temperature inside comes to its target."""
    times, owned = result.state.times, result.state.array.shape[1]
    is_inside = np.isclose(V.tabulate_dof_coordinates()[:owned, 0], 1)
    temperature = domain.comm.allreduce(result.state.array @ is_inside)

    def panel(axes):
        axes.plot(times, temperature, label="y(1, t)")
        axes.plot(times, 2 - np.exp(-times), "--", label="target")
        axes.set(title="temperature inside the probe", xlabel="t")
        axes.legend()

    return [panel]


if __name__ == "__main__":
    result = pc.solve(problem)
    result.save("results/heat_probe", panels=result_panels(result))
