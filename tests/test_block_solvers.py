"""State and adjoint solves of coupled systems: their preconditioners, and their units."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square, solve
from pytest import approx
from ufl import div, dot, grad, inner

import pdecontrol as pc
from pdecontrol.discrete.model import DiscreteModel
from pdecontrol.linear import costs, preconditioners, settings
from pdecontrol.linear.matrices import Resources
from pdecontrol.linear.multigrid import cycles, lattice
from pdecontrol.linear.solver import LinearSolver

DIRECT = {"pc_type": "lu"}


@pytest.fixture(autouse=True)
def built(monkeypatch):
    """Small systems count as large, and the recipes that are built are listed."""
    for limits in (settings.COUPLED_FROM, settings.SADDLE_FROM, settings.DIRECT_LIMIT):
        monkeypatch.setitem(limits, 2, 10)
    monkeypatch.setattr(costs, "CAUTION", np.inf)
    monkeypatch.setitem(lattice.COARSEST, 2, 400)
    monkeypatch.setitem(cycles.GAMG, "pc_gamg_coarse_eq_limit", "50")
    names, build = [], LinearSolver._build
    monkeypatch.setattr(LinearSolver, "_build", lambda s, r: names.append(r.name) or build(s, r))
    return names


def reactions(n, feedback=1.0):
    """Two states. `units` holds those of each, and of its equation."""
    s = Square(n)
    W = s.V.clone()
    stored, w = fem.Function(W, name="z"), ufl.TestFunction(W)
    of_y, of_z, first, second = units = [s.constant(1) for _ in range(4)]
    y, z = s.y / of_y, stored / of_z
    F = [
        first * (dot(grad(y), grad(s.v)) + (s.constant(feedback) * z - s.u) * s.v) * s.dx,
        second * (dot(grad(z), grad(w)) + (z - 9 * y) * w) * s.dx,
    ]
    problem = s.problem((z**2 - z + 1e-3 * s.u**2) * s.dx, F, state=[s.y, stored])
    problem.units = units
    return problem


def mixed(s, *elements):
    W = fem.functionspace(s.mesh, basix.ufl.mixed_element(list(elements)))
    w = fem.Function(W)
    return w, ufl.split(w), ufl.TestFunctions(W)


def no_slip(s, w):
    U = w.function_space.sub(0)
    zero = fem.Function(U.collapse()[0])
    return [fem.dirichletbc(zero, s.boundary_dofs(space=(U, zero.function_space)), U)]


def flow(n, viscosity=1.0, wind=0.0, drag=0.0):
    """Enclosed Oseen-Brinkman flow in Taylor-Hood elements."""
    s = Square(n)
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    w, (u, p), (v, q) = mixed(s, velocity, basix.ufl.element("P", "triangle", 1))
    of_u, of_p, first, second = units = [s.constant(1) for _ in range(4)]
    viscosity, wind, drag = map(s.constant, (viscosity, wind, drag))
    u, p = u / of_u, p / of_p
    momentum = viscosity * inner(grad(u), grad(v)) + dot(wind * u.dx(0) + drag * u, v)
    F = (first * (momentum - p * div(v) - s.u * v[0]) - second * q * div(u)) * s.dx
    problem = s.problem(
        ((u[0] - s.x[1]) ** 2 + 1e-4 * s.u**2) * s.dx, F, state=w, bcs=no_slip(s, w)
    )
    problem.units = units
    return problem


def stabilised_flow(n):
    """Linear elements, and Brezzi and Pitkäranta's term with a weight that hides the coupling."""
    s = Square(n)
    w, (u, p), (v, q) = mixed(
        s, *(basix.ufl.element("P", "triangle", 1, shape=k) for k in [(2,), ()])
    )
    F = inner(grad(u), grad(v)) - p * div(v) - q * div(u) - s.u * v[0]
    F -= ufl.CellDiameter(s.mesh) ** 2 * dot(grad(p), grad(q))
    return s.problem((u[0] - s.x[1]) ** 2 * s.dx, F * s.dx, state=w, bcs=no_slip(s, w))


def heated_flow(n):
    """The same with buoyancy, so that two fields lie beside the pressure."""
    s = Square(n)
    linear = basix.ufl.element("P", "triangle", 1)
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    w, (u, p, T), (v, q, r) = mixed(s, velocity, linear, linear)
    F = inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 50 * T * v[1]
    F += dot(grad(T), grad(r)) + (T + u[1] - s.u * s.x[0]) * r
    return s.problem((u[0] - s.x[1]) ** 2 * s.dx, F * s.dx, state=w, bcs=no_slip(s, w))


def darcy(n):
    s = Square(n)
    elements = (basix.ufl.element(*e) for e in (("RT", "triangle", 1), ("DG", "triangle", 0)))
    w, (u, p), (v, q) = mixed(s, *elements)
    F = ((1 + 1e3 * s.x[0] ** 2) * dot(u, v) - p * div(v) + (div(u) - s.u) * q) * s.dx
    return s.problem(((p - 1) ** 2 + 1e-2 * s.u**2) * s.dx, F, state=w, bcs=[])


def beam(n, degree=1, grading=1):
    """A truss whose holes are a billion times softer."""
    domain = mesh.create_unit_square(WORLD, n, n)
    domain.geometry.x[:] **= grading
    s = Square(domain=domain, state=("Lagrange", degree, (2,)))
    density = fem.Function(fem.functionspace(domain, ("DG", 0)))
    density.interpolate(lambda x: np.where(np.cos(6 * np.pi * x[:2]).max(axis=0) > 0.5, 1, 1e-9))
    F = density * (inner(grad(s.y) + grad(s.y).T, grad(s.v)) - s.u * s.v[1]) * s.dx
    bc = fem.dirichletbc(np.zeros(2), s.boundary_dofs(lambda x: x[0] == 0), s.V)
    return pc.Problem(
        objective=((s.y[1] - 1) ** 2 + s.u**2) * s.dx, equation=F, state=s.y, control=s.u, bcs=[bc]
    )


def responses(problem, options, rtol):
    """The state for a control, the adjoint for the objective, and the iterations of each."""
    with Resources() as resources:
        model = DiscreteModel(problem._compiled, resources, options)
        linear, states = model.linearize(model.start), model.states.local_size
        points = problem.control.function_space.tabulate_dof_coordinates()
        control = np.cos(3 * points[: model.controls.local_size, 1])
        state = linear.solve_state(linear.control_jacobian.apply(control), rtol)
        adjoint = linear.solve_adjoint(linear.gradient[:states], rtol)
        adjoint[model.dirichlet_rows] = 0.0
        fields = [split.entries for split in model.jacobian.context.splits]
        parts = [each[entries] for each in (state, adjoint) for entries in fields]
        return parts, model.counts["krylov_iterations"] / 2


def assert_close(found, true, rtol):
    for ours, theirs in zip(found, true, strict=True):
        error, size = (WORLD.allreduce(np.sum(each**2)) for each in (ours - theirs, theirs))
        assert error <= rtol**2 * size > 0


SYSTEMS = {
    "coupled": (reactions, "blocks", 15),
    "Darcy": (darcy, "Darcy", 45),
    "elastic": (beam, "multigrid", 40),
    "graded, quadratic": (lambda n: beam(n, degree=2, grading=1.3), "multigrid", 120),
    "Brinkman": (lambda n: flow(n, viscosity=1e-6, drag=1.0), "Navier-Stokes", 120),
    "Oseen": (lambda n: flow(n, viscosity=0.01, wind=1.0), "Navier-Stokes", 250),
    "Boussinesq": (heated_flow, "Stokes", 90),
    "Stokes": (flow, "Stokes", 70),
    "stabilised": (stabilised_flow, "Stokes", 100),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", SYSTEMS)
def test_each_kind_of_system_has_its_preconditioner(name, built):
    build, recipe, most_iterations = SYSTEMS[name]
    problem = build(24)
    found, iterations = responses(problem, {}, 1e-8)
    assert built[-1] == recipe
    assert 3 < iterations < most_iterations
    assert_close(found, responses(problem, DIRECT, 1e-12)[0], 1e-6)


@pytest.mark.parametrize("degree", [1, 2])
def test_algebraic_multigrid_takes_a_high_contrast_where_lattices_fail(degree, built, monkeypatch):
    monkeypatch.setattr(cycles, "PROBE_CYCLES", 1)
    problem = beam(24, degree)
    found, iterations = responses(problem, {}, 1e-8)
    assert built == ["multigrid"]
    assert 3 < iterations < 60
    assert_close(found, responses(problem, DIRECT, 1e-12)[0], 1e-6)


@pytest.mark.parametrize("options", [{}, DIRECT])
@pytest.mark.parametrize("build", [reactions, lambda n: reactions(n, 0.0), flow])
def test_each_field_is_accurate_in_any_units(build, options):
    problem = build(8)
    true, _ = responses(problem, DIRECT, 1e-12)
    for units in 10.0 ** np.random.default_rng(0).integers(-12, 13, (12, 4)):
        for constant, unit in zip(problem.units, units, strict=True):
            constant.value = unit
        found, iterations = responses(problem, options, 1e-8)
        assert iterations == 0 if options else 3 < iterations < 80
        factors = [*units[:2], *(1 / units[2:])]
        assert_close([a / b for a, b in zip(found, factors, strict=True)], true, 1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (reactions, {"fieldsplit_z_pc_type": "gamg", "fieldsplit_0_pc_type": "sor"}),
        (reactions, {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}),
        (
            flow,
            {
                "pc_type": "fieldsplit",
                "pc_fieldsplit_schur_fact_type": "full",
                "fieldsplit_u_pc_type": "lu",
                "fieldsplit_p_ksp_type": "gmres",
                "fieldsplit_p_pc_type": "jacobi",
            },
        ),
    ],
)
def test_users_options_reach_the_fields_by_name(build, options, built):
    result = solve(build(6), petsc_options=options)
    assert "user" in built and "pivoting" not in built
    assert result.objective == approx(solve(build(6), petsc_options=DIRECT).objective, rel=1e-8)


@pytest.mark.parallel
def test_adjoints_follow_a_changing_system_of_which_one_block_is_symmetric(built, monkeypatch):
    def build():
        s = Square(12)
        W = s.V.clone()
        z, w = fem.Function(W), ufl.TestFunction(W)
        F = [
            (dot(grad(s.y), grad(s.v)) + (s.y * z - s.u) * s.v) * s.dx,
            (dot(grad(z), grad(w)) + (z + 3 * z.dx(0) - 9 * s.y) * w) * s.dx,
        ]
        J = (z**2 - z + 1e-3 * s.u**2) * s.dx
        return s.problem(J, F, state=[s.y, z], bounds=(0.0, 1.5))

    def spy(cycle, mat, resources):
        wrapped.append(mat.isSymmetric(1e-12))
        return cycles.self_adjoint(cycle, mat, resources)

    wrapped = []
    monkeypatch.setattr(preconditioners, "self_adjoint", spy)
    result = solve(build())
    assert set(built) == {"blocks"} and wrapped and all(wrapped)
    assert WORLD.allreduce((result.control.x.array > 1.499).any())
    assert result.objective == approx(solve(build(), petsc_options=DIRECT).objective, rel=1e-8)


def transport(n):
    """Streamline diffusion in a vortex."""
    s = Square(n)
    wind = ufl.as_vector([s.wave().dx(1), -s.wave().dx(0)])
    upwind = s.v + ufl.CellDiameter(s.mesh) / 6 * dot(wind, grad(s.v))
    F = 1e-3 * s.laplace + (dot(wind, grad(s.y)) - s.u) * upwind
    return s.problem((s.y - 1) ** 2 * s.dx, F * s.dx)


@pytest.mark.parallel
@pytest.mark.parametrize("build", [transport, lambda n: flow(n, viscosity=0.005, wind=1.0)])
def test_incomplete_factors_smooth_where_convection_rules(build, monkeypatch):
    problem = build(32)
    found, iterations = responses(problem, {}, 1e-8)
    assert_close(found, responses(problem, DIRECT, 1e-12)[0], 1e-6)
    monkeypatch.setattr(cycles, "SMOOTHERS", cycles.SMOOTHERS[:1])
    assert iterations < 0.7 * responses(problem, {}, 1e-8)[1]


@pytest.mark.parallel
def test_multigrid_goes_on_without_cg_where_a_symmetric_matrix_is_indefinite(built):
    s = Square(32)
    problem = s.problem((s.y - 1) ** 2 * s.dx, (s.laplace - (60 * s.y + s.u) * s.v) * s.dx)
    found, _ = responses(problem, {}, 1e-8)
    assert built == ["multigrid"]
    assert_close(found, responses(problem, DIRECT, 1e-12)[0], 1e-6)
