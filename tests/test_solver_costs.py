"""A factorisation takes over once it has proved the quicker solver."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square, solve
from pytest import approx
from test_transient import Heat

import pdecontrol as pc
from pdecontrol.linear import pool, settings
from pdecontrol.linear.solver import LinearSolver

pytestmark = pytest.mark.parallel


@pytest.fixture
def built(monkeypatch):
    """The recipes, in turn."""
    names, build = [], LinearSolver._build
    monkeypatch.setattr(LinearSolver, "_build", lambda s, r: names.append(r.name) or build(s, r))
    return names


@pytest.fixture
def rubber(monkeypatch):
    """Nearly incompressible, so multigrid takes many iterations."""
    monkeypatch.setitem(settings.COUPLED_FROM, 3, 10)
    vectors = "Lagrange", 1, (3,)
    s = Square(state=vectors, control=vectors, domain=mesh.create_unit_cube(WORLD, 8, 8, 8))
    F = s.laplace + 100 * ufl.div(s.y) * ufl.div(s.v) - ufl.dot(s.u, s.v)
    J = (s.y[2] - s.x[0] ** 2) ** 2 + 1e-3 * ufl.dot(s.u, s.u)
    bcs = [fem.dirichletbc(np.zeros(3), s.boundary_dofs(lambda x: x[0] < 0.01), s.V)]
    return pc.Problem(objective=J * s.dx, equation=F * s.dx, state=s.y, control=s.u, bcs=bcs)


def test_it_replaces_slow_iterations_if_the_memory_is_free(rubber, built, monkeypatch):
    result = solve(rubber)
    assert built[:2] == ["multigrid", "pivoting"]
    built.clear()
    rubber.state.x.array[:] = rubber.control.x.array[:] = 0.0
    monkeypatch.setattr(pool, "free_megabytes", lambda _: 1)
    iterated = solve(rubber)
    assert set(built) == {"multigrid"}
    assert result.objective == approx(iterated.objective, rel=1e-8)
    assert 5 * result.counts["krylov_iterations"] < iterated.counts["krylov_iterations"]


@pytest.mark.serial
@pytest.mark.parametrize("wind", [0, 5])
def test_a_lasting_matrix_gets_petscs_own_factors_within_the_budget(wind, built, monkeypatch):
    def recipes_and_optimum(budget, **options):
        built.clear()
        h = Heat(16)
        F = (h.rate + h.laplace + (h.constant(wind) * h.y.dx(0) - h.u) * h.v) * h.dx
        problem = h.problem(equation=F, times=np.linspace(0, 1, 9), memory_budget=budget)
        return solve(problem, **options).objective, set(built)

    monkeypatch.setitem(settings.NATIVE_LIMIT, 2, 10)
    optimum, names = recipes_and_optimum(1e9)
    assert names == {"pivoting", "native"}
    assert recipes_and_optimum(1) == (approx(optimum, rel=1e-8), {"pivoting"})
    users = {"pc_type": "gamg"}
    assert recipes_and_optimum(1e9, petsc_options=users) == (approx(optimum, rel=1e-8), {"user"})
