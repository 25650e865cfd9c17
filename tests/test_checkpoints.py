"""Checkpoints: resuming, refusals, and failures while writing."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from launch import ENVIRONMENT, command, launch
from models import WORLD, semilinear, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.problems import bratu, heat_probe
from pdecontrol.storage import checkpoint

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
    assert len(list(folder.iterdir())) == WORLD.size + 1
    assert solve(build(), method, checkpoint=folder).iterations == resumed.iterations


@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_of_format_1_opens(method, tmp_path):
    """These files must never be written anew: they stand for what users have stored."""
    folder = shutil.copytree(FIXTURES / "checkpoint-1" / method, tmp_path / "copy")
    saved = json.loads((folder / "checkpoint.json").read_text())
    result = solve(bratu(4), checkpoint=folder)
    assert (saved["format_version"], result.method) == (1, method)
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
        (edit_manifest('"format_version": 1', '"format_version": 2'), "newer format"),
        (lambda folder: (folder / "checkpoint.json").write_text("[1"), "somebody else's"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_kept(damage, cause, folder):
    interrupted(semilinear(), "trip", folder)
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
    interrupted(semilinear(), "trip", folder)
    with pytest.raises(pc.CheckpointError, match=cause):
        pc.solve(semilinear(**changes), method, checkpoint=folder)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:No checkpoint could be saved")
@pytest.mark.parametrize("suffix", [f"-{WORLD.size - 1}.npz", ".json"])
def test_a_full_disk_leaves_the_last_good_checkpoint(suffix, folder, monkeypatch):
    first, write = interrupted(bratu(8), "trip", folder), checkpoint._write

    def fill_the_disk(path, data):
        write(path, data[: len(data) // 2] if path.name.endswith(suffix) else data)
        if path.name.endswith(suffix):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(checkpoint, "_write", fill_the_disk)
    assert "in no checkpoint" in solve(bratu(8), checkpoint=folder).message
    monkeypatch.undo()
    assert len(list(folder.iterdir())) == WORLD.size + 1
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


@pytest.mark.launches
@pytest.mark.parametrize(("moment", "saved"), [(7, 1), (8, 1), (9, 2)])  # data, manifest, folder
def test_sigkill_while_writing(moment, saved, tmp_path):
    killed = launch(sys.executable, "-c", KILLED_WHILE_WRITING, tmp_path, moment, ranks=2)
    assert killed.returncode != 0
    words = ["pdecontrol", "demo", "bratu", "--n", 8, "--checkpoint", tmp_path]
    resumed = launch(*words, ranks=2)
    assert (resumed.returncode, f"after {saved} iterations" in resumed.stdout) == (0, True)
    if moment == 9:
        alone = launch(*words)
        assert (alone.returncode, "written by 2 ranks" in alone.stderr) == (2, True)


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
