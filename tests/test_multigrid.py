"""Multigrid on lattices: its coarse grids, its error estimate, and when it steps aside."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from hypothesis import given
from hypothesis import strategies as st
from models import WORLD, Square, distance, semilinear, solve
from pytest import approx
from test_transient import Heat

import pdecontrol as pc
from pdecontrol.discrete.model import DiscreteModel
from pdecontrol.linear import costs, pool, settings
from pdecontrol.linear.guesses import Guesses
from pdecontrol.linear.matrices import Resources
from pdecontrol.linear.multigrid import lattice
from pdecontrol.linear.multigrid.geometric import LatticeMultigrid
from pdecontrol.linear.sparser import partly_lumped

pytestmark = pytest.mark.parallel

DIRECT = {"pc_type": "lu"}


@pytest.fixture(autouse=True)
def served(monkeypatch):
    """Lets lattices take small problems, and lists for each solve whether they did."""
    for dimension in (2, 3):
        monkeypatch.setitem(settings.LATTICE_FROM, dimension, 10)
        monkeypatch.setitem(lattice.COARSEST, dimension, 100)
    monkeypatch.setattr(costs, "CAUTION", np.inf)
    monkeypatch.setattr(costs, "CALLS", 0)
    outcomes, original = [], LatticeMultigrid.solve

    def recording(*arguments):
        solution = original(*arguments)
        outcomes.append(solution is not None)
        return solution

    monkeypatch.setattr(LatticeMultigrid, "solve", recording)
    return outcomes


@pytest.mark.three_ranks
@given(st.integers(2, 3), st.integers(1, 3), st.integers(0, 100))
def test_interpolations_keep_constants_and_leave_out_fixed_values(dimension, components, seed):
    random = np.random.default_rng([seed, WORLD.rank])
    count = 0 if WORLD.rank == 2 else 900
    points, free = random.random((count, dimension)), random.random((count, components)) < 0.9
    with Resources() as scratch:
        mats = list(map(scratch.own, lattice.interpolations(WORLD, points, free)))
        ones = scratch.own(mats[-1].createVecRight())
        ones.set(1.0)
        for mat in reversed(mats):
            ones = scratch.own(mat @ ones)
        assert ones.array == approx(1.0 * free.ravel(), abs=1e-4)
        assert mats[0].getSize()[1] < mats[0].getSize()[0] / 2


def test_a_lattice_passes_through_the_points_of_a_uniform_mesh():
    V = Square(31).V
    points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
    with Resources() as scratch:
        free = np.ones((len(points), 1), dtype=bool)
        finest, *_ = map(scratch.own, lattice.interpolations(WORLD, points, free))
        assert np.isin(finest.getValuesCSR()[2].round(9), [0.25, 0.5, 1]).all()


@pytest.mark.parametrize(("reaction", "stencil"), [(0.1, 7), (1e3, 15)])
def test_a_slight_reaction_is_lumped_where_the_laplacian_has_zeros(reaction, stencil):
    s = Square(domain=mesh.create_unit_cube(WORLD, 6, 6, 6))
    form = ufl.derivative((s.laplace + s.constant(reaction) * s.y * s.v) * s.dx, s.y)
    with Resources() as scratch:
        mat = scratch.own(petsc.assemble_matrix(fem.form(form)))
        mat.assemble()
        near = partly_lumped(mat, scratch)
        assert WORLD.allreduce(np.diff(near.getValuesCSR()[0]).max(), max) == stencil
        vector = scratch.own(mat.createVecRight())
        vector.set(1.0)
        assert scratch.own(near @ vector).array == approx(scratch.own(mat @ vector).array)
        vector.setRandom()
        energy, exact = (scratch.own(each @ vector).dot(vector) for each in (near, mat))
        assert exact <= energy < 1.01 * exact


def distorted(n=32):
    s = Square(n)
    x = s.y.function_space.mesh.geometry.x
    x[:, :2] += 0.08 * np.sin(5 * x[:, 1::-1])
    return s


def diffusion(s, wind=0.0):
    F = (s.laplace + (s.constant(wind) * s.y.dx(0) + s.y**3 - s.u) * s.v) * s.dx
    return s.problem(((s.y - 1) ** 2 + 1e-3 * s.u**2) * s.dx, F, bounds=(0, 15))


MODELS = {
    "curved": lambda: diffusion(distorted()),
    "unsymmetric": lambda: diffusion(Square(32), wind=10),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_is_that_of_a_direct_solver(name, served):
    exact, result = solve(MODELS[name](), petsc_options=DIRECT), solve(MODELS[name]())
    assert len(served) > 10 and all(served[:20])
    assert result.objective == approx(exact.objective, rel=1e-8)
    assert result.iterations <= exact.iterations + 1


@pytest.mark.slow_on_ranks
def test_most_solves_take_a_cycle_or_two(served):
    counts = solve(semilinear(128)).counts
    assert all(served)
    assert len(served) <= counts["krylov_iterations"] < 3 * len(served)


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
@pytest.mark.parametrize("wind", [0, 10])
@pytest.mark.parametrize("roughness", [0, 100])
def test_errors_are_as_small_as_was_asked(rtol, wind, roughness, served):
    compiled = diffusion(distorted(), wind)._compiled
    with Resources() as resources:
        models = [DiscreteModel(compiled, resources, options) for options in ({}, DIRECT)]
        space = models[0].states
        rhs = space.weights * (1 + roughness * space.random())
        rhs[models[0].dirichlet_rows] = 0.0
        inexact, exact = (model.linearize(model.start) for model in models)
        for name in ("solve_state", "solve_adjoint"):
            found, true = getattr(inexact, name)(rhs, rtol), getattr(exact, name)(rhs, 1e-12)
            assert 0 < space.norm(found - true) <= rtol * space.norm(true)
    assert served == [True, True]


def test_it_steps_aside_where_it_converges_slowly(served):
    result, exact = (
        solve(diffusion(Square(32), wind=3000), petsc_options=options) for options in ({}, DIRECT)
    )
    assert served == [False]
    assert result.objective == approx(exact.objective, rel=1e-8)


@pytest.mark.slow_on_ranks
def test_it_steps_aside_for_many_tight_solves(served):
    result = solve(semilinear(32, gamma=1e-5), pc.TripOptions(inexact=False))
    assert served[0] and not served[-1]
    assert result.objective == approx(solve(semilinear(32, gamma=1e-5)).objective, rel=1e-8)


def test_each_time_step_keeps_its_coarse_matrices_while_the_budget_lasts(served, monkeypatch):
    monkeypatch.setattr(costs, "FRONTS", 1e4)  # as on a large mesh, substitutions are no quicker

    def result(budget, **options):
        h = Heat(24)
        F = (h.rate + (1 + h.y**2) * h.laplace - h.u * h.v) * h.dx
        return solve(h.problem(equation=F, memory_budget=budget), **options)

    roomy, tight = result(1e9), result(1)
    assert served and all(served)
    assert 5 * roomy.counts["factorizations"] < tight.counts["factorizations"]
    exact = result(1e9, petsc_options=DIRECT).objective
    assert [roomy.objective, tight.objective] == approx([exact, exact], rel=1e-8)


def test_a_sweep_starts_each_step_from_those_before(served, monkeypatch):
    monkeypatch.setattr(costs, "FRONTS", 1e4)
    compiled = Heat(24).problem(times=np.linspace(0, 1, 21))._compiled

    def cycles_and_solutions(options):
        with Resources() as resources:
            model = DiscreteModel(compiled, resources, options)
            linear, rhs = model.linearize(model.start), model.states.weights
            found = [linear.solve_state(rhs, 1e-5), linear.solve_adjoint(rhs, 1e-5)]
            return model.counts["krylov_iterations"], np.concatenate(found)

    (cycles, found), (_, exact) = cycles_and_solutions({}), cycles_and_solutions(DIRECT)
    assert found == approx(exact, abs=1e-5 * exact.max())
    monkeypatch.setattr(pool.SolverPool, "iterates", False)
    assert all(served) and 1.5 * cycles < cycles_and_solutions({})[0]


def test_a_load_that_jumps_gets_no_guess_from_a_smooth_history():
    guesses, x = Guesses(WORLD, 50), np.linspace(0, 1, 50)

    def guess_for(load):
        guess = guesses.for_load(load)
        guesses.add(load)
        return guess

    found = [guess_for(np.sin(5 * x * (1 + k / 100))) for k in range(5)]
    assert found[-1] == approx(np.sin(5.2 * x), abs=1e-4)
    assert guess_for(1.0 * (x < 0.3)) is None


def test_a_singular_matrix_is_still_noticed(served):
    s = Square(32)
    J, F = ((s.y - s.x[0]) ** 2 + s.u**2) * s.dx, (s.laplace - s.u * s.v) * s.dx
    assert pc.solve(s.problem(J, F, bcs=[]), "trip", verbose=False).status == "singular_jacobian"
    assert served and not any(served)


def test_a_forward_solve(served):
    problems = [diffusion(Square(32)) for _ in range(2)]
    for problem, options in zip(problems, ({}, DIRECT), strict=True):
        problem.control.x.array[:] = 15.0
        problem.solve_state(petsc_options=options)
    assert served[0]
    assert distance(problems[0].state, problems[1].state) < 1e-9


def test_a_seminorm_is_inverted_by_a_symmetric_linear_map(monkeypatch):
    """A low-rank update of anything else is indefinite."""
    monkeypatch.setattr(pool.LinearSolver, "solve", None)
    s = Square(32)
    J = (s.y**2 + s.u**2 + s.u.dx(0) ** 2 + s.u.dx(1) ** 2) * s.dx
    with Resources() as resources:
        model = DiscreteModel(s.problem(J, (s.laplace - s.u * s.v) * s.dx)._compiled, resources, {})
        space, block = model.controls, model.linearize(model.start).control_block
        inverse, a, b = block.preconditioner(space.zeros()), space.random(1), space.random(2)
        assert inverse(a + 3 * b) == approx(inverse(a) + 3 * inverse(b), rel=1e-8)
        assert space.dot(a, inverse(b)) == approx(space.dot(b, inverse(a)), rel=1e-8)
        assert space.dot(a, inverse(block.apply(np.ones_like(a)))) == approx(space.sum(a), rel=0.2)
