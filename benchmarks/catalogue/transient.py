"""Fronts, pulses and cooling: models whose steps amplify what came before."""

import ufl
from ufl import dot, exp, grad

from .common import (
    at,
    boundary,
    constants,
    evolution,
    fixed,
    function,
    functions,
    interval,
    lagrange,
    rectangle,
)


def fisher(n=20, end=45, most=None):
    """A harvest holds an invading population at 0.7. Steps beyond 1 defeat Newton's method."""
    V, dx = lagrange(interval(n, 20)), ufl.dx
    (y, previous, harvest), v = functions(V, 3), ufl.TestFunction(V)
    x, (dt,) = ufl.SpatialCoordinate(V.mesh)[0], constants(V.mesh, 0)
    return evolution(
        end,
        60,
        objective=((y - 0.7) ** 2 + 0.1 * harvest**2) * dx,
        equation=(((y - previous) / dt - y * (1 - y - harvest)) * v + y.dx(0) * v.dx(0)) * dx,
        state=y,
        previous=previous,
        control=harvest,
        dt=dt,
        initial_state=0.1 * exp(-(x**2)),
        bounds=(0, 0.5),
        state_bounds=None if most is None else (None, most),
    )


def fitzhugh_nagumo(n=100, steps=80):
    """A weak current puts out a travelling pulse."""
    V, dx = lagrange(interval(n, 50)), ufl.dx
    (y, z, y_before, z_before, u), v = functions(V, 5), ufl.TestFunction(V)
    x, (dt,) = ufl.SpatialCoordinate(V.mesh)[0], constants(V.mesh, 0)
    return evolution(
        40,
        steps,
        objective=1e-3 * u**2 * dx,
        terminal_cost=y**2 * dx,
        equation=[
            (((y - y_before) / dt + y * (y - 0.1) * (y - 1) + z - u) * v + y.dx(0) * v.dx(0)) * dx,
            ((z - z_before) / dt - 0.005 * (y - 2 * z)) * v * dx,
        ],
        state=[y, z],
        previous=[y_before, z_before],
        control=u,
        dt=dt,
        initial_state=[exp(-((x / 8) ** 2)), 0.0],
        bounds=(-0.1, 0.1),
    )


def steel(n=4, steps=60):
    """Two sprays cool a radiating bar towards 700 K, and nowhere below 750 K. SI units."""
    domain = rectangle((n, n), (0.05, 0.05))
    V, dx = lagrange(domain), ufl.dx(domain)
    ds = boundary(domain, at(0, 0.05), at(1, 0.05))
    (T, previous), v = functions(V, 2), ufl.TestFunction(V)
    sprays, dt = constants(domain, (100, 100), 0)
    capacity = 7850 * (600 + 500 * exp(-(((T - 1000) / 50) ** 2)))
    bulk = capacity * (T - previous) / dt * v + (15 + 0.011 * T) * dot(grad(T), grad(v))
    radiation = 0.8 * 5.67e-8 * (T**4 - 300.0**4)
    losses = sum((sprays[i] * (T - 300) + radiation) * v * ds(i + 1) for i in range(2))
    return evolution(
        300,
        steps,
        objective=1e-3 / 300 * dot(sprays, sprays) * dx,
        terminal_cost=(T - 700) ** 2 * dx,
        equation=bulk * dx(degree=3) + losses,
        state=T,
        previous=previous,
        control=sprays,
        dt=dt,
        initial_state=1273.0,
        bounds=(0, 5000),
        state_bounds=(750, None),
    )


def smooth_source(n=8, steps=20):
    """A heat source with a penalty on its rate of change. A second state remembers it."""
    domain = rectangle((n, n))
    V, x, dx = lagrange(domain), ufl.SpatialCoordinate(domain), ufl.dx(domain)
    (y, copy, y_before, copy_before, u), v = functions(V, 5), ufl.TestFunction(V)
    t, dt = constants(domain, 0, 0)
    wanted = 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * ufl.sin(ufl.pi * t)
    return evolution(
        2,
        steps,
        objective=((y - wanted) ** 2 + 0.1 * ((copy - copy_before) / dt) ** 2) * dx(degree=4),
        equation=[
            (((y - y_before) / dt - u) * v + 1e-2 * dot(grad(y), grad(v))) * dx,
            (copy - u) * v * dx,
        ],
        state=[y, copy],
        previous=[y_before, copy_before],
        control=u,
        time=t,
        dt=dt,
        bcs=[fixed(function(V))],
    )
