"""What `Result.plot` shows."""

from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib.contour import ContourSet
from matplotlib.quiver import Quiver
from models import WORLD, Square, semilinear, solve
from pytest import approx
from test_results import with_fields

import pdecontrol as pc
from pdecontrol.output import maps
from pdecontrol.output.annotations import Annotation, Annotations
from pdecontrol.problems import heat_probe
from pdecontrol.unknowns.field import Field


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(maps, "PIXELS_PER_INCH", 12)


def panels(result, **options):
    return {axes.get_title(): axes for axes in result.plot(**options).axes}


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def annotated(state, control, of_state, of_control):
    known = Annotations([of_state], [of_control], initial_time=0.0)
    return replace(with_fields(state=state, control=control), _annotations=known)


@pytest.mark.parallel
def test_names_and_active_bounds():
    result = solve(semilinear())
    shown = panels(result, panels=[lambda axes: axes.set_title("mine")])
    assert list(shown) == ["state: y", "control: u", "adjoint of y", "mine", "convergence"]
    owned = result.control.x.array[: result.control.function_space.dofmap.index_map.size_local]
    share = WORLD.allreduce(np.sum(owned > 5 - 1e-6)) / 81
    assert legend(shown["control: u"]) == [
        "lower bound -1000: not active",
        f"upper bound 5: {share:.0%} active",
    ]
    (hatched,) = (each for each in shown["control: u"].collections if isinstance(each, ContourSet))
    is_inside = hatched.get_paths()[0].contains_points([(0.25, 0.25), (0.25, 0.75)])
    assert is_inside.tolist() == [True, False]
    assert f"{result.objective:.10g}" in result._repr_html_()


@pytest.mark.parametrize("bound", [0.0, 5.0])
def test_round_off_at_a_bound_does_not_show(bound):
    s = Square(4)
    s.u.x.array[:] = bound + 1e-12 * np.random.default_rng(0).random(s.u.x.array.size)
    rows = np.ones((1, Field(s.u, s.mesh).size))
    result = annotated(s.y, s.u, Annotation(), Annotation(bounds=(bound * rows, np.inf * rows)))
    (image,) = panels(result)["control"].images
    assert np.ptp(image.get_array()) < 1e-13 * np.ptp(image.get_clim())


@pytest.mark.parallel
def test_the_parts_of_a_flow_its_sensors_and_a_boundary_control():
    domain = mesh.create_rectangle(WORLD, [(0, 0), (4, 1)], (8, 2))
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((2,), None)]
    flow = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    flow.sub(0).interpolate(lambda x: (0 * x[0] + 3, 0 * x[0] - 4))
    jets = fem.Function(fem.functionspace(domain, ("P", 1)))
    jets.interpolate(lambda x: np.isclose(x[0], 0) * (1 + x[1]))
    named = Annotation("velocity, pressure", sensors=np.array([[1.0, 0.5, 0.0]]))
    shown = panels(annotated(flow, jets, named, Annotation()))
    velocity = shown["state: velocity (magnitude)"]
    (arrows,) = (each for each in velocity.collections if isinstance(each, Quiver))
    assert (approx(3), approx(-4)) == (arrows.U, arrows.V)
    assert velocity.lines[0].get_xydata().tolist() == [[1.0, 0.5]]
    assert "state: pressure" in shown
    assert sorted(shown["control"].collections[-1].get_array()) == approx([1, 1.5, 2])


def test_several_times_and_a_bound_that_is_active_between_them():
    s = Square(4)
    field, times = Field(s.u, s.mesh), np.arange(1.0, 9.0)
    rows = np.outer(times, np.ones(field.size))
    series = pc.Trajectory(field, times, rows, "u")
    bounded = Annotation("u", bounds=(rows[:1], np.inf * rows[:1]))
    shown = panels(annotated(s.y, series, Annotation(), bounded))
    assert shown["t = 6"].images[0].get_array().mean() == approx(6)
    assert legend(shown["control: u, t = 2"]) == ["lower bound 1: 12% active"]


def test_a_step_curve_starts_at_the_first_time():
    result = solve(heat_probe(6, steps=3))
    times, values = panels(result)["control"].lines[0].get_data()
    assert times == approx([0, 1 / 6, 1 / 3, 1 / 2])
    assert values[1:] == approx(result.control.array, abs=1e-5)
