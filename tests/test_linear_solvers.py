"""The defaults for state and adjoint solves, their reuse, and how users override them."""

import sys

import pytest
from models import WORLD, Square, semilinear, solve
from petsc4py import PETSc
from pytest import approx

import pdecontrol as pc
from pdecontrol.linear import settings

pytestmark = pytest.mark.parallel

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}


def convection(n=16):
    s = Square(n)
    F = (s.laplace + (10 * s.y.dx(0) + s.y**3 - s.u) * s.v) * s.dx
    return s.problem(((s.y - 1) ** 2 + 1e-4 * s.u**2) * s.dx, F, bounds=(0, 40))


def test_a_linear_equation_is_assembled_and_factorised_once():
    s = Square(16)
    J = ((s.y - 1) ** 2 + 1e-3 * s.u**2) * s.dx
    result = solve(s.problem(J, (s.laplace - s.u * s.v) * s.dx, bounds=(0, 12)))
    assert result.iterations > 1
    assert result.counts["factorizations"] == 1
    assert result.counts["matrix_assemblies"] == 4  # C_y, C_u, f_yy, f_uu
    assert result.counts["krylov_iterations"] == 0


def test_a_factorisation_lives_on_as_a_preconditioner():
    counts = solve(semilinear(48)).counts
    assert counts["factorizations"] < counts["linearizations"] - 1


@pytest.mark.parametrize("build", [semilinear, convection])
def test_large_systems_go_to_multigrid(build, monkeypatch):
    direct = solve(build(16))
    monkeypatch.setitem(settings.DIRECT_LIMIT, 2, 10)
    iterative = solve(build(16))
    assert iterative.objective == approx(direct.objective, rel=1e-8)
    solves = iterative.counts["state_solves"] + iterative.counts["adjoint_solves"]
    assert 2 * solves < iterative.counts["krylov_iterations"] < 15 * solves


@pytest.mark.parametrize("route", ["argument", "database", "command line"])
def test_petsc_options_choose_the_solver(route, monkeypatch, request):
    options, optimum = {"ksp_type": "bcgs", "pc_type": "jacobi"}, solve(convection()).objective
    if route == "database":
        for key, value in options.items():
            PETSc.Options()[key] = value
            request.addfinalizer(lambda key=key: PETSc.Options().delValue(key))
    if route == "command line":
        monkeypatch.setattr(sys, "argv", ["model.py", "-ksp_type", "bcgs", "-pc_type", "jacobi"])
    result = solve(
        convection(), petsc_options=options if route == "argument" else {"pc_type": "lu"}
    )
    assert result.objective == approx(optimum, rel=1e-8)
    assert result.counts["krylov_iterations"] > 10 * result.counts["state_solves"]


def test_inexact_solves_spend_fewer_krylov_iterations():
    loose, tight = (
        solve(semilinear(32), pc.TripOptions(inexact=inexact), petsc_options=MULTIGRID)
        for inexact in (True, False)
    )
    assert loose.objective == approx(tight.objective, rel=1e-8)
    assert loose.counts["krylov_iterations"] < 0.6 * tight.counts["krylov_iterations"]


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
    ],
)
def test_a_solver_that_fails_is_replaced_with_a_warning(options, recwarn):
    result = solve(semilinear(16), petsc_options=options)
    assert result.objective == approx(0.1109032092673, rel=1e-7)
    assert any("failed" in str(each.message) for each in recwarn) == (WORLD.rank == 0)


def test_a_misspelt_option_is_reported(recwarn):
    solve(semilinear(), petsc_options={"ksp_tpye": "cg"})
    assert any("ksp_tpye" in str(each.message) for each in recwarn) == (WORLD.rank == 0)
