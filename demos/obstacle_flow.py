"""Steady Navier-Stokes flow past a block, calmed by suction and blowing through its surface.

Taylor-Hood elements. The control is the velocity on the block, as a Dirichlet value.
"""

import os

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

import pdecontrol as pc

n = int(os.environ.get("N", 24))  # cells across the channel, a multiple of 6
channel = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (4 * n, n))


def in_block(x):
    return (abs(x[0] - 7 / 6) < 1 / 6 + 1e-9) & (abs(x[1] - 1 / 2) < 1 / 6 + 1e-9)


cells = np.arange(channel.topology.index_map(2).size_local, dtype=np.int32)
fluid = cells[~in_block(mesh.compute_midpoints(channel, 2, cells).T)]
domain = mesh.create_submesh(channel, 2, fluid)[0]
block = mesh.locate_entities_boundary(domain, 1, in_block)
inlet_and_walls = mesh.locate_entities_boundary(
    domain, 1, lambda x: np.isclose(x[0], 0) | np.isclose(abs(x[1] - 0.5), 0.5)
)
ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(block), 1))

P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([P2, P1]))
V = W.sub(0).collapse()[0]
flow, jets = fem.Function(W, name="velocity, pressure"), fem.Function(V, name="jets")
inflow = fem.Function(V)
inflow.interpolate(lambda x: (4 * x[1] * (1 - x[1]), 0 * x[1]))
(velocity, pressure), (v, q) = ufl.split(flow), ufl.TestFunctions(W)

viscosity = 0.01
F = viscosity * inner(grad(velocity), grad(v)) + dot(grad(velocity) * velocity, v)
F -= pressure * div(v) + q * div(velocity)
dissipation = viscosity * inner(grad(velocity), grad(velocity)) * ufl.dx


def prescribed(value, facets):
    return fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))


problem = pc.Problem(
    objective=dissipation + 0.2 * dot(jets, jets) * ds(1),
    equation=F * ufl.dx,
    state=flow,
    control=jets,
    bcs=[prescribed(inflow, inlet_and_walls), prescribed(jets, block)],
)

if __name__ == "__main__":
    pc.solve(problem).save("results/obstacle_flow")
