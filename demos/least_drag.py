"""Pironneau's problem: the obstacle of least drag in Stokes flow, for its area and its centre."""

import os

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl import SpatialCoordinate, TestFunction, div, dx, grad, inner

import pdecontrol as pc

n = int(os.environ.get("N", 48))  # a multiple of 4; the obstacle has 2 n edges
box = mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=mesh.DiagonalType.crossed)
frame = mesh.locate_entities(box, 2, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.2499)
domain = mesh.create_submesh(box, 2, frame)[0]
points = 4 * domain.geometry.x.T[:2] - 2  # bend the square frame into a ring, of radii 1 and 4
domain.geometry.x.T[:2] = points * 4 ** (abs(points).max(axis=0) - 1) / sum(points**2) ** 0.5
obstacle = mesh.locate_entities_boundary(domain, 1, lambda x: sum(x**2) < 4)

V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
u, p = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")
v, q, x = TestFunction(V), TestFunction(Q), SpatialCoordinate(domain)
speeds = [((1, 0), mesh.exterior_facet_indices(domain.topology)), ((0, 0), obstacle)]  # last wins
area = domain.comm.allreduce(fem.assemble_scalar(fem.form(1 * dx(domain))))
problem = pc.Problem(
    objective=inner(grad(u), grad(u)) * dx,
    equation=[(inner(grad(u), grad(v)) - p * div(v)) * dx, -q * div(u) * dx],
    state=[u, p],
    control=pc.Shape(domain, obstacle),
    bcs=[pc.dirichletbc(g, fem.locate_dofs_topological(V, 1, on), V) for g, on in speeds],
    constraints=[1 * dx(domain) == area, x[0] * dx == 0, x[1] * dx == 0],
)

if __name__ == "__main__":
    pc.solve(problem).save("results/least_drag")
