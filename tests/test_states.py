"""Kinds of states. Each passes the Taylor test, and finds a state that costs nothing."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from models import WORLD, Square, integral, l2_error, solve
from pytest import approx
from ufl import avg, div, dot, dx, grad, inner, jump

import pdecontrol as pc
from pdecontrol.linear import mumps
from pdecontrol.linear.augmented import ldl

pytestmark = pytest.mark.parallel


def space(domain, family, degree, shape=()):
    return fem.functionspace(domain, (family, degree, shape))


def walls(V, value, part=None):
    """`value` on the whole boundary, for a space or for one of its parts."""
    dimension = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dimension, lambda x: x[0] == x[0])
    own = V if part is None else V.sub(part).collapse()[0]
    data = fem.Function(own)
    data.interpolate(fem.Expression(value, own.element.interpolation_points))
    if part is None:
        return fem.dirichletbc(data, fem.locate_dofs_topological(V, dimension, facets))
    dofs = fem.locate_dofs_topological((V.sub(part), own), dimension, facets)
    return fem.dirichletbc(data, dofs, V.sub(part))


def check_and_recover(y, exact, u, planted, method=None, **model):
    """The exact state lies in the discrete space, so the optimum is 0 at the planted control."""
    cost = (inner(y - exact, y - exact) + 1e-3 * inner(u - planted, u - planted)) * dx(degree=4)
    problem = pc.Problem(objective=cost, control=u, **{"state": y} | model)
    assert pc.check_derivatives(problem, verbose=False)
    result = solve(problem, method)
    assert l2_error(y, exact) < 1e-7
    assert l2_error(u, planted) < 1e-5
    return problem, result


MESHES = {
    "interval": lambda: mesh.create_unit_interval(WORLD, 8),
    "quadrilateral": lambda: mesh.create_unit_square(WORLD, 4, 4, mesh.CellType.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(WORLD, 2, 2, 2),
    "hexahedron": lambda: mesh.create_unit_cube(WORLD, 3, 3, 3, mesh.CellType.hexahedron),
}


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("cell", "degree", "reaction"),
    [
        ("interval", 3, 1),
        ("quadrilateral", 2, -60),  # indefinite
        ("tetrahedron", 2, 1),
        ("hexahedron", 1, 1),
    ],
)
def test_cells_degrees_and_an_unsymmetric_operator(cell, degree, reaction):
    domain = MESHES[cell]()
    V, x = space(domain, "P", degree), ufl.SpatialCoordinate(domain)
    y, u, v = fem.Function(V), fem.Function(space(domain, "DG", 0)), ufl.TestFunction(V)
    exact = x[0] ** min(degree, 2)
    source = 3 * exact.dx(0) + reaction * exact - div(grad(exact)) - 2
    F = (dot(grad(y), grad(v)) + (3 * y.dx(0) + reaction * y - u - source) * v) * dx
    check_and_recover(y, exact, u, 2.0, equation=F, bcs=[walls(V, exact)])


def test_a_vector_valued_state():
    domain = Square(4).mesh
    V, x = space(domain, "P", 1, (2,)), ufl.SpatialCoordinate(domain)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    stretch = ufl.Identity(2) + grad(y)
    strain = (stretch.T * stretch - ufl.Identity(2)) / 2
    F = (inner(stretch * (2 * strain + ufl.tr(strain) * ufl.Identity(2)), grad(v)) - dot(u, v)) * dx
    exact = ufl.as_vector([0.1 * x[1], 0.05 * x[0]])
    check_and_recover(y, exact, u, ufl.zero(2), equation=F, bcs=[walls(V, exact)])


def test_discontinuous_galerkin():
    s = Square(4, state=("DG", 1), control=("DG", 0))
    y, v, n, exact = s.y, s.v, ufl.FacetNormal(s.mesh), s.x[0] + 2 * s.x[1]
    F = (s.laplace + (y**2 - exact**2 - s.u + 1) * v) * dx
    F += (
        40 * jump(y) * jump(v) - dot(avg(grad(y)), jump(v, n)) - dot(jump(y, n), avg(grad(v)))
    ) * ufl.dS
    F += ((y - exact) * (40 * v - dot(grad(v), n)) - dot(grad(y), n) * v) * ufl.ds
    check_and_recover(y, exact, s.u, 1.0, equation=F)


def test_coupled_functions_in_different_spaces():
    s = Square(4)
    W = space(s.mesh, "P", 2)
    z, w = fem.Function(W), ufl.TestFunction(W)
    first = (s.laplace + (s.y * z - s.x[0] ** 3 - s.u) * s.v) * dx
    second = (dot(grad(z), grad(w)) + (2 + s.x[0] - s.y) * w) * dx
    bcs = [walls(s.V, s.x[0]), walls(W, s.x[0] ** 2)]
    check_and_recover(s.y, s.x[0], s.u, 0.0, state=[s.y, z], equation=[first, second], bcs=bcs)
    assert l2_error(z, s.x[0] ** 2) < 1e-7


def test_a_mixed_formulation_with_raviart_thomas_elements():
    s = Square(4, control=("DG", 0))
    elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W = fem.functionspace(s.mesh, basix.ufl.mixed_element(elements))
    w = fem.Function(W)
    (flux, y), (tau, v) = ufl.split(w), ufl.TestFunctions(W)
    F = (dot(flux, tau) + y * div(tau) + (div(flux) - s.u) * v) * dx
    F -= dot(s.x, s.x) / 2 * dot(tau, ufl.FacetNormal(s.mesh)) * ufl.ds
    check_and_recover(flux, s.x, s.u, 2.0, state=w, equation=F)


def taylor_hood(domain):
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def cavity(leak=0, n=4):
    """Navier-Stokes with walls all round, so that the pressure's level is free."""
    s = Square(n)
    W = taylor_hood(s.mesh)
    w, force = fem.Function(W), fem.Function(space(s.mesh, "P", 1, (2,)))
    (velocity, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    exact = ufl.as_vector([s.x[1] + s.constant(leak) * s.x[0], -s.x[0]])
    F = inner(grad(velocity), grad(v)) + dot(grad(velocity) * velocity - force, v)
    F -= p * div(v) + q * div(velocity)
    planted = ufl.as_vector([1 - s.x[0], -s.x[1]])  # balances convection and the pressure x
    model = {"state": w, "equation": F * dx, "bcs": [walls(W, exact, part=0)]}
    return SimpleNamespace(parts=(velocity, exact, force, planted), model=model, p=p, x=s.x)


@pytest.mark.parametrize("method", ["trip", "trins"])
def test_taylor_hood_with_a_free_pressure_level(method):
    flow = cavity()
    problem, _ = check_and_recover(*flow.parts, method, **flow.model)
    assert l2_error(flow.p, flow.x[0] - 0.5) < 1e-5
    problem.state.x.array[:] = 0
    assert problem.solve_state() < 1e-12
    assert l2_error(flow.p, flow.x[0] - 0.5) < 1e-5


def test_a_factorisation_that_runs_out_of_room_gets_more(monkeypatch):
    """The pressure's zero diagonal delays many pivots."""
    monkeypatch.setattr(mumps, "INDEFINITE_ROOM", 1)
    monkeypatch.setattr(mumps, "LAX_PIVOTING", 0.5)
    rooms, new_pc = [], ldl.Ldl._new_pc
    monkeypatch.setattr(ldl.Ldl, "_new_pc", lambda self: rooms.append(self._room) or new_pc(self))
    flow = cavity(n=16)
    check_and_recover(*flow.parts, pc.PrimalDualOptions(factorize=True), **flow.model)
    assert max(rooms) > 1


@pytest.mark.slow_on_ranks
def test_a_tiny_viscosity_is_not_taken_for_a_singular_matrix():
    """Its small pivots are delayed, until MUMPS runs out of its usual room."""
    s = Square(32)
    w = fem.Function(taylor_hood(s.mesh))
    (velocity, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = 1e-8 * (inner(grad(velocity), grad(v)) + dot(velocity, v))
    F -= (p - s.u) * div(v) + q * div(velocity)
    cost = (p - s.x[0]) ** 2 + 1e-3 * (s.u - s.x[0]) ** 2
    solve(pc.Problem(objective=cost * dx, equation=F * dx, state=w, control=s.u), "trip")
    assert l2_error(p, s.x[0]) < 1e-7


def test_an_objective_may_choose_the_pressure_level():
    flow = cavity()
    velocity, exact, force, planted = flow.parts
    errors = velocity - exact, force - planted, flow.p - flow.x[0] - 3
    cost = sum(inner(error, error) for error in errors) * dx
    solve(pc.Problem(objective=cost, control=force, **flow.model))
    assert l2_error(flow.p, flow.x[0] + 3) < 1e-6


def test_a_net_inflow_into_a_closed_domain_is_refused():
    flow = cavity(leak=1)
    with pytest.raises(pc.ModelError, match="net inflow"):
        check_and_recover(*flow.parts, **flow.model)


def test_tagged_subdomains_of_a_mesh_from_a_file(folder):
    written = Square(4).mesh
    cells = np.arange(written.topology.index_map(2).size_local, dtype=np.int32)
    sides = 1 + (mesh.compute_midpoints(written, 2, cells)[:, 0] > 0.5).astype(np.int32)
    tags = mesh.meshtags(written, 2, cells, sides)
    with io.XDMFFile(WORLD, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(written)
        file.write_meshtags(tags, written.geometry)
    with io.XDMFFile(WORLD, folder / "mesh.xdmf", "r") as file:
        s = Square(domain=file.read_mesh())
        part = ufl.dx(s.mesh, subdomain_data=file.read_meshtags(s.mesh, tags.name))
    exact = ufl.conditional(s.x[0] < 0.5, 3 * s.x[0], 1 + s.x[0])
    F = s.laplace * part(1) + (3 * s.laplace - s.u * s.v) * part(2)
    check_and_recover(s.y, exact, s.u, 0.0, equation=F, bcs=[walls(s.V, exact)])
    assert integral(s.y * part(1)) == approx(3 / 8)


def test_a_mixed_control_whose_second_part_is_oriented():
    """DOLFINx 0.11 assembles a wrong matrix from such a trial space to a smaller test space."""
    parts = [basix.ufl.element("DG", "triangle", 1), basix.ufl.element("RT", "triangle", 1)]
    s = Square(3, control=basix.ufl.mixed_element(parts))
    F = (s.laplace - (s.u[0] + s.u[1] + 2 * s.u[2]) * s.v) * s.dx
    problem = s.problem(((s.y - 1) ** 2 + 1e-3 * dot(s.u, s.u)) * s.dx, F)
    assert pc.check_derivatives(problem, verbose=False)
    assert solve(problem).objective == approx(problem.solve_state())
