"""Distributed control of  -Laplace y + c exp(y) = u  on the unit square, with y = 0 around it."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import pdecontrol as pc


def semilinear(
    n: int = 64,
    *,
    gamma: float = 1e-3,
    lower: float | None = -1000.0,
    upper: float | None = 5.0,
    state_upper: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> pc.Problem:
    """-Laplace y + exp(y) = u, with the target sin(2 pi x1) sin(2 pi x2). Thesis, 6.5.2."""
    return _tracking(
        comm, n, reaction=1.0, waves=2, gamma=gamma, bounds=(lower, upper), ceiling=state_upper
    )


def bratu(
    n: int = 64,
    *,
    lam: float = 5.0,
    gamma: float = 1e-3,
    lower: float | None = -1000.0,
    upper: float | None = 5.0,
    state_upper: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> pc.Problem:
    """-Laplace y - lam exp(y) = u, with the target sin(pi x1) sin(pi x2). Thesis, (4.30)."""
    return _tracking(
        comm, n, reaction=-lam, waves=1, gamma=gamma, bounds=(lower, upper), ceiling=state_upper
    )


def _tracking(
    comm: MPI.Comm,
    n: int,
    *,
    reaction: float,
    waves: int,
    gamma: float,
    bounds: tuple[float | None, float | None],
    ceiling: float | None,
) -> pc.Problem:
    domain = mesh.create_unit_square(comm, n, n)
    space = fem.functionspace(domain, ("Lagrange", 1))
    y, u = fem.Function(space, name="y"), fem.Function(space, name="u")
    v = ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(domain)
    dx = ufl.dx(domain, degree=4)
    # Constants, so that other values need no new compilation.
    c, k, weight = (fem.Constant(domain, float(value)) for value in (reaction, waves, gamma))
    target = ufl.sin(k * ufl.pi * x[0]) * ufl.sin(k * ufl.pi * x[1])
    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    return pc.Problem(
        objective=((y - target) ** 2 + weight * u**2) / 2 * dx,
        equation=(ufl.dot(ufl.grad(y), ufl.grad(v)) + (c * ufl.exp(y) - u) * v) * dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, boundary, space)],
        bounds=bounds,
        state_bounds=None if ceiling is None else (None, ceiling),
    )
