"""State bounds without a factorisation of the optimality system."""

from functools import partial

import numpy as np
import pytest
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from models import WORLD, Square, semilinear, solve
from pytest import approx
from test_block_solvers import mixed
from test_condensed import fixed_controls, in_other_units
from test_transient import Heat
from ufl import dot, grad, inner

import pdecontrol as pc
from pdecontrol.linear.augmented import conjugate, gmres, iterative, ldl, matrix
from pdecontrol.linear.multigrid import lattice
from pdecontrol.solvers.lanczos import krylov_spaces
from pdecontrol.solvers.space import Space

SERIAL = pytest.mark.serial
OPTIMUM = 0.1118341704899  # of semilinear(32, state_upper=0.02)


@pytest.fixture
def log(monkeypatch):
    """Lists each Krylov solve's method and iterations, and each factorisation."""
    monkeypatch.setitem(lattice.COARSEST, 2, 100)
    entries, renew = [], ldl.Ldl.renew

    def recording(name, method):
        def run(self, *arguments):
            entries.append([name, 0])
            return method(self, *arguments)

        return run

    def counting(self):
        entries[-1][1] += 1
        count(self)

    count = iterative.IterativeMatrix._count
    monkeypatch.setattr(iterative.IterativeMatrix, "_count", counting)
    for name, kind in (("cg", conjugate.ConjugateGradients), ("gmres", gmres.Gmres)):
        monkeypatch.setattr(kind, "solve", recording(name, kind.solve))
    monkeypatch.setattr(ldl.Ldl, "renew", lambda self: entries.append(("ldl", 0)) or renew(self))
    return entries


def methods_in(log):
    return {method for method, _ in log}


@pytest.mark.sampled(every=3)
@pytest.mark.parallel
@pytest.mark.parametrize(
    "method",
    ["primal-dual", *(pytest.param(m, marks=SERIAL) for m in ("inexact-sqp", "trins", "dci"))],
)
def test_multigrid_reaches_the_optimum_and_stays_good_as_the_barrier_falls(
    method, log, monkeypatch
):
    monkeypatch.setitem(matrix.MULTIGRID_FROM, 2, 0)
    result = solve(pc.problems.semilinear(32, state_upper=0.02), method)
    assert result.objective == approx(OPTIMUM, rel=1e-7)
    assert result.iterations <= 30
    assert methods_in(log) == {"gmres"}
    assert max(iterations for _, iterations in log) <= 15


def in_time():
    return Heat(4).problem(state_bounds=(None, 0.05))


def two_species(unit=1.0):
    """Two controls feed the bounded one, and the other has the target and its own unit."""
    s = Square(16)
    stored, c, unit = fem.Function(s.V.clone()), fem.Function(s.V), s.constant(unit)
    z, w = stored / unit, ufl.TestFunction(stored.function_space)
    F = [
        (s.laplace + (s.y * z - s.u - s.x[0] * c) * s.v) * s.dx,
        unit * (dot(grad(z), grad(w)) + (z - s.y) * w) * s.dx,
    ]
    J = ((z - s.x[0]) ** 2 + 1e-4 * (s.u**2 + c**2)) * s.dx
    return s.problem(J, F, state=[s.y, stored], control=[s.u, c], state_bounds=[(None, 0.4), None])


def carried_along():
    """A mixed element of a vector and a scalar, whose nodes are numbered differently."""
    s = Square(16)
    w, (y, z), (v, q) = mixed(s, *(element("P", "triangle", 1, shape=k) for k in [(2,), ()]))
    F = inner(grad(y), grad(v)) + dot(y, v) - z * v[0] + dot(grad(z), grad(q)) + (z - s.u) * q
    J = ((y[0] - s.x[0]) ** 2 + 1e-4 * s.u**2) * s.dx
    return s.problem(J, F * s.dx, state=w, bcs=[], state_bounds=(None, 0.52))


def plate():
    """A traction on a submesh of its edge bends it against a stop."""
    s = Square(16, state=("Lagrange", 1, (2,)))
    top = mesh.locate_entities_boundary(s.mesh, 1, lambda x: np.isclose(x[1], 1))
    edge, entities = mesh.create_submesh(s.mesh, 1, top)[:2]
    u = fem.Function(fem.functionspace(edge, ("Lagrange", 1)))
    ds = ufl.ds(s.mesh, subdomain_data=mesh.meshtags(s.mesh, 1, np.sort(top), 1))(1)
    F = inner(grad(s.y) + grad(s.y).T, grad(s.v)) * s.dx - u * s.v[1] * ds
    bcs = [fem.dirichletbc(np.zeros(2), s.boundary_dofs(lambda x: x[0] == 0), s.V)]
    J = (s.y[1] - s.x[0]) ** 2 * s.dx + 1e-2 * u**2 * ds
    rest = {"bcs": bcs, "state_bounds": (None, 0.6), "entity_maps": [entities]}
    return pc.Problem(objective=J, equation=F, state=s.y, control=u, **rest)


@pytest.mark.parallel
@pytest.mark.slow_on_ranks
def test_multigrid_takes_a_system_alike_in_any_units(log, monkeypatch):
    exact, totals = solve(two_species()), []
    monkeypatch.setitem(matrix.MULTIGRID_FROM, 2, 0)
    for unit in (1.0, 1e-9, 1e9):
        log.clear()
        assert solve(two_species(unit)).objective == approx(exact.objective, rel=1e-7)
        assert methods_in(log) == {"gmres"}
        totals.append(sum(iterations for _, iterations in log))
    assert max(totals) < 1.2 * min(totals)


@pytest.mark.sampled(every=2)
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "limits", "method"),
    [
        (carried_along, matrix.MULTIGRID_FROM, "gmres"),
        (plate, matrix.MULTIGRID_FROM, "gmres"),
        (in_other_units, matrix.MULTIGRID_FROM, "gmres"),
        (fixed_controls, matrix.MULTIGRID_FROM, "gmres"),
        (in_other_units, matrix.AFFORDABLE, "cg"),
        (in_time, matrix.AFFORDABLE, "cg"),
    ],
)
def test_they_agree_with_a_factorisation(build, limits, method, log, monkeypatch):
    exact = solve(build())
    log.clear()
    monkeypatch.setattr(iterative, "FACTORIZATION", np.inf)
    for dimension in (2, 3):
        monkeypatch.setitem(limits, dimension, 0)
    assert solve(build()).objective == approx(exact.objective, rel=1e-7)
    assert methods_in(log) == {method}


@pytest.mark.parallel
def test_multigrid_stays_good_where_only_the_barrier_curves_the_state(log, monkeypatch):
    """The least cooling that keeps a limit. Both bounds hold at the hot spot."""

    def build():
        s = Square(32)
        source = 200 * ufl.exp(-30 * ((s.x[0] - 0.4) ** 2 + (s.x[1] - 0.5) ** 2))
        F = (s.laplace + (s.y**3 + s.u - source) * s.v) * s.dx
        return s.problem(s.u**2 * s.dx, F, state_bounds=(None, 1), bounds=(0, 60))

    exact = solve(build())
    log.clear()
    monkeypatch.setitem(matrix.MULTIGRID_FROM, 2, 0)
    monkeypatch.setattr(iterative, "FACTORIZATION", np.inf)
    assert solve(build()).objective == approx(exact.objective, rel=1e-7)
    assert methods_in(log) == {"gmres"}


def heated_from_one_side():
    """The control lives on a submesh, and the bound also holds where it does not act."""
    h = Heat(8)
    side = mesh.locate_entities_boundary(h.mesh, 1, lambda x: x[0] == 0)
    edge, entities = mesh.create_submesh(h.mesh, 1, side)[:2]
    u = fem.Function(fem.functionspace(edge, ("Lagrange", 1)))
    ds = ufl.ds(h.mesh, subdomain_data=mesh.meshtags(h.mesh, 1, np.sort(side), 1))(1)
    return h.problem(
        objective=(h.y - 1) ** 2 * h.dx + 1e-3 * u**2 * ds,
        equation=(h.rate + h.laplace) * h.dx + (h.y - u) * h.v * ds,
        control=u,
        times=np.linspace(0, 1, 7),
        state_bounds=(None, 1.3 - h.x[0]),
        entity_maps=[entities],
    )


@pytest.mark.parallel
def test_matching_serves_a_boundary_control_in_time_and_keeps_its_directions(log, monkeypatch):
    """Without them, a solve takes up to 200 iterations."""
    exact = solve(heated_from_one_side())
    log.clear()
    monkeypatch.setitem(matrix.AFFORDABLE, 3, 0)
    result = solve(heated_from_one_side())
    assert result.objective == approx(exact.objective, rel=1e-7)
    assert result.iterations <= exact.iterations + 2
    assert methods_in(log) == {"cg"}
    assert max(iterations for _, iterations in log) <= 30


@pytest.mark.parallel
@pytest.mark.parametrize("room", [2, 40])
def test_conjugate_gradients_meet_their_tolerance_beside_stiff_modes(room, monkeypatch):
    monkeypatch.setattr(conjugate, "basis_size", lambda *_: room)
    space = Space(WORLD, np.ones(100))
    curvatures = 1 + np.linspace(0, 3, 100)
    curvatures[:2] = 1e5, 1e10
    solver = conjugate.ConjugateGradients(space, partial(np.multiply, curvatures), np.copy, int)
    for seed in range(6):
        rhs = curvatures ** (seed % 2) * space.random(seed)
        exact, error = rhs / curvatures, solver.solve(rhs, 1e-6) - rhs / curvatures
        assert space.dot(error, curvatures * error) <= 1e-12 * space.dot(exact, rhs)


def test_a_factorisation_takes_over_from_a_method_that_fails(log, monkeypatch):
    exact = solve(semilinear(16, state_bounds=(None, 0.02)))
    log.clear()
    monkeypatch.setitem(matrix.MULTIGRID_FROM, 2, 0)
    monkeypatch.setattr(gmres, "MOST_ITERATIONS", 3)
    assert solve(semilinear(16, state_bounds=(None, 0.02))).objective == approx(exact.objective)
    assert (log[0][0], log[-1][0]) == ("gmres", "ldl")


@pytest.mark.parallel
def test_a_factorisation_takes_over_from_a_method_that_is_slower(log, monkeypatch):
    """Stiff inclusions cost the cycle many iterations."""

    def build():
        s = Square(32)
        conductivity = ufl.conditional(s.wave(4) > 0.3, 1e3, 1.0)
        J, F = (s.y - s.wave()) ** 2 + 1e-6 * s.u**2, conductivity * s.laplace - s.u * s.v
        return s.problem(J * s.dx, F * s.dx, state_bounds=(None, 0.3))

    exact = solve(build())
    log.clear()
    monkeypatch.setitem(matrix.MULTIGRID_FROM, 2, 0)
    monkeypatch.setattr(gmres, "MOST_ITERATIONS", 1000)
    assert solve(build()).objective == approx(exact.objective, rel=1e-7)
    assert (log[0][0], log[-1][0]) == ("gmres", "ldl")


@pytest.mark.parallel
def test_a_krylov_space_grows_alike_without_its_last_projection():
    space = Space(WORLD, np.ones(9))
    curvatures = 1 + space.random(1) ** 2
    hessian = partial(np.multiply, curvatures)
    spaces = krylov_spaces(space, space.random(), hessian, lambda g: (g / 2, g), limit=5)
    guessed, true = next(spaces).extended(space, hessian), next(spaces)
    assert guessed.basis == approx(true.basis)
    assert guessed.matrix.diagonal == approx(true.matrix.diagonal)
    assert guessed.matrix.off_diagonal == approx(true.matrix.off_diagonal)
