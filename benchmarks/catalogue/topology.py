"""Densities between 0 and 1, with a limit on their volume."""

import numpy as np
import ufl
from dolfinx import mesh
from ufl import div, dot, grad, inner, sym

import pdecontrol as pc

from .common import (
    at,
    boundary,
    cellwise,
    fixed,
    function,
    lagrange,
    rectangle,
    taylor_hood,
)


def layout(density, volume, **model):
    limit = pc.Constraint(density * ufl.dx, upper=volume, name="volume")
    return pc.Problem(control=density, bounds=(0, 1), constraints=[limit], **model)


def channel(n, length, share, speed):
    """Borrvall and Petersson, "Topology optimization of fluids in Stokes flow".

    Only where n is a multiple of 12 does as much flow out as in.
    """
    domain = rectangle((round(length * n), n), (length, 1))
    (W, U), dx = taylor_hood(domain), ufl.dx(domain, degree=4)
    flow, fluid = function(W), function(cellwise(domain), share)
    (u, p), (v, q) = ufl.split(flow), ufl.TestFunctions(W)
    resistance = 2.5e4 + (2.5e-4 - 2.5e4) * 1.1 * fluid / (fluid + 0.1)
    wall = function(U, lambda x: np.array([speed(x), 0 * x[0]]))
    return layout(
        fluid,
        share * length,
        objective=(resistance * dot(u, u) + inner(grad(u), grad(u))) / 2 * dx,
        equation=(resistance * dot(u, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        state=flow,
        bcs=[fixed(wall, subspace=W.sub(0))],
    )


def jet(x, middle, width):
    return np.maximum(0, 1 - (2 * (x[1] - middle) / width) ** 2)


def diffuser(n=24):
    def speed(x):
        return at(0, 0)(x) * jet(x, 0.5, 1) + at(0, 1)(x) * 3 * jet(x, 0.5, 1 / 3)

    return channel(n, 1, 0.5, speed)


def double_pipe(n=24):
    def speed(x):
        return at(0, 0, 1.5)(x) * (jet(x, 0.25, 1 / 6) + jet(x, 0.75, 1 / 6))

    return channel(n, 1.5, 1 / 3, speed)


def cantilever(n=16):
    """Least compliance with SIMP. A Helmholtz filter is the second state.

    n is a multiple of 8, from 16 on. Below, the filter can undershoot to a negative stiffness.
    """
    domain = rectangle((2 * n, n), (2, 1), cell_type=mesh.CellType.quadrilateral)
    V, S, dx = lagrange(domain, shape=(2,)), lagrange(domain), ufl.dx(domain, degree=2)
    u, smooth, density = function(V), function(S, 0.5), function(cellwise(domain), 0.5)
    v, w = ufl.TestFunction(V), ufl.TestFunction(S)
    tip = boundary(domain, lambda x: at(0, 2)(x) & (abs(x[1] - 0.5) < 0.1251))(1)
    work = inner(sym(grad(u)), sym(grad(v))) / 1.3 + 0.3 / 0.91 * div(u) * div(v)
    return layout(
        density,
        1.0,
        objective=-4 * u[1] * tip,
        equation=[
            (1e-6 + (1 - 1e-6) * smooth**3) * work * dx + 4 * v[1] * tip,
            (0.04**2 * dot(grad(smooth), grad(w)) + (smooth - density) * w) * dx,
        ],
        state=[u, smooth],
        bcs=[fixed(function(V), at(0, 0))],
    )


def heat_sink(n=32):
    """A conductor that cools a heated square. After Gersborg-Hansen, Bendsoe and Sigmund."""
    V, dx = lagrange(rectangle((n, n))), ufl.dx
    T, metal, v = function(V), function(V, 0.4), ufl.TestFunction(V)
    return layout(
        metal,
        0.4,
        objective=(1e-2 * T + 1e-8 * dot(grad(metal), grad(metal))) * dx,
        equation=((1e-3 + (1 - 1e-3) * metal**5) * dot(grad(T), grad(v)) - 1e-2 * v) * dx,
        state=T,
        bcs=[fixed(function(V), lambda x: at(0, 0)(x) | at(1, 1)(x))],
    )
