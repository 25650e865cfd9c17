"""State bounds by multigrid on composite grids, where no control can be eliminated."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import Square, solve
from pytest import approx
from test_condensed import fixed_controls
from test_iterative_augmented import plate, two_species
from ufl import dot, grad

import pdecontrol as pc
from pdecontrol.discrete.augmented import AugmentedSolvers
from pdecontrol.linear.augmented import composite, matrix
from pdecontrol.linear.multigrid import lattice

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:.*at the nodes only")]


@pytest.fixture
def by_multigrid(monkeypatch):
    """A solve that treats a small problem as a large one. It also lists each run of GMRES."""

    def run(problem, method=None):
        counts, iterate = [], composite.CompositeMultigrid._iterate

        def recording(self, *arguments):
            solution = iterate(self, *arguments)
            counts.append(self._iterations)
            return solution

        with monkeypatch.context() as patch:
            patch.setitem(lattice.COARSEST, 2, 100)
            patch.setitem(matrix.MULTIGRID_FROM, 2, 0)
            patch.setitem(matrix.AFFORDABLE, 2, 0)
            patch.setattr(AugmentedSolvers, "_nodes", lambda _: None)
            patch.setattr(AugmentedSolvers, "_matching_pays", lambda *_: False)
            patch.setattr(composite, "factorization_in_cycles", lambda _, share, __: 200 * share)
            patch.setattr(composite.CompositeMultigrid, "_iterate", recording)
            patch.setattr(matrix.FullMatrix, "factorize", lambda *_: pytest.fail("it gave up"))
            result = solve(problem, method)
        assert counts
        return result, counts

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


def two_cells():
    """A rank owns nothing."""
    s = Square(1)
    J = ((s.y - s.x[0]) ** 2 + 1e-3 * square(grad(s.u))) * s.dx
    return s.problem(J, (s.laplace + (s.y - s.u) * s.v) * s.dx, bcs=[], state_bounds=(None, 0.4))


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    "build",
    [
        energy_norm,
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
    assert np.mean(counts) <= 8


@pytest.mark.serial
@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("method", ["inexact-sqp", "trins", "dci"])
def test_it_serves_the_other_methods(method, by_multigrid):
    exact = solve(smooth_control())
    assert by_multigrid(smooth_control(), method)[0].objective == approx(exact.objective, rel=1e-7)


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


def test_a_concave_objective_does_not_hide_its_saddle(by_multigrid):
    """Its Hessian has a positive diagonal. As a preconditioner, it would hide its own sign."""

    def build():
        s = Square(16)
        J = (s.y**2 + 0.02 * square(grad(s.u)) + (s.u**2 - 1) ** 2) * s.dx
        return s.problem(J, (s.laplace - s.u * s.v) * s.dx, state_bounds=(-0.06, 0.06))

    result, _ = by_multigrid(build())
    assert result.objective == approx(solve(build()).objective, rel=1e-7)
    assert result.objective < 0.5
