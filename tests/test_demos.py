"""The demos, run small."""

import json

import numpy as np
import pytest
import ufl
from launch import ROOT
from models import integral, l2_error, largest, smallest, solve
from pytest import approx
from test_command import run

import pdecontrol as pc


@pytest.fixture
def demo(demo):
    """Also checks the derivatives, and solves."""

    def load(name, **sizes):
        names = demo(name, **sizes)
        assert pc.check_derivatives(names["problem"], verbose=False)
        return names, solve(names["problem"])

    return load


@pytest.mark.parametrize(
    ("name", "n", "optimum"),
    [("semilinear", 16, 0.1109032092673), ("bratu", 32, 3.298386220758e-3)],
)
def test_the_ready_made_problems_written_out(demo, name, n, optimum):
    assert demo(name, N=n)[1].objective == approx(optimum, rel=1e-7)


def test_the_heat_probe_written_out(demo):
    assert demo("heat_probe")[1].objective == approx(4.303533408881e-5, rel=1e-7)


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_moving_spot(demo):
    _, result = demo("moving_spot", N=10, STEPS=8)
    assert result.objective < 0.6 * result.history[0].objective
    assert 0 <= smallest(result.control.array) < 1e-9


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_obstacle_flow(demo, folder):
    names, result = demo("obstacle_flow", N=6)
    result.save(folder)
    names["jets"].x.array[:] = 0
    assert result.objective < 0.9 * names["problem"].solve_state()


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_conductivity(demo):
    names, _ = demo("conductivity", N=24)
    truth = names["true_log_conductivity"](names["x"])
    assert l2_error(names["u"], truth) < 0.4 * integral(truth**2 * ufl.dx) ** 0.5


@pytest.mark.parallel
def test_dirichlet_control(demo):
    """Maurer and Mittelmann's differences give 0.196525, with an error near 0.009."""
    _, result = demo("dirichlet_control", N=32)
    assert result.objective == approx(0.2055, abs=0.002)
    assert largest(result.state) == approx(3.5, abs=1e-6)


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_hot_plate(demo):
    _, result = demo("hot_plate", N=3)
    assert largest(result.state) == approx(465, abs=1e-4)
    assert np.all(result.control[4:] > result.control[2:4])  # more power where the draught is


@pytest.mark.parallel
def test_run_and_check(monkeypatch, folder):
    monkeypatch.setenv("N", "16")
    model = ROOT / "demos" / "semilinear.py"
    assert run("check", model) == 0
    assert run("run", model, "--method", "dci", "--output", folder) == 0
    saved = json.loads((folder / "result.json").read_text())
    assert (saved["method"], saved["objective"]) == ("dci", approx(0.1109032092673))
