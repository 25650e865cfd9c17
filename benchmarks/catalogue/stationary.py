"""Stationary models with a free level, a saturating material or a kink."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, div, dot, grad, inner

import pdecontrol as pc

from .common import (
    at,
    boundary,
    cellwise,
    constants,
    fixed,
    function,
    functions,
    lagrange,
    rectangle,
    taylor_hood,
)


def cavity(n=12, pinned=False):
    """The floor slides, to lower the dissipation in a lid-driven cavity at Re = 100.

    Equal bounds close the floor, and so free the pressure's level, unless it is `pinned`.
    """
    domain = rectangle((n, n))
    (W, U), dx = taylor_hood(domain), ufl.dx(domain, degree=5)
    flow, floor = function(W), function(U)
    (u, p), (v, q) = ufl.split(flow), ufl.TestFunctions(W)
    lid = function(U, lambda x: np.array([at(1, 1)(x) * (4 * x[0] * (1 - x[0])) ** 2, 0 * x[0]]))
    bcs = [
        fixed(floor, at(1, 0), W.sub(0)),
        fixed(lid, lambda x: at(0, 0, 1)(x) | at(1, 1)(x), W.sub(0)),
    ]
    if pinned:
        P = W.sub(1).collapse()[0]
        corner = fem.locate_dofs_geometrical((W.sub(1), P), lambda x: at(0, 0)(x) & at(1, 0)(x))
        bcs.append(fem.dirichletbc(function(P), corner, W.sub(1)))
    momentum = inner(grad(u), grad(v)) / 100 + dot(grad(u) * u, v) - p * div(v)
    effort = 1e-4 * dot(floor, floor) * boundary(domain, at(1, 0))(1)
    return pc.Problem(
        objective=0.5 * (inner(grad(u), grad(u)) * dx + effort),
        equation=(momentum - q * div(u)) * dx,
        state=flow,
        control=floor,
        bcs=bcs,
        bounds=([None, 0], [None, 0]),
    )


def magnet(n=4):
    """A current density makes 1.5 T above an iron core that saturates. Edge elements, SI units."""
    domain = mesh.create_box(MPI.COMM_WORLD, [[0] * 3, [0.1] * 3], [n] * 3)
    N, S, dx = fem.functionspace(domain, ("N1curl", 1)), lagrange(domain), ufl.dx(domain, degree=2)
    A, gauge, current = function(N), function(S), function(cellwise(domain, (3,)))
    v, q, B = ufl.TestFunction(N), ufl.TestFunction(S), curl(A)

    def column(bottom, top):
        def inside(x):
            return (abs(x[:2] - 0.05).max(axis=0) < 0.025) & (bottom < x[2]) & (x[2] < top)

        return function(cellwise(domain), inside)

    core, gap = column(0, 0.05), column(0.05, 0.075)
    saturation = dot(B, B) ** 4 / (dot(B, B) ** 4 + 7680)
    reluctivity = (1 - 0.999 * core * (1 - saturation)) / (4e-7 * np.pi)
    error = B - ufl.as_vector([0, 0, 1.5])
    return pc.Problem(
        objective=(gap * dot(error, error) + 1e-18 * dot(current, current)) / 2 * dx,
        equation=[
            (reluctivity * dot(B, curl(v)) + dot(grad(gauge) - current, v)) * dx,
            dot(A, grad(q)) * dx,
        ],
        state=[A, gauge],
        control=current,
        bcs=[fixed(function(N)), fixed(function(S))],
        bounds=(-1e8, 1e8),
    )


def obstacle(n=32, penalty=1e-5):
    """A membrane on a penalised obstacle. After Hintermueller and Kopacka's example 5.2."""
    domain = rectangle((n, n))
    V, dx = lagrange(domain), ufl.dx(domain)
    (y, u), v = functions(V, 2), ufl.TestFunction(V)
    load = function(V, lambda x: 0.25 - abs(x[0] * x[1] - 0.5))
    penalty, rounding = constants(domain, penalty, 1e-4)
    touching = ufl.conditional(y > 0, 0, y**2 / (2 * rounding))
    depth = ufl.conditional(y < -rounding, -y - rounding / 2, touching)
    return pc.Problem(
        objective=((y - load) ** 2 + 1e-4 * u**2) / 2 * dx,
        equation=(dot(grad(y), grad(v)) - (depth / penalty + load + u) * v) * dx,
        state=y,
        control=u,
        bcs=[fixed(function(V))],
    )
