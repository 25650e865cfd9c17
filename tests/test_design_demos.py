"""The demos of shapes, sparsity and topology, run small."""

import numpy as np
import pytest
from models import WORLD, largest, solve
from pytest import approx


@pytest.mark.slow
def test_the_obstacle_of_least_drag_has_pointed_ends(demo):
    names = demo("least_drag", N=12)
    points = names["domain"].geometry.x
    on_obstacle = np.hypot(points[:, 0], points[:, 1]) < 1.01
    result = solve(names["problem"])
    assert result.iterations <= 30
    assert result.objective < 0.85 * result.history[0].objective
    outline = result.state[0].function_space.mesh.geometry.x[on_obstacle, :2]
    outline = np.unique(np.concatenate(WORLD.allgather(outline)) @ [1, 1j])
    outline = outline[np.argsort(np.angle(outline))]
    turns = np.degrees(np.angle((np.roll(outline, -1) - outline) / (outline - np.roll(outline, 1))))
    is_end = abs(outline.imag) < 1e-6
    assert (turns[is_end] > 75).all() and is_end.sum() == 2
    assert (abs(turns[~is_end]) < 20).all()


def test_the_sparse_control_takes_few_iterations_on_any_mesh(demo):
    for n in (16, 48):
        result = solve(demo("sparse_control", N=n)["problem"])
        assert result.iterations <= 10
        assert np.mean(result.control.x.array == 0) == approx(0.62, abs=0.01)
        assert largest(result.control) == approx(30)
    legends = [axes.get_legend() for axes in result.plot().axes if axes.get_title() == "control"]
    assert legends[0].texts[1].get_text() == "upper bound 30: 12% active"


@pytest.mark.slow
def test_the_mbb_beam(demo):
    """Optimality criteria end at 235.0 without the projection."""
    names = demo("mbb_beam", N=20)
    assert names["problem"].solve_state() == approx(1007.0221, abs=1e-3)
    grey = solve(names["problem"], tol=1e-3)
    assert 230 < grey.objective < 1.01 * 235.0
    names["sharpness"].value = 2
    sharper = solve(names["problem"], tol=1e-3)
    assert sharper.objective < 0.97 * grey.objective
    assert sharper.iterations < grey.iterations / 2


@pytest.mark.slow
def test_the_mbb_beams_filter_stays_positive_on_a_coarse_mesh(demo):
    names = demo("mbb_beam", N=8)
    solve(names["problem"], tol=1e-3)
    assert names["filtered"].x.array.min() > 0


@pytest.mark.slow
def test_the_diffuser(demo):
    """The method of moving asymptotes ends at 32.5442."""
    names = demo("diffuser", N=24)
    for names["q"].value in (0.01, 0.1):
        result = solve(names["problem"])
    assert result.objective == approx(32.5442, abs=1e-4)
