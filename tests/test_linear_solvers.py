"""The defaults for state and adjoint solves, their reuse, and how users override them."""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square, semilinear, solve
from petsc4py import PETSc
from pytest import approx

import pdecontrol as pc
from pdecontrol.linear import costs, mumps, settings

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


@pytest.mark.serial
def test_a_lasting_unsymmetric_matrix_and_its_transpose_are_factorised_once_each():
    s = Square(32)
    J = ((s.y - 1) ** 2 + 1e-3 * s.u**2) * s.dx
    F = (s.laplace + (10 * s.y.dx(0) - s.u) * s.v) * s.dx
    result = solve(s.problem(J, F, bounds=(0, 12)))
    assert result.counts["factorizations"] == 2
    s.y.x.array[:] = s.u.x.array[:] = 0.0
    exact = solve(s.problem(J, F, bounds=(0, 12)), petsc_options={"pc_type": "lu"})
    assert exact.counts["factorizations"] == 1
    assert result.objective == approx(exact.objective, rel=1e-10)


def test_a_factorisation_lives_on_as_a_preconditioner():
    counts = solve(semilinear(48), petsc_options={"pc_type": "lu"}).counts
    assert 0 < counts["factorizations"] < counts["linearizations"] - 1


@pytest.mark.parametrize("build", [semilinear, convection])
def test_large_systems_go_to_multigrid(build, monkeypatch):
    monkeypatch.setattr(costs, "CAUTION", np.inf)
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
    assert 0 < loose.counts["krylov_iterations"] < 0.6 * tight.counts["krylov_iterations"]


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "hypre", "pc_hypre_type": "no_such"},
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
        {"ksp_type": "bicg", "pc_type": "sor", "pc_sor_local_forward": None},  # raises in the solve
    ],
)
def test_a_solver_that_fails_is_replaced_with_a_warning(options, recwarn):
    result = solve(semilinear(16), petsc_options=options)
    assert result.objective == approx(0.1109032092673, rel=1e-7)
    assert any("failed" in str(each.message) for each in recwarn) == (WORLD.rank == 0)


def test_a_misspelt_option_is_reported(recwarn):
    solve(semilinear(), petsc_options={"ksp_tpye": "cg"})
    assert any("ksp_tpye" in str(each.message) for each in recwarn) == (WORLD.rank == 0)


PASTED = [
    {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"},
    {"ksp_type": "preonly", "pc_type": "gamg"},
    {"ksp_type": "gmres", "pc_type": "sor"},
    {"pc_type": "asm", "sub_pc_type": "ilu"},
    {"pc_type": "gamg", "ksp_atol": 1e-2, "ksp_rtol": 0.5, "ksp_max_it": 5},
    {"pc_type": "gamg", "mg_levels_pc_type": "sor"},
    {"pc_type": "eisenstat"},
]


@pytest.mark.sampled(every=3)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("build", [semilinear, convection])
@pytest.mark.parametrize("options", PASTED)
def test_options_that_users_paste_in_work(options, build):
    exact, result = solve(build(12)), solve(build(12), petsc_options=options)
    assert result.objective == approx(exact.objective, rel=1e-8)
    assert result.iterations <= exact.iterations + 2


@pytest.mark.serial
def test_preonly_does_not_take_an_old_factorisation_for_exact():
    problems = [semilinear(32) for _ in range(2)]
    for problem in problems:
        problem.control.x.array[:] = 500.0
    assert problems[0].solve_state(petsc_options=PASTED[0]) == approx(problems[1].solve_state())


@pytest.mark.filterwarnings("error")
@pytest.mark.serial
def test_fieldsplit_splits_a_vector_into_its_components():
    s = Square(8, control=("Lagrange", 1, (2,)), state=("Lagrange", 1, (2,)))
    J = ((s.y[0] - 1) ** 2 + 1e-2 * ufl.dot(s.u, s.u)) * s.dx
    F = (s.laplace + s.y[0].dx(0) * s.v[1] - ufl.dot(s.u, s.v)) * s.dx
    bcs = [fem.dirichletbc(np.zeros(2), s.boundary_dofs(), s.V)]
    options = {"pc_type": "fieldsplit", "fieldsplit_1_pc_type": "sor"}
    problem = pc.Problem(objective=J, equation=F, state=s.y, control=s.u, bcs=bcs)
    result = solve(problem, petsc_options=options)
    assert result.counts["krylov_iterations"] > result.counts["state_solves"]
    assert result.objective == approx(solve(problem).objective, rel=1e-8)


@pytest.mark.serial
@pytest.mark.parametrize("wind", [0.0, 2e-5])
def test_a_fine_interval_is_neither_singular_nor_symmetric_by_mistake(wind):
    s = Square(domain=mesh.create_unit_interval(WORLD, 15_000))
    J = ((s.y - ufl.sin(ufl.pi * s.x[0])) ** 2 + 1e-2 * s.u**2) * s.dx
    F = (s.laplace + (s.constant(wind) * s.y.dx(0) - s.u) * s.v) * s.dx
    result = pc.solve(s.problem(J, F), "trip", verbose=False, max_iterations=6)
    assert result.objective == approx(0.5 / (1 + 100 / np.pi**4), rel=1e-7)


def test_a_factorisation_that_cannot_fit_is_refused_before_it_begins(monkeypatch):
    monkeypatch.setitem(settings.NATIVE_LIMIT, 2, 0)
    monkeypatch.setattr(mumps, "SURELY_FITS", 0)
    monkeypatch.setattr(mumps, "free_megabytes", lambda comm: 1)
    with pytest.raises(MemoryError, match=r"needs about \d+ MB on a rank, and 1 MB are free"):
        solve(semilinear(100))


def test_one_that_fits_with_ease_reserves_no_more_than_it_needs(monkeypatch):
    limits, limit = [], mumps.memory_limit
    monkeypatch.setattr(mumps, "SURELY_FITS", 0)
    monkeypatch.setattr(mumps, "memory_limit", lambda *a: limits.append(limit(*a)) or limits[-1])
    solve(semilinear(state_bounds=(None, 0.02)))
    assert set(limits) == {0}
