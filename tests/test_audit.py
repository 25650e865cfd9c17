"""A solve that differs from the model as written does not converge, and says why."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import Square, integral, solve
from pytest import approx
from random_models import RandomModel, Reference, errors, failures
from test_levels import tomography
from test_roles import heat, tracking

import pdecontrol as pc
from pdecontrol.compiled.dirichlet import Condition
from pdecontrol.discrete import free_levels
from pdecontrol.discrete.functional import Functional
from pdecontrol.discrete.misfit import Misfit

pytestmark = pytest.mark.parallel


def verdict(problem, **options):
    result = pc.solve(problem, verbose=False, **options)
    assert result.status == "inconsistent", result.message
    return result


def test_a_wrong_objective_is_named_and_not_reported(monkeypatch):
    s, value = Square(4), Functional.value
    monkeypatch.setattr(Functional, "value", lambda self, x: value(self, x) + 1e-7)
    problem = tracking(s)
    result = verdict(problem)
    assert "the objective is" in result.message
    assert result.objective == approx(integral(((s.y - 1) ** 2 + 1e-3 * s.u**2) * s.dx), rel=1e-12)
    check = pc.check_derivatives(problem, verbose=False)
    assert not check
    assert "the objective is" in str(check)


def test_a_wrong_reading_of_sensors_is_found(monkeypatch):
    s, right = Square(4), Misfit._errors
    monkeypatch.setattr(Misfit, "_errors", lambda *arguments: right(*arguments) + 1e-3)
    assert (
        "the objective is"
        in verdict(tracking(s, sensors=pc.Sensors(s.y, [(0.3, 0.4)], [1]))).message
    )


def test_wrong_dirichlet_values_are_named(monkeypatch):
    s, data = Square(4), Condition.data
    monkeypatch.setattr(Condition, "data", lambda *arguments: data(*arguments) + 1e-9)
    assert "the Dirichlet values for the Function 'y'" in verdict(tracking(s)).message


def test_a_callback_that_changes_the_model_is_found_out():
    s = Square(3)
    problem = heat(s)

    def change(row):
        s.scale.value = 1.0 + 1e-6 * (row.iteration > 0)

    assert "the equation's residual" in verdict(problem, callback=change).message


def test_a_callable_that_reads_an_unknown_is_found_out():
    s = Square(3)
    problem = tracking(s, bounds=(None, lambda x: np.full(x.shape[1], 9 - integral(s.y * s.dx))))
    assert "the bounds of the Function 'u' changed" in verdict(problem).message
    problem = heat(s, data=lambda s: {s.load: lambda t: float(np.abs(s.y.x.array).max())})
    assert "the data for the Function 'f' changed" in verdict(problem).message


def test_random_data_are_no_change():
    noise = np.random.default_rng(0)
    solve(
        heat(
            Square(3),
            data=lambda s: {s.load: lambda t: noise.random()},
            initial_state=lambda s: lambda x: noise.random(x.shape[1]),
        )
    )


def test_an_equation_that_was_not_redundant_is_found(monkeypatch):
    monkeypatch.setattr(free_levels, "CANCELLED_ACROSS", 1e-2)
    s = tomography()
    s.source.value, s.leak.value = 1e-4, -0.25e-4  # they balance at the start
    assert "was taken for redundant" in verdict(s.task).message


def test_terms_that_cancel_raise_no_alarm():
    """The objective is a millionth of a millionth of its terms."""
    s = Square(4)
    s.y.x.array[:] = 1e3
    J = (s.y**2 - 2e3 * s.y + 1e6 + 1e-6 * (s.u - 1) ** 2) * s.dx
    problem = s.problem(J, (s.laplace - s.u * s.v) * s.dx, bcs=s.walls(1e3))
    assert not pc.check_derivatives(problem, verbose=False).disagreements
    assert "written" not in pc.solve(problem, verbose=False, max_iterations=5).message


def test_a_quadratic_objective_with_a_null_space_keeps_its_value():
    """The state is mostly a gradient, which the objective does not see."""
    s = Square(4, state=("N1curl", 1), control=("DG", 0, (2,)))
    J = ((ufl.curl(s.y) - s.x[0]) ** 2 + 1e-4 * ufl.dot(s.u, s.u)) * s.dx
    F = (ufl.curl(s.y) * ufl.curl(s.v) + ufl.dot(1e-8 * s.y - s.u, s.v)) * s.dx
    bcs = [fem.dirichletbc(fem.Function(s.V), s.boundary_dofs())]
    problem = pc.Problem(objective=J, equation=F, state=s.y, control=s.u, bcs=bcs)
    gaps = []

    def compare(row):
        gaps.append(row.objective / integral(J) - 1)

    s.u.interpolate(lambda x: x[:2])
    pc.solve(problem, verbose=False, max_iterations=4, callback=compare)
    assert np.abs(gaps).max() < 1e-6


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("seed", [4, 14])
def test_random_models_agree_with_dolfinx(seed):
    """benchmarks/differential.py draws many more."""
    model = RandomModel(seed)
    assert not failures(errors(model, Reference(model))), str(model)
