"""Objectives and constraints that are functions of integrals."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square, solve
from pytest import approx
from scipy.optimize import minimize_scalar

import pdecontrol as pc


class Ramp:
    """y = unit * (u + x) on the unit interval, so its integrals are known."""

    def __init__(self, unit=1.0):
        s = self.s = Square(domain=mesh.create_unit_interval(WORLD, 4))
        self.u, self.unit = s.constant(0.0), s.constant(unit)
        self.mean, self.square = pc.Integral(s.y * s.dx), pc.Integral(s.y**2 * s.dx)
        self.equation = (s.y - self.unit * (self.u + s.x[0])) * s.v * s.dx

    def problem(self, objective, **rest):
        return self.s.problem(objective, self.equation, control=self.u, bcs=[], **rest)


@pytest.mark.parallel
def test_a_square_of_an_integral_plus_a_form():
    r = Ramp()
    problem = r.problem(r.s.constant(3.0) / 2 * (r.mean - 2) ** 2 + r.u**2 * r.s.dx)
    assert problem.solve_state() == approx(1.5**3)
    assert pc.check_derivatives(problem, verbose=False)
    result = solve(problem)
    assert (result.control, result.objective, r.mean.value) == approx((0.9, 1.35, 1.4))
    assert result.state.function_space == result.adjoint.function_space == r.s.V


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_quotient_in_any_unit_from_a_start_where_it_is_undefined(unit):
    r = Ramp(unit)
    result = solve(r.problem(r.square / r.mean / r.unit, bounds=(-0.45, 5)))
    assert (result.control, result.objective) == approx((12**-0.5 - 0.5, 3**-0.5), rel=1e-6)


def test_a_function_of_integrals_as_a_constraint():
    r = Ramp()
    result = solve(r.problem(-r.mean, constraints=[ufl.sqrt(r.square) <= 2]))
    mean = np.sqrt(4 - 1 / 12)
    assert (result.objective, *result.multipliers) == approx((-mean, 2 / mean), rel=1e-6)


def test_a_p_norm_about_the_mean():
    """An integral inside another, and inside the equation."""
    s = Square(domain=mesh.create_unit_interval(WORLD, 4))
    u, mean = s.constant(0.0), pc.Integral(s.y * s.dx)
    norm = pc.Integral((s.y - mean) ** 4 * s.dx) ** 0.25
    equation = (s.y + mean - (1 - u) * s.x[0]) * s.v * s.dx
    result = solve(s.problem(norm + (u**2 - mean) * s.dx, equation, control=u, bcs=[]))
    exact = minimize_scalar(lambda u: (1 - u) / 80**0.25 + u**2 - (1 - u) / 4)
    assert (result.control, result.objective) == approx((exact.x, exact.fun), rel=1e-6)


@pytest.mark.parallel
def test_a_logarithm_of_an_integral_whose_linearisation_turns_negative():
    """A smooth maximum of y = u + x."""
    r, sharpness = Ramp(), 100
    exponential = ufl.exp(sharpness * (r.s.y - r.s.x[0])) * r.s.dx
    result = solve(
        r.problem(ufl.ln(pc.Integral(exponential)) / sharpness + r.u**2 * r.s.dx), max_iterations=8
    )
    assert (result.control, result.objective) == approx((-0.5, -0.25))


def test_in_time_each_step_has_its_own_value():
    r = Ramp()
    s, time = r.s, r.s.constant(0.0)
    result = solve(
        pc.TransientProblem(
            objective=(r.mean - time) ** 2,
            terminal_cost=(r.mean - 4) ** 2,
            equation=r.equation,
            state=s.y,
            previous=fem.Function(s.V),
            control=r.u,
            times=[0, 1, 2],
            time=time,
        )
    )
    assert result.control.array == approx([0.5, 2.5])
    assert result.objective == approx(2)


def test_what_is_no_function_of_integrals_is_refused():
    r = Ramp()
    with pytest.raises(pc.ModelError, match="takes a scalar form"):
        pc.Integral(r.equation)
    with pytest.raises(pc.ModelError, match="varies in space"):
        r.problem(r.mean * r.s.y)
    with pytest.raises(pc.ModelError, match="what == makes"):
        r.problem(r.mean, constraints=[r.square == 1])
    with pytest.raises(pc.ModelError, match="may hold an Integral"):
        r.problem(r.square, bounds=(None, r.mean))
    r.equation = ufl.derivative((r.square * r.s.y - r.u) * r.s.y * r.s.dx, r.s.y)
    with pytest.raises(pc.ModelError, match="chain rule"):
        r.problem(r.mean)
    with pytest.raises(TypeError):
        r.s.y * r.s.dx + r.s.y
