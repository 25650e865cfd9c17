"""Models for the studies of scaling.py: three dimensions, coupled systems, and long times."""

from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner, pi, sin

import pdecontrol as pc

WORLD = MPI.COMM_WORLD


def cube(n):
    """`semilinear` in three dimensions."""
    return _semilinear(mesh.create_unit_cube(WORLD, n, n, n))


def bounded_cube(n):
    """The same with a bound on the state."""
    return _semilinear(mesh.create_unit_cube(WORLD, n, n, n), state_bounds=(None, 0.02))


def graded(n):
    """`cube` on an unstructured mesh with a cavity, towards which the cells shrink tenfold."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(["gmsh", "-v", "0"])
    if WORLD.rank == 0:
        shapes = gmsh.model.occ
        box, ball = shapes.addBox(0, 0, 0, 1, 1, 1), shapes.addSphere(0.5, 0.5, 0.5, 0.05)
        (body,), _ = shapes.cut([(3, box)], [(3, ball)])
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(3, [body[1]])
        fields = gmsh.model.mesh.field
        radius = "Sqrt((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2)"
        fields.setString(size := fields.add("MathEval"), "F", f"Min(2 * {radius}, 1) / {n}")
        fields.setAsBackgroundMesh(size)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.Algorithm3D", 10)
        gmsh.model.mesh.generate(3)
    domain = model_to_mesh(gmsh.model, WORLD, 0).mesh
    gmsh.finalize()
    return _semilinear(domain)


def _semilinear(domain, **rest):
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=3)
    target = sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * sin(pi * x[2])
    return pc.Problem(
        objective=((y - target) ** 2 + 1e-3 * u**2) / 2 * dx,
        equation=(dot(grad(y), grad(v)) + (ufl.exp(y) - u) * v) * dx,
        state=y,
        control=u,
        bcs=[_zero_on_walls(V)],
        bounds=(-1000, 5),
        **rest,
    )


def smooth_cube(n):
    """A bound on the state, and a regularisation with the control's gradient."""
    V = fem.functionspace(mesh.create_unit_cube(WORLD, n, n, n), ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(V.mesh), ufl.dx(degree=3)
    return pc.Problem(
        objective=((y - 4 * x[0] * x[1]) ** 2 + 1e-5 * (u**2 + dot(grad(u), grad(u)))) * dx,
        equation=(dot(grad(y), grad(v)) + (y**3 - u) * v) * dx,
        state=y,
        control=u,
        bcs=[_zero_on_walls(V)],
        state_bounds=(None, 0.8),
    )


def coupled(n, **rest):
    """Two species in a cube. The control feeds the first, and the second has a target."""
    domain = mesh.create_unit_cube(WORLD, n, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    W = V.clone()
    y, z, u = fem.Function(V), fem.Function(W), fem.Function(V)
    v, w = ufl.TestFunction(V), ufl.TestFunction(W)
    x, dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=3)
    return pc.Problem(
        objective=((z - x[0]) ** 2 + 1e-4 * u**2) / 2 * dx,
        equation=[
            (dot(grad(y), grad(v)) + (y * z - u) * v) * dx,
            (dot(grad(z), grad(w)) + (z - y) * w) * dx,
        ],
        state=[y, z],
        control=u,
        bcs=[_zero_on_walls(V)],
        **rest,
    )


def bounded_coupled(n):
    """The same with a bound on the first."""
    return coupled(n, state_bounds=[(None, 0.6), None])


def stokes(n):
    """A body force makes the fluid in a cube rotate."""
    domain = mesh.create_unit_cube(WORLD, n, n, n)
    w = fem.Function(W := _taylor_hood(domain))
    force = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (3,))))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    x, dx = ufl.SpatialCoordinate(domain), ufl.dx(domain, degree=4)
    misfit = u - ufl.as_vector([x[1] - 0.5, 0.5 - x[0], 0])
    return pc.Problem(
        objective=(dot(misfit, misfit) + 1e-4 * dot(force, force)) / 2 * dx,
        equation=(inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(force, v)) * dx,
        state=w,
        control=force,
        bcs=[_zero_on_walls(W.sub(0))],
    )


def allen_cahn(n, steps, **budget):
    """A disc of one phase must become two."""
    domain = mesh.create_unit_square(WORLD, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, previous, u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain), ufl.dx
    dt, width, weight = (fem.Constant(domain, value) for value in (0.0, 0.05, 1e-4))

    def disc(centre, radius):
        distance = ufl.sqrt((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2 + 1e-12)
        return ufl.tanh((radius - distance) / (2**0.5 * width))

    rate = (y - previous) / dt + (y**3 - y) / width**2 - u
    return pc.TransientProblem(
        objective=weight * u**2 * dx,
        terminal_cost=(y - (disc(0.27, 0.17) + disc(0.73, 0.17) + 1)) ** 2 * dx(degree=4),
        equation=(rate * v + dot(grad(y), grad(v))) * dx,
        state=y,
        previous=previous,
        control=u,
        times=np.linspace(0, 0.03, steps + 1),
        dt=dt,
        initial_state=disc(0.5, 0.3),
        bounds=(-200, 200),
        **budget,
    )


def lid(n, steps, **budget):
    """The speed of a cavity's lid, imposed by Nitsche's method, makes the flow follow a swirl."""
    domain = mesh.create_unit_square(WORLD, n, n)
    W = _taylor_hood(domain)
    w, previous = fem.Function(W), fem.Function(W)
    (y, p), (old, _), (v, q) = ufl.split(w), ufl.split(previous), ufl.TestFunctions(W)
    speed, t, dt, nu, weight = (fem.Constant(domain, c) for c in (0.0, 0.0, 0.0, 0.005, 1e-3))
    x, normal, dx = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain), ufl.dx
    top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1))
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(top), 1))(1)
    slip = y - speed * ufl.as_vector([4 * x[0] * (1 - x[0]), 0])
    inertia = (y - old) / dt + grad(y) * y
    F = (dot(inertia, v) + nu * inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx
    F += 40 * nu / ufl.CellDiameter(domain) * dot(slip, v) * ds
    F -= dot(nu * grad(y) * normal - p * normal, v) * ds
    F -= dot(nu * grad(v) * normal - q * normal, slip) * ds
    stream = (sin(pi * x[0]) * sin(pi * x[1])) ** 2
    misfit = y - 0.1 * sin(pi * t / 2) * ufl.as_vector([-stream.dx(1), stream.dx(0)])
    return pc.TransientProblem(
        objective=(dot(misfit, misfit) + weight * speed**2) * dx(degree=4),
        equation=F,
        state=w,
        previous=previous,
        control=speed,
        times=np.linspace(0, 4, steps + 1),
        time=t,
        dt=dt,
        bcs=[_zero_on_walls(W.sub(0), lambda x: np.isclose(x[0] * (1 - x[0]) * x[1], 0))],
        bounds=(-2, 2),
        **budget,
    )


def rubber(n):
    """A body force bends a nearly incompressible cube of quadratic elements."""
    domain = mesh.create_unit_cube(WORLD, n, n, n)
    V, U = (fem.functionspace(domain, ("Lagrange", degree, (3,))) for degree in (2, 1))
    y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=4)
    stress = grad(y) + grad(y).T + 200 * div(y) * ufl.Identity(3)
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return pc.Problem(
        objective=((y[2] - 0.1 * x[0] ** 2) ** 2 + 1e-3 * dot(u, u)) * dx,
        equation=inner(stress, grad(v)) * ufl.dx(degree=2) - dot(u, v) * dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(np.zeros(3), wall, V)],
        bounds=(-0.5, 0.5),
    )


def torch(n, steps):
    """A torch crosses a plate that must not overheat. Its power in each step is the control."""
    heat = _Heat(mesh.create_unit_square(WORLD, n, n), steps)
    y, v, x, power = heat.y, heat.v, heat.x, fem.Constant(heat.domain, 0.0)
    source = power * ufl.exp(-80 * ((x[0] - heat.t) ** 2 + (x[1] - 0.5) ** 2))
    return heat.problem(
        objective=((y - 1) ** 2 + 1e-5 * power**2) * heat.dx,
        equation=((heat.rate - source) * v + 0.05 * dot(grad(y), grad(v))) * heat.dx,
        control=power,
        bounds=(0, None),
        state_bounds=(None, 1.5),
    )


def furnace(n, steps):
    """The temperature around a plate heats it, up to a limit."""
    heat = _Heat(mesh.create_unit_square(WORLD, n, n), steps)
    y, v, u, ds = heat.y, heat.v, fem.Function(heat.y.function_space), ufl.ds(degree=2)
    return heat.problem(
        objective=(y - 1) ** 2 * heat.dx + 1e-2 * u**2 * ds,
        equation=(heat.rate * v + 0.2 * dot(grad(y), grad(v))) * heat.dx + (y - u) * v * ds,
        control=u,
        bounds=(0, 3),
        state_bounds=(None, 0.8 + 0.4 * heat.x[0]),
    )


def smooth_heating(n, steps):
    """The heating of a plate, up to a limit, is regularised with its gradient."""
    heat = _Heat(mesh.create_unit_square(WORLD, n, n), steps)
    y, v, u = heat.y, heat.v, fem.Function(heat.y.function_space)
    misfit = y - 2 * heat.t * sin(pi * heat.x[0])
    return heat.problem(
        objective=(misfit**2 + 1e-4 * (u**2 + dot(grad(u), grad(u)))) * heat.dx,
        equation=((heat.rate - u) * v + 0.2 * dot(grad(y), grad(v))) * heat.dx,
        control=u,
        bcs=[_zero_on_walls(y.function_space)],
        state_bounds=(None, 1.0),
    )


def warming(n, steps):
    """A cube whose conductivity rises with its temperature follows a growing target."""
    heat = _Heat(mesh.create_unit_cube(WORLD, n, n, n), steps)
    y, v, x, u = heat.y, heat.v, heat.x, fem.Function(heat.y.function_space)
    return heat.problem(
        objective=((y - heat.t * sin(pi * x[0]) * sin(pi * x[1])) ** 2 + 1e-4 * u**2) * heat.dx,
        equation=((heat.rate - u) * v + (1 + y**2) * dot(grad(y), grad(v))) * heat.dx,
        control=u,
        bcs=[_zero_on_walls(y.function_space, lambda x: np.isclose(x[0], 0))],
    )


class _Heat:
    """What backward Euler for a temperature needs."""

    def __init__(self, domain, steps):
        V = fem.functionspace(domain, ("Lagrange", 1))
        self.y, previous, self.v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.domain, self.x, self.dx = domain, ufl.SpatialCoordinate(domain), ufl.dx(degree=2)
        self.t, dt = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
        self.rate = (self.y - previous) / dt
        in_time = {"times": np.linspace(0, 1, steps + 1), "time": self.t, "dt": dt}
        self.problem = partial(pc.TransientProblem, state=self.y, previous=previous, **in_time)


def _taylor_hood(domain):
    cell, shape = domain.basix_cell(), (domain.geometry.dim,)
    parts = [element("Lagrange", cell, 2, shape=shape), element("Lagrange", cell, 1)]
    return fem.functionspace(domain, mixed_element(parts))


def _zero_on_walls(V, where=lambda x: np.full(x.shape[1], True)):
    dimension = V.mesh.topology.dim - 1
    walls = mesh.locate_entities_boundary(V.mesh, dimension, where)
    if not V.component():
        return fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dimension, walls), V)
    zero = fem.Function(V.collapse()[0])
    dofs = fem.locate_dofs_topological((V, zero.function_space), dimension, walls)
    return fem.dirichletbc(zero, dofs, V)
