"""States that a forward solve leaves, or that Newton's method does not reach."""

import ufl
from ufl import dot, exp, grad, pi, sin

import pdecontrol as pc

from .common import constants, evolution, fixed, function, functions, interval, lagrange, rectangle


def chafee_infante(n=32, steps=100):
    """One actuator holds the state near zero, where a disturbance would grow by 1e30."""
    V, dx = lagrange(interval(n, 1)), ufl.dx
    (y, previous), v = functions(V, 2), ufl.TestFunction(V)
    x, (dt, u) = ufl.SpatialCoordinate(V.mesh)[0], constants(V.mesh, 0, 0)
    source = 20 * y - y**3 + u * exp(-50 * (x - 0.3) ** 2)
    return evolution(
        5,
        steps,
        objective=(y**2 + 1e-2 * u**2) * dx,
        equation=(((y - previous) / dt - source) * v + y.dx(0) * v.dx(0)) * dx,
        state=y,
        previous=previous,
        control=u,
        dt=dt,
        initial_state=sin(pi * x) / 2,
        bcs=[fixed(function(V))],
    )


def kuramoto_sivashinsky(n=48, steps=100):
    """A force flattens a chaotic flame front. The second state is the curvature."""
    V, dx = lagrange(interval(n, 22)), ufl.dx
    (y, z, y_before, z_before, u), v = functions(V, 5), ufl.TestFunction(V)
    x, (dt,) = ufl.SpatialCoordinate(V.mesh)[0], constants(V.mesh, 0)
    return evolution(
        30,
        steps,
        objective=(y**2 + u**2) * dx,
        equation=[
            (((y - y_before) / dt + y * y.dx(0) + z - u) * v - z.dx(0) * v.dx(0)) * dx,
            (z * v + y.dx(0) * v.dx(0)) * dx,
        ],
        state=[y, z],
        previous=[y_before, z_before],
        control=u,
        dt=dt,
        initial_state=[sin(2 * pi * x / 11) + 0.3 * sin(pi * x / 22), 0.0],
        bcs=[fixed(function(V))],
    )


def ignition(n=32):
    """The fuel evens out a flame's temperature. The start is cold, and all states are hot."""
    V, dx = lagrange(rectangle((n, n))), ufl.dx(degree=4)
    (y, fuel), v = functions(V, 2), ufl.TestFunction(V)
    return pc.Problem(
        objective=((y / 300 - 1) ** 2 + 0.1 * fuel**2) * dx,
        equation=(dot(grad(y), grad(v)) - 30 * (1 + fuel) * exp(y / (1 + 0.15 * y)) * v) * dx,
        state=y,
        control=fuel,
        bcs=[fixed(function(V))],
        bounds=(-0.3, 0.3),
    )
