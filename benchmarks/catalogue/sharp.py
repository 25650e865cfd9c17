"""Objectives and constraints that are nearly not smooth, or strongly curved."""

import numpy as np
import ufl
from ufl import div, dot, grad, inner, pi, sin, sym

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
)


def penalised_limit(n=40, penalty=1e8):
    """A limit on the state, written as Moreau and Yosida's penalty."""
    domain = rectangle((n, n))
    V, x, dx = lagrange(domain), ufl.SpatialCoordinate(domain), ufl.dx(domain, degree=4)
    (y, u), v, (penalty,) = functions(V, 2), ufl.TestFunction(V), constants(domain, penalty)
    misfit, excess = y - sin(pi * x[0]) * sin(pi * x[1]), ufl.max_value(y - 0.6, 0)
    return pc.Problem(
        objective=(misfit**2 + penalty * excess**2 + 1e-4 * u**2) * dx,
        equation=(dot(grad(y), grad(v)) + (y**3 - u) * v) * dx,
        state=y,
        control=u,
        bcs=[fixed(function(V))],
    )


def outliers(n=40):
    """A source is fitted in a smoothed L1 norm to data with a tenth of outliers."""
    domain = rectangle((n, n))
    V, dx = lagrange(domain), ufl.dx(domain, degree=4)
    (y, u), v = functions(V, 2), ufl.TestFunction(V)
    data = function(V, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    data.x.array[:] += function(V, lambda x: 3 * (np.sin(1e4 * x[0] * x[1]) > 0.95)).x.array
    return pc.Problem(
        objective=(ufl.sqrt((y - data) ** 2 + 1e-8) + 1e-6 * u**2) * dx,
        equation=(dot(grad(y), grad(v)) - u * v) * dx,
        state=y,
        control=u,
        bcs=[fixed(function(V))],
    )


def sheet(n=20):
    """The lightest steel cantilever of varying thickness whose tip sinks by 3 mm. SI units."""
    domain = rectangle((2 * n, n), (2, 1))
    V, dx = lagrange(domain, shape=(2,)), ufl.dx(domain)
    y, v, thickness = function(V), ufl.TestFunction(V), function(cellwise(domain), 0.02)
    tip = boundary(domain, lambda x: at(0, 2)(x) & (abs(x[1] - 0.5) < 0.11))(1)
    energy = 1.6e11 * inner(sym(grad(y)), sym(grad(v))) + 7e10 * div(y) * div(v)
    return pc.Problem(
        objective=7800 * thickness * dx,
        equation=thickness * energy * dx + 1e6 * v[1] * tip,
        state=y,
        control=thickness,
        bcs=[fixed(function(V), at(0, 0))],
        bounds=(1e-4, 0.05),
        constraints=[pc.Constraint(-y[1] / 0.2 * tip, upper=3e-3)],
    )
