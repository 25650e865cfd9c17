"""Signals, exceptions, bad trial points, idle ranks and leaks."""

import gc
import json
import os
import signal
import sys

from mpi4py import MPI

import dolfinx.jit
import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from launch import launch
from many_solves import free_communicators
from models import WORLD, Square, distance, semilinear, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.problems import bratu

METHODS = ["trip", "inexact-sqp", "trins", "dci", "primal-dual"]
IS_LAST = WORLD.rank == WORLD.size - 1


@pytest.mark.parallel
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_on_one_rank_stops_all_after_the_iteration(number, folder):
    def send(row):
        if row.iteration == 2 and IS_LAST:
            os.kill(os.getpid(), number)

    problem, handler = bratu(8), signal.getsignal(number)
    result = pc.solve(problem, callback=send, checkpoint=folder, verbose=False)
    assert (result.status, result.iterations) == ("interrupted", 2)
    assert distance(result.control, problem.control) == 0
    assert signal.getsignal(number) == (handler or signal.SIG_DFL)
    assert solve(bratu(8), checkpoint=folder).history[:3] == result.history


@pytest.mark.parallel
def test_a_time_limit():
    result = pc.solve(bratu(8), time_limit=0 if IS_LAST else 100, verbose=False)
    assert (result.status, result.iterations) == ("time_limit", 0)


@pytest.mark.parallel
def test_an_exception_in_one_ranks_callback_is_raised_on_all():
    def fail(row):
        if row.iteration == 1 and IS_LAST:
            raise ValueError("my mistake")

    problem = bratu(8)
    with pytest.raises(ValueError, match="my mistake"):
        pc.solve(problem, callback=fail, verbose=False)
    assert problem.control.x.array.any()


FAILURES = {
    "data": "problem.set_trajectory(problem.control, lambda t: fail())",
    "script": "fail(); pc.solve(problem)",
    "library": """
from dolfinx import fem
assemble = fem.assemble_vector
fem.assemble_vector = lambda *arguments: (fail(), assemble(*arguments))
pc.solve(problem)""",
    # These two restore the user's functions when they end, which is collective.
    "reduced": """
f = pc.reduced(problem)
f(f.x0)
f._model.linearize = lambda x, linearize=f._model.linearize: (fail(), linearize(x))[1]
f.gradient(f.x0)""",
    "sensitivity": """
result, compiled = pc.solve(problem), problem._compiled
(gamma,) = (c for c in problem._statement.objective.constants() if c.value == 1e-3)
compiled.refresh = lambda refresh=compiled.refresh: (gamma.value != 1e-3 and fail(), refresh())
pc.sensitivity(problem, result, gamma)""",
}
PRELUDE = """
import pdecontrol as pc
from mpi4py import MPI
from pdecontrol import errors

errors.PATIENCE = 0.1

def fail():
    if MPI.COMM_WORLD.rank == 1:
        raise KeyError("my mistake")

problem = pc.problems.heat_probe(4, steps=2)
"""


@pytest.mark.launches
@pytest.mark.parametrize("place", FAILURES)
def test_an_exception_on_one_rank_ends_the_job(place):
    done = launch(sys.executable, "-c", PRELUDE + FAILURES[place], ranks=2, seconds=60)
    assert done.returncode == 1
    assert "in fail" in done.stderr
    assert "KeyError: 'my mistake'" in done.stderr


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.launches)])
def test_an_exception_that_drops_the_last_reference_to_a_mesh(ranks):
    script = "import models, pdecontrol as pc; pc.solve(models.semilinear(4), tols=1)"
    done = launch(sys.executable, "-c", script, ranks=ranks, seconds=60)
    assert done.returncode == 1
    assert "'tols'" in done.stderr
    assert "SystemError" not in done.stderr


def test_a_dropped_mesh_is_freed_with_the_next_problem():
    def free_after(problems):
        for _ in range(problems):
            semilinear(2)
            gc.collect()  # or the number of meshes that wait would depend on its timing
        return free_communicators()

    assert free_after(2) <= free_after(10)


@pytest.mark.three_ranks
@pytest.mark.parametrize("method", ["trip", pc.PrimalDualOptions(factorize=True)])
def test_ranks_without_cells_controls_or_facets(method, folder):
    def all_on_the_last(comm, parts, cell_types, cells):
        from dolfinx import graph

        count = len(cells[0]) // 3
        return graph.adjacencylist(np.full((count, 1), parts - 1, dtype=np.int32))._cpp_object

    def optimum(domain):
        s = Square(domain=domain)
        level = s.constant(0)
        F = (s.laplace + (s.y + s.y**3 - level) * s.v) * s.dx - s.u * s.v * ufl.ds
        problem = pc.Problem(
            objective=((s.y - s.x[0]) ** 2 + level**2) * s.dx + 1e-2 * s.u**2 * ufl.ds,
            equation=F,
            state=s.y,
            control=[s.u, level],
            bounds=[(0, 1), None],
            sensors=pc.Sensors(s.y, [(0.5, 0.5)], [2.0]),
        )
        return solve(problem, method)

    lopsided = optimum(mesh.create_unit_square(WORLD, 4, 4, partitioner=all_on_the_last))
    if method == "trip":
        lopsided.save(folder)
    assert lopsided.objective == approx(
        optimum(mesh.create_unit_square(MPI.COMM_SELF, 4, 4)).objective
    )


@pytest.mark.parallel
def test_garbage_collection_on_one_rank_alone():
    def collect(_):
        if IS_LAST:
            gc.collect()

    gc.disable()
    gc.freeze()  # the objects of all earlier tests would take most of the time
    try:
        optima = [solve(semilinear(), method, callback=collect).objective for method in METHODS]
    finally:
        gc.unfreeze()
        gc.enable()
    assert optima == approx([optima[0]] * 5, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
def test_nan_at_a_trial_point_shortens_the_step(method):
    """Newton's step for y - log(y) from y = 30 is far below zero."""
    s = Square(4)
    s.y.x.array[:] = s.u.x.array[:] = 30
    F = (s.laplace + (s.y - s.u) * s.v) * s.dx
    result = solve(s.problem((s.y - ufl.ln(s.y) + 1e-4 * (s.u - 1) ** 2) * s.dx, F, bcs=[]), method)
    assert result.objective == approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["trip", "primal-dual"])
@pytest.mark.parametrize("form", ["objective", "equation"])
def test_nan_at_the_start_names_the_form(method, form):
    s = Square(4)
    bad = {
        name: ufl.ln(s.y + s.constant(-1 if name == form else 1))
        for name in ("objective", "equation")
    }
    problem = s.problem(
        (bad["objective"] + s.u**2) * s.dx, (s.laplace + (bad["equation"] - s.u) * s.v) * s.dx
    )
    with pytest.raises(pc.ModelError, match=f"At the start, the {form} is not finite"):
        pc.solve(problem, method, verbose=False)


@pytest.mark.parallel
def test_locks_that_a_killed_job_left_in_the_cache_of_forms(folder, monkeypatch, recwarn):
    def locked(name, objects, cache, timeout):
        if cache == folder:
            (folder / f"{name}.c").touch()
        return lookup(name, objects, cache, 0)

    s, lookup = Square(2), ffcx.codegeneration.jit.get_cached_module
    monkeypatch.setattr(ffcx.codegeneration.jit, "get_cached_module", locked)
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))
    problem = s.problem(s.y * s.dx, (s.y - s.u) * s.v * s.dx, bounds=(1, 2), bcs=[])
    assert solve(problem).objective == approx(1)
    assert any(str(folder) in str(each.message) for each in recwarn) == (WORLD.rank == 0)


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.launches
def test_nothing_leaks_over_200_solves(ranks):
    done = launch(sys.executable, "-m", "many_solves", ranks=ranks)
    assert done.returncode == 0, done.stderr
    by_rank = json.loads(done.stdout)
    assert len(by_rank) == ranks
    for before, after in by_rank:
        assert after["resident"] - before["resident"] < 2e6
        assert after["allocated"] - before["allocated"] < 2e5
        assert after["free_communicators"] >= before["free_communicators"]
        assert after["options"] == before["options"]


@pytest.mark.parallel
def test_problems_side_by_side_and_on_sub_communicators():
    expected = [solve(bratu(8, lam=lam)).objective for lam in (1, 2)]
    outer, inner = bratu(8, lam=1), bratu(8, lam=2)
    seen = []
    result = solve(outer, callback=lambda _: seen.append(solve(inner).objective))
    assert [result.objective, seen[-1]] == approx(expected, rel=1e-8)
    half = WORLD.Split(WORLD.rank % 2)
    result = solve(bratu(8, lam=1 + WORLD.rank % 2, comm=half), ["trip", "dci"][WORLD.rank % 2])
    assert result.objective == approx(expected[WORLD.rank % 2], rel=1e-7)
    half.Free()
