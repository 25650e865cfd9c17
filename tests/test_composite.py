"""State bounds by multigrid on composite grids, where no control can be eliminated."""

from functools import partial

import numpy as np
import pytest
import ufl
from basix.ufl import element
from dolfinx import fem
from models import Square, solve
from pytest import approx
from test_block_solvers import mixed
from test_condensed import fixed_controls
from test_iterative_augmented import plate, two_species
from test_transient import Heat
from ufl import dot, grad

import pdecontrol as pc
from pdecontrol.discrete.augmented import AugmentedSolvers
from pdecontrol.linear.augmented import composite, matrix
from pdecontrol.linear.multigrid import lattice

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:.*at the nodes only")]


class GaveUp(Exception):
    pass


def give_up(*_):
    raise GaveUp


def treat_as_large(patch):
    patch.setitem(lattice.COARSEST, 2, 100)
    for dimension in (2, 3):
        patch.setitem(matrix.MULTIGRID_FROM, dimension, 0)
        patch.setitem(matrix.AFFORDABLE, dimension, 0)
    patch.setattr(AugmentedSolvers, "_nodes", lambda _: None)
    patch.setattr(AugmentedSolvers, "_matching_pays", lambda *_: False)
    patch.setattr(composite, "factorization_in_cycles", lambda _, share, __: 200 * share)


@pytest.fixture
def by_multigrid(monkeypatch):
    """A solve that may not factorise the whole matrix. It also lists each run of GMRES."""

    def run(problem, method=None):
        counts, iterate = [], composite.CompositeMultigrid._iterate

        def recording(self, *arguments):
            solution = iterate(self, *arguments)
            counts.append(self._iterations)
            return solution

        with monkeypatch.context() as patch:
            treat_as_large(patch)
            patch.setattr(composite.CompositeMultigrid, "_iterate", recording)
            patch.setattr(matrix.FullMatrix, "factorize", give_up)
            return solve(problem, method), counts

    return run


def square(value):
    return ufl.inner(value, value)


def smooth_control(n=24, unit=1.0):
    s = Square(n)
    u = s.constant(unit) * s.u
    J = ((s.y - 4 * s.x[0] * s.x[1]) ** 2 + 1e-5 * (u**2 + square(grad(u)))) * s.dx
    F = (s.laplace + (s.y**3 - u) * s.v) / s.constant(unit) * s.dx
    return s.problem(J, F, bounds=(0, 40 / unit), state_bounds=(None, 0.8))


def energy_norm():
    s = Square(24)
    J = (square(grad(s.y - s.wave())) + 1e-3 * s.u**2) * s.dx
    return s.problem(J, (s.laplace - s.u * s.v) * s.dx, state_bounds=(None, 0.6))


def dirichlet_control():
    s = Square(24)
    J = (s.y - 2 * s.x[0]) ** 2 * s.dx + 1e-2 * s.u**2 * ufl.ds
    bcs = [pc.dirichletbc(s.u, s.boundary_dofs(), s.V)]
    return s.problem(J, (s.laplace - 10 * s.v) * s.dx, bcs=bcs, state_bounds=(None, 1.3))


def number_and_cells():
    """On a warped mesh, under a constraint."""
    s = Square(12, control=("DG", 0), state=("Lagrange", 2))
    s.mesh.geometry.x[:, :2] += 0.04 * np.sin(5 * s.mesh.geometry.x[:, 1::-1])
    ambient = s.constant(0)
    J = ((s.y - 4 * s.x[0] * s.x[1]) ** 2 + 1e-4 * s.u**2 + 1e-2 * ambient**2) * s.dx
    F = (s.laplace - s.u * s.v) * s.dx + 10 * (s.y - ambient) * s.v * ufl.ds
    limit = pc.Constraint(s.u**2 * s.dx, upper=200)
    rest = {"bcs": [], "state_bounds": (None, 1.2), "constraints": [limit]}
    return s.problem(J, F, control=[s.u, ambient], **rest)


def two_degrees():
    s = Square(12)
    z = fem.Function(fem.functionspace(s.mesh, ("Lagrange", 2)))
    w = ufl.TestFunction(z.function_space)
    F = [(s.laplace - s.u * s.v) * s.dx, (dot(grad(z), grad(w)) + (z - s.y) * w) * s.dx]
    J = ((z - s.x[0]) ** 2 + 1e-4 * s.u**2) * s.dx
    return s.problem(J, F, state=[s.y, z], state_bounds=[(None, 0.4), None])


def in_time(conductivity=0.2, limit=0.8, is_static=False, **rest):
    """Crank and Nicolson's scheme, whose roughest modes alternate from step to step."""
    h = Heat(16)
    mean, target = (h.y + h.before) / 2, 2 * h.t * h.wave()
    F = h.rate + h.constant(conductivity) * dot(grad(mean), grad(h.v)) - h.u * h.v
    return h.problem(
        objective=((h.y - target) ** 2 + 1e-4 * (h.u**2 + square(grad(h.u)))) * h.dx,
        equation=F * h.dx,
        times=np.linspace(0, 1, 9) ** 1.5,
        bcs=h.walls(),
        state_bounds=(None, limit),
        static=[h.u] * is_static,
        **rest,
    )


def dirichlet_control_in_time():
    h = Heat(12)
    return h.problem(
        objective=(h.y - 1) ** 2 * h.dx + 1e-2 * h.u**2 * ufl.ds,
        equation=(h.rate + h.laplace) * h.dx,
        bcs=[pc.dirichletbc(h.u, h.boundary_dofs(lambda x: x[0] == 0), h.V)],
        state_bounds=(None, 1.5 - h.x[0]),
    )


def two_cells():
    """A rank owns nothing."""
    s = Square(1)
    J = ((s.y - s.x[0]) ** 2 + 1e-3 * square(grad(s.u))) * s.dx
    return s.problem(J, (s.laplace + (s.y - s.u) * s.v) * s.dx, bcs=[], state_bounds=(None, 0.4))


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    "build",
    [
        in_time,
        partial(in_time, 1e-4),
        energy_norm,
        partial(in_time, is_static=True),
        dirichlet_control_in_time,
        dirichlet_control,
        number_and_cells,
        two_degrees,
        plate,
        fixed_controls,
        partial(two_species, 1e9),
        pytest.param(two_cells, marks=pytest.mark.three_ranks),
    ],
)
def test_it_agrees_with_a_factorisation(build, by_multigrid):
    exact = solve(build())
    result, counts = by_multigrid(build())
    assert result.objective == approx(exact.objective, rel=1e-7)
    assert result.iterations <= exact.iterations + 3
    assert counts
    assert np.mean(counts) <= 8


@pytest.mark.serial
@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("method", ["inexact-sqp", "trins", "dci"])
def test_it_serves_the_other_methods(method, by_multigrid):
    exact = solve(smooth_control())
    result, counts = by_multigrid(smooth_control(), method)
    assert counts
    assert result.objective == approx(exact.objective, rel=1e-7)


@pytest.mark.slow_on_ranks
def test_its_iterations_grow_with_neither_mesh_nor_barrier_nor_units(by_multigrid):
    for n, unit in ((24, 1.0), (24, 1e-9), (64, 1e9)):
        assert max(by_multigrid(smooth_control(n, unit))[1]) <= 8


def test_the_fine_nodes_grow_until_the_cycle_is_good(by_multigrid, monkeypatch):
    """It starts with none, and then takes tens of iterations."""
    exact = solve(smooth_control(32))
    monkeypatch.setattr(composite, "FIRST_ALLOWANCE", 0.1)
    result, counts = by_multigrid(smooth_control(32))
    assert result.objective == approx(exact.objective, rel=1e-7)
    assert max(counts[-5:]) <= 10


def stiff_inclusions():
    s = Square(32)
    conductivity = ufl.conditional(s.wave(5) > 0.3, 1e6, 1.0)
    J = ((s.y - s.wave()) ** 2 + 1e-5 * (s.u**2 + square(grad(s.u)))) * s.dx
    return s.problem(J, (conductivity * s.laplace - s.u * s.v) * s.dx, state_bounds=(None, 2))


def flow():
    s = Square(6, control=("Lagrange", 1, (2,)))
    parts = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
    w, (y, p), (v, q) = mixed(s, *parts)
    F = ufl.inner(grad(y), grad(v)) + dot(y - s.u, v) - p * ufl.div(v) - q * ufl.div(y)
    J = (square(y - ufl.perp(s.x)) + 1e-2 * square(grad(s.u)) + 1e-2 * square(s.u)) * s.dx
    return s.problem(J, F * s.dx, state=w, bcs=[], state_bounds=(None, 10))


@pytest.mark.parametrize(
    "build", [stiff_inclusions, flow, partial(in_time, limit=3, memory_budget=1e6)]
)
def test_state_solves_take_over_where_lattices_fail_or_do_not_fit(build, by_multigrid):
    result, counts = by_multigrid(build())
    assert not counts
    assert result.objective == approx(solve(build()).objective, rel=1e-7)


def test_a_factorisation_that_was_asked_for_takes_over_where_lattices_fail(by_multigrid):
    with pytest.raises(GaveUp):
        by_multigrid(stiff_inclusions(), pc.PrimalDualOptions(factorize=True))


def test_a_factorisation_that_takes_over_within_a_solve_may_find_the_rows_dependent(monkeypatch):
    """As they nearly are, where no control can keep a bound."""
    treat_as_large(monkeypatch)
    s = Square(8)
    source = 100 * ufl.exp(-100 * ((s.x[0] - 0.6) ** 2 + (s.x[1] - 0.5) ** 2))
    source += ufl.conditional(s.x[0] < 0.25, s.u, 0)
    J, F = (s.y**2 + 1e-3 * s.u**2) * s.dx, (s.laplace - source * s.v) * s.dx
    assert pc.solve(s.problem(J, F, state_bounds=(-0.3, 0.5)), verbose=False).status == "infeasible"


def test_a_concave_objective_does_not_hide_its_saddle(by_multigrid):
    """Its Hessian has a positive diagonal. As a preconditioner, it would hide its own sign."""

    def build():
        s = Square(16)
        J = (s.y**2 + 0.02 * square(grad(s.u)) + (s.u**2 - 1) ** 2) * s.dx
        return s.problem(J, (s.laplace - s.u * s.v) * s.dx, state_bounds=(-0.06, 0.06))

    result, counts = by_multigrid(build())
    assert counts
    assert result.objective == approx(solve(build()).objective, rel=1e-7)
    assert result.objective < 0.5
