"""The `pdecontrol` command, and the folder that it writes."""

import csv
import json
import sys
import time
import xml.etree.ElementTree as xml

import matplotlib.image
import numpy as np
import pytest
from launch import launch
from models import WORLD
from pytest import approx
from test_renumbering import assert_same

import pdecontrol as pc
from pdecontrol.cli.main import main
from pdecontrol.output import progress
from pdecontrol.problems import heat_probe


def run(*words):
    try:
        return main([str(word) for word in words])
    except SystemExit as exit:
        return exit.code


def vtk_values(index, name):
    """For each time, the values in all pieces that a .pvd file leads to."""
    for dataset in xml.parse(index).iter("DataSet"):
        whole = index.parent / dataset.get("file")
        pieces = [whole.parent / piece.get("Source") for piece in xml.parse(whole).iter("Piece")]
        arrays = [xml.parse(piece).find(f".//DataArray[@Name='{name}']") for piece in pieces]
        yield np.concatenate([np.array(array.text.split(), dtype=float) for array in arrays])


@pytest.mark.launches
def test_json_is_all_that_standard_output_holds():
    words = "pdecontrol demo semilinear --n 32 --lower -inf --upper inf --json"
    done = launch(*words.split(), "-pc_type", "gamg", "-ksp_converged_reason", ranks=2)
    result = json.loads(done.stdout)
    assert (done.returncode, result["converged"], result["status"]) == (0, True, "converged")
    assert result["objective"] == approx(0.1085995605721, rel=1e-7)
    assert "CONVERGED_RTOL" in done.stderr
    assert "optimality  infeasibility" in done.stderr


def test_help_does_not_import_dolfinx():
    done = launch(sys.executable, "-X", "importtime", "-m", "pdecontrol.cli", "demo", "--help")
    assert "--gamma" in done.stdout
    assert "mpi4py" in done.stderr
    assert "dolfinx" not in done.stderr


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_the_output_folder(folder):
    folder /= "résultat 1"
    for n in (6, 16):  # the second run replaces the first
        assert run("demo", "semilinear", "--n", n, "--output", folder) == 0
    summary = json.loads((folder / "result.json").read_text())
    assert summary["format_version"] == 2
    written = {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
    assert written - {name for name in written if name.startswith(".")} == {
        "result.json",
        *summary["files"],
    }
    with (folder / "history.csv").open() as file:
        history = list(csv.DictReader(file))
    assert len(history) == summary["iterations"] + 1
    assert float(history[-1]["objective"]) == approx(0.1109032092673, rel=1e-7)
    (control,) = vtk_values(folder / "control.pvd", "control")
    (adjoint,) = vtk_values(folder / "adjoint.pvd", "adjoint")
    assert control.max() == approx(5)
    assert control.min() == approx(1e3 * adjoint.min(), rel=0.02)
    assert matplotlib.image.imread(folder / "result.png").std() > 0.1


@pytest.mark.parallel
def test_a_time_series(folder):
    assert run("demo", "heat-probe", "--n", 6, "--steps", 5, "--output", folder) == 0
    assert len(list(vtk_values(folder / "state.pvd", "state"))) == 5
    control = np.loadtxt(folder / "control.csv", delimiter=",", skiprows=1)
    assert control[:, 0] == approx([0.1, 0.2, 0.3, 0.4, 0.5])
    assert control[:, 1].max() <= 0.01


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["history.csv", "result.json", "state.pvd"])
def test_other_peoples_files_are_not_overwritten(folder, name, capsys):
    if WORLD.rank == 0:
        (folder / name).write_text("mine")
    assert run("demo", "semilinear", "--output", folder) == 2
    assert (folder / name).read_text() == "mine"
    assert "iter" not in capsys.readouterr().out


MODEL = """
import argparse
import pdecontrol as pc

parser = argparse.ArgumentParser()
parser.add_argument("--n", type=int)
parser.add_argument("--steps", type=int)
problem = pc.problems.heat_probe(**vars(parser.parse_args()))
"""


def test_a_model_takes_arguments_and_starts_from_another_mesh(folder):
    (folder / "model.py").write_text(MODEL)
    model, coarse, fine = (folder / name for name in ("model.py", "coarse", "fine"))
    assert (
        run("run", model, "--output", coarse, "--format", "vtx", "--", "--n", 6, "--steps", 2) == 0
    )
    flags = ["--start-from", coarse, "--max-iterations", 0, "--output", fine, "--every", 3]
    assert run("run", model, *flags, "--", "--n", 12, "--steps", 4) == 1
    before, after = pc.load(coarse, heat_probe(6, steps=2)), pc.load(fine, heat_probe(12, steps=4))
    assert_same(before.state[0], after.state[1])
    assert (coarse / "state.bp").is_dir()
    assert len(list(vtk_values(fine / "state.pvd", "state"))) == 2


def test_a_terminal_sees_the_progress_of_a_long_silence(monkeypatch, capsys):
    def work(seconds, until="never"):
        text, end = "", time.monotonic() + seconds
        with progress.progress(lambda: "compiling", wanted=True):
            while until not in text and time.monotonic() < end:
                time.sleep(0.01)
                text += capsys.readouterr().err
        return text + capsys.readouterr().err

    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "INTERVAL", 0.01)
    assert work(0.1) == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown = work(10, until="compiling")
    assert "compiling ... " in shown
    assert shown.endswith(progress.ERASE_LINE)


def test_no_convergence_is_exit_status_1():
    assert run("demo", "bratu", "--n", 8, "--max-iterations", 1) == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("demo semilinar", "did you mean semilinear"),
        ("demo bratu --method tripp", "did you mean trip"),
        ("demo bratu --gama 1", "did you mean --gamma"),
        ("demo semilinear --lam 3", "does not apply"),
        ("demo bratu --every 2", "needs --output"),
        ("demo bratu --format xdmf", "not one of vtk, vtx"),
        ("demo bratu --start-from nowhere", "holds no result"),
        ("demo bratu -- --n 2", "for a model file"),
        ("demo bratu --n 0", "at least 1"),
        ("demo bratu --gamma nan", "not a number >= 0"),
        ("demo bratu --gamma -1e-3", "not a number >= 0"),
        ("demo bratu --n 4 --lower 6", "above the upper bound"),
        ("demo bratu --n 100000", "32-bit"),
        ("demo heat-probe --steps 1000000000000", "memory"),
        (f"demo bratu --output {__file__}/below", "Not a directory"),
    ],
)
def test_bad_input_is_exit_status_2(words, cause, capsys):
    assert run(*words.split(maxsplit=3 if "--output" in words else -1)) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x = 1", "defines no variable called `problem`"),
        ("problem = 1", "is no Problem"),
        ("import pdecontrol as pc\nmine = pc.problems.bratu(2)", "Rename 'mine'"),
        ("x = 1\nproblem = y", "line 2"),
        ("import sys\nsys.exit(0)", "called sys.exit(0)"),
        ("problem = (", "SyntaxError"),
        (None, "there is no file"),
    ],
)
def test_a_wrong_model_file_is_exit_status_2(text, cause, tmp_path, capsys):
    path = tmp_path / "mon modèle.py"
    if text is not None:
        path.write_text(text)
    assert run("run", path) == 2
    assert cause in capsys.readouterr().err
