"""Impedance tomography: a conductivity, from the voltages that 16 current patterns cause.

Every pattern is a scenario. All have the same operator, so they share each factorisation. The
error bars grow with the distance from the boundary, where the voltages are read.
"""

import os

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from ufl import dot, exp, grad

import pdecontrol as pc

n = int(os.environ.get("N", 32))
# The patterns' frequencies and phases, and 48 electrodes around a square body.
patterns = [(k, phase) for k in range(1, 9) for phase in (0, np.pi / 2)]
angles, noise = np.linspace(0, 2 * np.pi, 48, endpoint=False), 0.01
electrodes = np.c_[np.cos(angles), np.sin(angles)]
electrodes /= np.abs(electrodes).max(axis=1, keepdims=True)


def model(comm):
    domain = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (n, n))
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, m = fem.Function(V, name="voltage"), fem.Function(V, name="log conductivity")
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    pattern = fem.Constant(domain, np.zeros(2))
    current = pattern[0] * ufl.cos(pattern[0] * ufl.atan2(x[1], x[0]) - pattern[1])
    # A little current leaks to the ground, which fixes the voltage's level.
    F = exp(m) * dot(grad(u), grad(v)) * ufl.dx(degree=2) + (0.1 * u - current) * v * ufl.ds(
        degree=4
    )
    return F, u, m, pattern


def inclusions(x):
    """One conducts, and one insulates."""
    spots = [
        np.exp(-12 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in [(0.45, 0.3), (-0.4, -0.45)]
    ]
    return spots[0] - spots[1]


def simulated_voltages():
    """Each rank makes the same data."""
    F, u, m, pattern = model(MPI.COMM_SELF)
    m.interpolate(inclusions)
    body, points = u.function_space.mesh, np.c_[electrodes, 0 * angles]
    near = geometry.compute_collisions_points(geometry.bb_tree(body, 2, padding=1e-9), points)
    cells = [geometry.compute_colliding_cells(body, near, points).links(i)[0] for i in range(48)]
    forward = pc.Problem(
        equation=F, state=u, control=m, sensors=pc.Sensors(u, electrodes, 0 * angles)
    )
    for pattern.value in patterns:
        forward.solve_state()
        yield u.eval(points, cells).ravel()


voltages = np.random.default_rng(0).normal(list(simulated_voltages()), noise)
F, u, m, pattern = model(MPI.COMM_WORLD)
# The objective is the scenarios' mean. The factor makes it their sum, as independent data need.
sensors = pc.Sensors(u, electrodes, voltages[0], weights=len(patterns) / noise**2)
problem = pc.Problem(
    equation=F,
    state=u,
    control=m,
    sensors=sensors,
    scenarios=pc.Scenarios({pattern: patterns, sensors: voltages}),
    prior=pc.Prior(m, sigma=0.5, length=0.8),
)

if __name__ == "__main__":
    result = pc.solve(problem)
    result.save("results/tomography")
    figure = pc.posterior(problem, result).plot()
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig("results/tomography/posterior.png")
