"""Meshes and shape problems with known optima."""

from itertools import permutations

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from models import WORLD
from ufl import dot, dx, grad

import pdecontrol as pc


def boundary(domain, where=lambda x: np.full(x.shape[1], True)):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)


def fixed(value, facets, space):
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(value, dofs, space)


def cube(n):
    """Kuhn's tetrahedra, mirrored in each octant. None has all its vertices on the boundary."""
    nodes = np.indices((n + 1,) * 3).reshape(3, -1).T
    corners = np.indices((n,) * 3).reshape(3, -1).T
    outwards = np.where(corners < n / 2, -1, 1)[:, np.newaxis, np.newaxis]
    paths = np.array([np.tri(4, 3, -1, int)[:, order] for order in permutations(range(3))])
    cells = corners[:, np.newaxis, np.newaxis] + (outwards < 0) + outwards * paths
    cells = cells.reshape(-1, 4, 3) @ (n + 1) ** np.arange(2, -1, -1)
    return from_arrays("tetrahedron", cells, 2 * nodes / n - 1)


def from_arrays(cell, cells, points):
    element = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=points.shape[1:]))
    mine = slice(None if WORLD.rank == 0 else 0)
    return mesh.create_mesh(WORLD, cells[mine], element, points[mine])


def ellipsoid(n, axes):
    """A square or a cube, with its corners pushed in."""
    if len(axes) == 2:
        diagonal = mesh.DiagonalType.crossed
        domain = mesh.create_rectangle(WORLD, [(-1, -1), (1, 1)], (n, n), diagonal=diagonal)
    else:
        domain = cube(n)
    x = domain.geometry.x
    x *= (abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-30))[:, np.newaxis]
    x[:, : len(axes)] *= axes
    return domain


def ring(n, axes):
    """Between the circle of radius 1/2 and an ellipse."""
    count = 6 * n
    layer, sector = (each.ravel() for each in np.indices((n, count)))
    a, b = layer * count + sector, layer * count + (sector + 1) % count
    cells = np.vstack([np.c_[a, b, b + count], np.c_[a, b + count, a + count]])
    share, angle = np.indices((n + 1, count)) * np.array([1 / n, 2 * np.pi / count])[:, None, None]
    radius = 0.5 + share * (1 / np.hypot(np.cos(angle) / axes[0], np.sin(angle) / axes[1]) - 0.5)
    points = np.c_[(radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel()]
    return from_arrays("triangle", cells, points)


def torsion(domain, unit=1.0, stiffness=None, **rest):
    """Saint-Venant's problem: at the volume of the unit ball, that ball is the stiffest."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, facets = fem.Function(V), ufl.TestFunction(V), boundary(domain)
    volume = np.pi if domain.topology.dim == 2 else 4 * np.pi / 3
    objective, constraints = -fem.Constant(domain, unit) * y * dx, [1 * dx(domain) == volume]
    if stiffness:
        objective, constraints = (
            objective + stiffness * (pc.Integral(1 * dx(domain)) - volume) ** 2,
            [],
        )
    return pc.Problem(
        objective=objective,
        equation=(dot(grad(y), grad(v)) - v) * dx,
        state=y,
        control=pc.Shape(domain, facets),
        bcs=[fixed(0.0, facets, V)],
        constraints=constraints,
        **rest,
    )


def bernoulli(domain, **changes):
    """The free boundary is the unit circle."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    inner = boundary(domain, lambda x: np.hypot(x[0], x[1]) < 0.51)
    outer = boundary(domain, lambda x: np.hypot(x[0], x[1]) > 0.51)
    return {
        "objective": (dot(grad(y), grad(y)) + 1 / np.log(2) ** 2) * dx,
        "equation": dot(grad(y), grad(v)) * dx,
        "state": y,
        "control": pc.Shape(domain, outer),
        "bcs": [fixed(1.0, inner, V), fixed(0.0, outer, V)],
    } | changes
