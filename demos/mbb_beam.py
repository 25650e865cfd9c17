"""The stiffest half of a simply supported beam that half the material can make.

The model of Andreassen et al., "Efficient topology optimization in MATLAB using 88 lines of code",
with their Helmholtz filter. A projection then sharpens the design, step by step.
"""

import os

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner, sym, tanh

import pdecontrol as pc

n = int(os.environ.get("N", 20))  # cells over the height
corners = [(0, 0), (60, 20)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (3 * n, n), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
S = fem.functionspace(domain, ("Lagrange", 1))
u, filtered = fem.Function(V, name="displacement"), fem.Function(S, name="filtered density")
density = fem.Function(fem.functionspace(domain, ("DG", 0)), name="density")
density.x.array[:] = 0.5
v, w = ufl.TestFunction(V), ufl.TestFunction(S)

domain.topology.create_connectivity(0, 2)
middle = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0], 0))
top = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0], 0) & np.isclose(x[1], 20))
foot = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0], 60) & np.isclose(x[1], 0))
rollers = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(axis), 0, vertices), V.sub(axis))
    for axis, vertices in enumerate([middle, foot])
]

dx = ufl.dx(domain, degree=2)
load = ufl.dP(1, domain=domain, subdomain_data=mesh.meshtags(domain, 0, top, 1))
radius = fem.Constant(domain, 2.4 * max(1, 20 / n))  # with fewer cells, the filter undershoots 0
sharpness = fem.Constant(domain, 1e-3)  # near zero, the projection changes nothing
material = (1 + tanh(sharpness * (filtered - 0.5)) / tanh(sharpness / 2)) / 2
stiffness = 1e-9 + (1 - 1e-9) * material**3
strain_energy = inner(sym(grad(u)), sym(grad(v))) / 1.3 + 0.3 / 0.91 * div(u) * div(v)

problem = pc.Problem(
    objective=-u[1] * load,
    equation=[
        stiffness * strain_energy * dx + v[1] * load,
        (radius**2 / 12 * dot(grad(filtered), grad(w)) + (filtered - density) * w) * dx,
    ],
    state=[u, filtered],
    control=density,
    bcs=rollers,
    bounds=(0, 1),
    constraints=[pc.Constraint(material * dx, upper=600)],
)

if __name__ == "__main__":
    for sharpness.value in (1e-3, 2, 4, 8):
        result = pc.solve(problem, tol=1e-3)
    result.save("results/mbb_beam")
