"""The channel that takes a flow to a narrow outlet with the least dissipation, in half the square.

Borrvall and Petersson, "Topology optimization of fluids in Stokes flow". The solid is a porous
medium that lets almost nothing through.
"""

import os

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

import pdecontrol as pc

n = int(os.environ.get("N", 48))  # a multiple of 3, so that the outlet ends at nodes
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([P2, P1]))
flow = fem.Function(W, name="velocity, pressure")
fluid = fem.Function(fem.functionspace(domain, ("DG", 0)), name="fluid")
fluid.x.array[:] = 0.5
(u, p), (v, r) = ufl.split(flow), ufl.TestFunctions(W)

x, y = ufl.SpatialCoordinate(domain)
inlet = ufl.conditional(x < 1e-9, 1 - (2 * y - 1) ** 2, 0)
outlet = ufl.conditional(x > 1 - 1e-9, 3 * ufl.max_value(1 - (6 * y - 3) ** 2, 0), 0)
walls = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] == x[0])
dofs = fem.locate_dofs_topological(W.sub(0), 1, walls)

q = fem.Constant(domain, 0.1)  # the larger, the more it costs to be half solid
resistance = 2.5e4 + (2.5e-4 - 2.5e4) * fluid * (1 + q) / (fluid + q)
dx = ufl.dx(domain, degree=4)

problem = pc.Problem(
    objective=(resistance * dot(u, u) + inner(grad(u), grad(u))) / 2 * dx,
    equation=(resistance * dot(u, v) + inner(grad(u), grad(v)) - p * div(v) - r * div(u)) * dx,
    state=flow,
    control=fluid,
    bcs=[pc.dirichletbc([inlet + outlet, 0], dofs, W.sub(0))],
    bounds=(0, 1),
    constraints=[pc.Constraint(fluid * dx, upper=0.5)],
)

if __name__ == "__main__":
    for q.value in (0.01, 0.1):
        result = pc.solve(problem)
    result.save("results/diffuser")
