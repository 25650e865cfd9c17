"""Coefficients of an elliptic equation, recovered from its solution."""

import numpy as np
import ufl
from dolfinx import geometry
from ufl import dot, exp, grad

import pdecontrol as pc

from .common import at, constants, fixed, function, functions, lagrange, measured, rectangle


def inclusion(n, penalty, *, centre, radius, inside, outside, start, source, noise):
    """A round inclusion in a log-conductivity, from the whole field."""
    V, dx = lagrange(rectangle((n, n))), ufl.dx(degree=2)
    (y, data), k, v = functions(V, 2), function(V, start), ufl.TestFunction(V)
    problem = pc.Problem(
        objective=((y - data) ** 2 / 2 + penalty(V.mesh, dot(grad(k), grad(k)))) * dx,
        equation=(exp(k) * dot(grad(y), grad(v)) - source * v) * dx,
        state=y,
        control=k,
        bcs=[fixed(function(V))],
    )

    def truth(x):
        return np.where(np.hypot(x[0] - centre[0], x[1] - centre[1]) < radius, inside, outside)

    data.x.array[:] = measured(problem, truth, noise)
    return problem


def seminorm(n=32, gamma=1e-5):
    """The penalty is blind to the coefficient's level, and at y = 0 so is the equation."""

    def penalty(domain, slope_squared):
        return constants(domain, gamma / 2)[0] * slope_squared

    shape = {"centre": (0.45, 0.55), "radius": 0.27, "inside": 1.0, "outside": 0.0}
    return inclusion(n, penalty, **shape, start=0.0, source=20, noise=0.0)


def total_variation(n=32, beta=1e-3):
    """Noisy data, and total variation smoothed by beta. After hIPPYlib's coefficient problem."""

    def penalty(domain, slope_squared):
        return 1e-9 * ufl.sqrt(slope_squared + constants(domain, beta)[0])

    shape = {"centre": (0.5, 0.5), "radius": 0.2, "inside": np.log(4), "outside": np.log(8)}
    return inclusion(n, penalty, **shape, start=np.log(4), source=1, noise=0.01)


def planted_conductivity(x):
    return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) + 0.3 * x[1]


def neumann(n=16):
    """Only fluxes are given, so the potential has no level. The planted coefficient gives J = 0."""
    domain = rectangle((n, n))
    V, dx, ds = lagrange(domain), ufl.dx(domain), ufl.ds(domain)
    (y, k, data), v = functions(V, 3), ufl.TestFunction(V)
    truth, flux = function(V, planted_conductivity), ufl.FacetNormal(domain)[0]
    problem = pc.Problem(
        objective=(y - data) ** 2 * ds + 1e-3 * (k - truth) ** 2 * dx,
        equation=exp(k) * dot(grad(y), grad(v)) * dx(degree=2) - flux * v * ds,
        state=y,
        control=k,
    )
    data.x.array[:] = measured(problem, planted_conductivity)
    return problem


def subsurface(n=32):
    """A log-permeability from 50 heads, after hIPPYlib. The prior's white noise is a state."""
    domain = rectangle((n, n))
    V, M, dx = lagrange(domain, 2), lagrange(domain), ufl.dx(domain, degree=4)
    head, (m, noise) = function(V), functions(M, 2)
    v, w = ufl.TestFunction(V), ufl.TestFunction(M)
    anisotropy = ufl.as_matrix([[1.25, 0.75], [0.75, 1.25]])
    prior = (0.1 * dot(anisotropy * grad(m), grad(w)) + (0.5 * m - noise) * w) * dx
    flow = exp(m) * dot(grad(head), grad(v)) * dx
    bcs = [fixed(function(V, lambda x: x[1]), at(1, 0, 1))]

    def truth(x):
        return 2 * np.sin(5 * x[0] + 1) * np.cos(4 * x[1]) + np.sin(9 * (x[0] - x[1]))

    forward = pc.Problem(objective=m**2 * dx, equation=flow, state=head, control=m, bcs=bcs)
    true_head, random = function(V, measured(forward, truth)), np.random.default_rng(1)
    points = np.c_[random.uniform(0.1, 0.9, 50), random.uniform(0.1, 0.5, 50)]
    readings = values_at(true_head, points)
    deviation = 0.01 * abs(readings).max()
    return pc.Problem(
        objective=noise**2 / 2 * dx,
        sensors=pc.Sensors(head, points, random.normal(readings, deviation), weights=deviation**-2),
        equation=[flow, prior + np.sqrt(0.05) / 1.42 * m * w * ufl.ds(domain)],
        state=[head, noise],
        control=m,
        bcs=bcs,
    )


def values_at(f, points):
    """The same on all ranks."""
    domain, points = f.function_space.mesh, np.pad(points, [(0, 0), (0, 1)])
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
    cells = geometry.compute_colliding_cells(domain, near, points)
    here, values = np.diff(cells.offsets) > 0, np.full(len(points), -np.inf)
    values[here] = f.eval(points[here], cells.array[cells.offsets[:-1][here]]).ravel()
    return np.max(domain.comm.allgather(values), axis=0)
