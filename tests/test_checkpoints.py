"""Checkpoints: resuming, refusals, and failures while writing."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import pytest
import ufl
from dolfinx import fem, mesh
from launch import ENVIRONMENT, command, launch
from models import WORLD, Square, semilinear, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.problems import bratu, heat_probe
from pdecontrol.storage import checkpoint, files

FIXTURES = Path(__file__).parent / "fixtures"
METHODS = ["trip", "inexact-sqp", "trins", "dci", "primal-dual"]


def interrupted(problem, method, folder, after=2):
    result = pc.solve(problem, method, max_iterations=after, checkpoint=folder, verbose=False)
    assert not result.converged
    return result


def on_rank_0(action):
    if WORLD.rank == 0:
        action()
    WORLD.barrier()


@pytest.mark.parallel
@pytest.mark.parametrize("method", [*METHODS, pc.TripOptions(hessian="reduced-bfgs")])
@pytest.mark.parametrize(
    "build",
    [pytest.param(lambda: bratu(8), marks=pytest.mark.serial), lambda: heat_probe(6, steps=3)],
)
def test_resuming_costs_at_most_one_iteration(build, method, folder):
    folder /= "point de contrôle"
    whole = solve(build(), method)
    first = interrupted(build(), method, folder, after=whole.iterations // 2)
    resumed = solve(build(), checkpoint=folder)
    assert resumed.method == whole.method
    assert resumed.history[: len(first.history)] == first.history
    assert resumed.objective == approx(whole.objective, rel=1e-7)
    assert resumed.iterations <= whole.iterations + 1
    assert len(list(folder.iterdir())) == 2 * WORLD.size + 1
    assert solve(build(), method, checkpoint=folder).iterations == resumed.iterations


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes(version, method, tmp_path):
    """These files must never be written anew: they stand for what users have stored.

    One rank wrote those of format 1, and two ranks those of format 2.
    """
    folder = shutil.copytree(FIXTURES / f"checkpoint-{version}" / method, tmp_path / "copy")
    saved = json.loads((folder / "checkpoint.json").read_text())
    stands = interrupted(bratu(4), None, folder, after=0)
    assert stands.objective == approx(saved["history"][-1]["objective"], rel=1e-12)
    result = solve(bratu(4), checkpoint=folder)
    assert (saved["format_version"], result.method) == (version, method)
    assert result.history[2].seconds == saved["history"][2]["seconds"]
    assert result.objective == approx(solve(bratu(4)).objective, rel=1e-7)


@pytest.mark.parametrize("method", ["trip", "primal-dual"])
def test_other_solver_code_resumes_from_the_iterate(method, folder, monkeypatch):
    first = interrupted(bratu(8), method, folder)
    monkeypatch.setattr(checkpoint, "source_digest", lambda: "of a later release")
    monkeypatch.delattr(checkpoint, "from_arrays")
    assert interrupted(bratu(8), None, folder, after=0).objective == approx(first.objective)
    resumed = solve(bratu(8), checkpoint=folder)
    assert resumed.history[:3] == first.history
    assert resumed.objective == approx(solve(bratu(8)).objective, rel=1e-7)


def test_a_bound_of_zero_is_a_bound(folder):
    interrupted(semilinear(bounds=(None, 5)), "trip", folder, after=0)
    with pytest.raises(pc.CheckpointError, match="bounds differ"):
        pc.solve(semilinear(bounds=(0, 5)), checkpoint=folder)


@pytest.mark.parametrize("name", ["level-matters", "level-is-free"])
def test_format_1_resumes_where_a_level_is_now_pinned(name, tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-1" / name, tmp_path / "copy")
    saved = json.loads((folder / "checkpoint.json").read_text())["history"]
    result = solve(neumann(name == "level-matters"), checkpoint=folder)
    assert result.history[1].seconds == saved[1]["seconds"]
    assert result.objective == approx(solve(neumann(name == "level-matters")).objective, rel=1e-6)


def neumann(level_matters):
    s = Square(3)
    misfit = s.constant(1e-3) * s.u**2 + (s.y.dx(0) - s.x[1]) ** 2
    misfit += (s.y - 1) ** 2 if level_matters else 0
    F = ufl.exp(s.u) * s.laplace - (s.x[0] - 0.5) * s.v
    return s.problem(misfit * s.dx, F * s.dx, bcs=[], bounds=(-1, 1))


def numbered(comm, backwards):
    """One mesh in two numberings."""
    square = mesh.create_unit_square(MPI.COMM_SELF, 5, 5)
    x, cells = square.geometry.x[:, :2], square.geometry.dofmaps[0].astype("int64")
    if backwards:
        x, cells = x[::-1].copy(), len(x) - 1 - cells[::-1]
    mine, element = (
        slice(None if comm.rank == 0 else 0),
        square.ufl_domain().ufl_coordinate_element(),
    )
    return mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), x[mine])


def bounded(domain, **changes):
    return semilinear(domain=domain, **changes)


def constrained(domain):
    s = Square(domain=domain)
    J = ((s.y - s.wave(2)) ** 2 + s.constant(1e-3) * s.u**2) / 2 * s.dx
    limit = pc.Constraint(s.u * s.dx, upper=-1.0)
    F = (s.laplace - s.u * s.v) * s.dx
    return s.problem(J, F, state_bounds=(None, 0.02), constraints=[limit])


def enclosed_flow(domain):
    """The pressure's level is free, and each partition pins another value."""
    P2, P1 = (basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, None)))
    W = fem.functionspace(domain, basix.ufl.mixed_element([P2, P1]))
    V, x = W.sub(0).collapse()[0], ufl.SpatialCoordinate(domain)
    flow, force = fem.Function(W), fem.Function(fem.functionspace(domain, ("N1curl", 1)))
    (y, p), (v, q) = ufl.split(flow), ufl.TestFunctions(W)
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] == x[0])
    dofs = fem.locate_dofs_topological((W.sub(0), V), 1, walls)
    F = ufl.inner(ufl.grad(y), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(y)
    return pc.Problem(
        objective=((y[0] - x[1] ** 2) ** 4 + 1e-4 * ufl.dot(force, force)) * ufl.dx(degree=4),
        equation=(F - ufl.dot(force + ufl.as_vector([x[0], 0]), v)) * ufl.dx,
        state=flow,
        control=force,
        bcs=[fem.dirichletbc(fem.Function(V), dofs, W.sub(0))],
    )


@pytest.mark.sampled(every=2)
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "method", "to_one"),
    [
        (constrained, "primal-dual", True),
        *((bounded, method, True) for method in METHODS),
        (lambda domain: heat_probe(6, steps=3, comm=domain.comm), "trip", False),
        (enclosed_flow, "trip", False),
    ],
)
def test_resuming_on_another_partition(build, method, to_one, folder):
    """From all ranks to one, or from one to all."""
    writers, readers = (WORLD, MPI.COMM_SELF)[:: 1 if to_one else -1]
    whole, first = solve(build(numbered(WORLD, False)), method), None
    if writers is WORLD or WORLD.rank == 0:
        first = interrupted(build(numbered(writers, False)), method, folder, whole.iterations // 2)
    history = WORLD.bcast(first and first.history)
    if readers is WORLD or WORLD.rank == 0:
        resumed = solve(build(numbered(readers, True)), checkpoint=folder)
        assert resumed.history[: len(history)] == history
        assert resumed.objective == approx(whole.objective, rel=1e-7)
        assert resumed.iterations <= whole.iterations + 1
    WORLD.barrier()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"height": 1.001}, "objectives differ"),
        ({"equation": 2}, "equations differ"),
        ({"bounds": (-1000, 6)}, "bounds differ"),
    ],
)
def test_another_problem_is_refused_on_another_partition_too(changes, cause, folder):
    interrupted(bounded(numbered(WORLD, False)), "trip", folder, after=1)
    with pytest.raises(pc.CheckpointError, match=cause):
        pc.solve(bounded(numbered(WORLD, True), **changes), checkpoint=folder)


def edit_manifest(old, new):
    def edit(folder):
        path = folder / "checkpoint.json"
        path.write_text(path.read_text().replace(old, new))

    return edit


def flip_a_byte(folder):
    path = max(folder.glob("*.npz"))
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (flip_a_byte, "does not match its checksum"),
        (lambda folder: max(folder.glob("*.npz")).unlink(), "is missing"),
        (edit_manifest('"iteration": 1', '"iteration": 7'), "does not match its checksum"),
        (edit_manifest('"format_version": 2', '"format_version": 3'), "newer format"),
        (lambda folder: (folder / "checkpoint.json").write_text("[1"), "somebody else's"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_kept(damage, cause, folder):
    interrupted(semilinear(), "trip", folder, after=1)
    WORLD.barrier()
    on_rank_0(lambda: damage(folder))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(pc.CheckpointError, match=cause):
        pc.solve(semilinear(), checkpoint=folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "method", "cause"),
    [
        ({"n": 9}, None, "sizes differ"),
        ({"gamma": 2e-3}, None, "objectives differ"),
        ({"equation": 2}, None, "equations differ"),
        ({"bounds": (-1000, 6)}, None, "bounds differ"),
        ({"bounds": (-1000, None)}, None, "bounds differ"),
        ({}, "dci", "was written with TripOptions"),
    ],
)
def test_another_problems_checkpoint_is_refused(changes, method, cause, folder):
    interrupted(semilinear(), "trip", folder, after=1)
    with pytest.raises(pc.CheckpointError, match=cause):
        pc.solve(semilinear(**changes), method, checkpoint=folder)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:No checkpoint could be saved")
@pytest.mark.parametrize(("module", "rank"), [(files, WORLD.size - 1), (checkpoint, 0)])
def test_a_full_disk_leaves_the_last_good_checkpoint(module, rank, folder, monkeypatch):
    first = interrupted(bratu(8), "trip", folder)

    def fill_the_disk(file):
        file.truncate(file.tell() // 2)
        raise OSError(errno.ENOSPC, "No space left on device")

    if WORLD.rank == rank:
        monkeypatch.setattr(module, "sync", fill_the_disk)
    assert "in no checkpoint" in solve(bratu(8), checkpoint=folder).message
    monkeypatch.undo()
    assert len(list(folder.iterdir())) == 2 * WORLD.size + 1
    assert interrupted(bratu(8), "trip", folder, after=0).history == first.history


KILLED_WHILE_WRITING = """
import os, sys
import pdecontrol as pc

calls, fsync = [], os.fsync

def fsync_or_die(descriptor):
    calls.append(descriptor)
    if len(calls) == int(sys.argv[2]) and rank == 0:
        os.kill(os.getpid(), 9)
    fsync(descriptor)

problem = pc.problems.bratu(8)
rank, os.fsync = problem.state.function_space.mesh.comm.rank, fsync_or_die
pc.solve(problem, checkpoint=sys.argv[1])
"""


@pytest.mark.sampled(every=2)
@pytest.mark.launches
@pytest.mark.parametrize(("moment", "saved"), [(8, 1), (9, 1), (10, 2)])  # data, manifest, folder
def test_sigkill_while_writing(moment, saved, tmp_path):
    killed = launch(sys.executable, "-c", KILLED_WHILE_WRITING, tmp_path, moment, ranks=2)
    assert killed.returncode != 0
    words = ["pdecontrol", "demo", "bratu", "--n", 8, "--checkpoint", tmp_path]
    resumed = launch(*words, ranks=2 if moment == 8 else 1)
    assert (resumed.returncode, f"after {saved} iterations" in resumed.stdout) == (0, True)


@pytest.mark.launches
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_mpirun_ends_the_job_with_a_checkpoint(number, tmp_path):
    words = ["pdecontrol", "demo", "heat-probe", "--checkpoint", tmp_path]
    with subprocess.Popen(
        command(words, ranks=2), env=ENVIRONMENT, stdout=subprocess.PIPE, text=True
    ) as job:
        while not (tmp_path / "checkpoint.json").exists() and job.poll() is None:
            time.sleep(0.02)
        job.send_signal(number)
        output = job.communicate()[0]
    rows = len(json.loads((tmp_path / "checkpoint.json").read_text())["history"])
    assert f"interrupted after {rows - 1} iterations" in output
    assert job.returncode != 0
