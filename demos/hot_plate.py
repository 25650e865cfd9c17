"""A steel plate with six heaters, whose top should be at 450 K while no point exceeds 465 K.

All quantities are in SI units. The control is a Constant: the six powers in watts.
"""

import os

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdecontrol as pc

n = int(os.environ.get("N", 8))  # cells through the thickness
size = np.array([0.3, 0.2, 0.04])
domain = mesh.create_box(MPI.COMM_WORLD, [0 * size, size], (6 * n, 4 * n, n))
V = fem.functionspace(domain, ("Lagrange", 1))
T, v = fem.Function(V, name="temperature"), ufl.TestFunction(V)
T.x.array[:] = ambient = 293.0
power = fem.Constant(domain, np.zeros(6))

x, width = ufl.SpatialCoordinate(domain), 0.012
centres = [ufl.as_vector([a, b, 0.02]) for a in (0.05, 0.15, 0.25) for b in (0.05, 0.15)]
heaters = [ufl.exp(-ufl.dot(x - c, x - c) / width**2) / (np.pi**1.5 * width**3) for c in centres]

top = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], size[2]))
ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 2, np.sort(top), 1), degree=5)
draught = 10 + 60 * x[0]  # the heat transfer coefficient grows along the plate
losses = draught * (T - ambient) + 0.8 * 5.67e-8 * (T**4 - ambient**4)
F = 20 * ufl.dot(ufl.grad(T), ufl.grad(v)) * ufl.dx + losses * v * ds
F -= ufl.dot(power, ufl.as_vector(heaters)) * v * ufl.dx(degree=3)

problem = pc.Problem(
    objective=(T - 450) ** 2 / (size[0] * size[1]) * ds(1),
    equation=F,
    state=T,
    control=power,
    bounds=(0, 300),
    state_bounds=(None, 465),
)

if __name__ == "__main__":
    pc.solve(problem).save("results/hot_plate")
    if domain.comm.rank == 0:
        print("Powers in W:", power.value.round(1))
