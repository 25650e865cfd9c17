"""`check_derivatives` passes what is right, and fails what is wrong."""

import math

import pytest
import ufl
from models import Square, semilinear
from pytest import approx

import pdecontrol as pc
from pdecontrol.compiled import problem as compiled_problem
from pdecontrol.linear.matrices import BlockOperator

pytestmark = pytest.mark.parallel


def nonlinear_problem():
    """No quadrature degree is given, so UFL would estimate another for each derivative."""
    s = Square(3)
    s.y.interpolate(lambda x: 3 * x[0] * x[1])
    s.u.interpolate(lambda x: 1 + 2 * x[0])
    J = (ufl.cos(s.y * s.u) + s.u**2) * ufl.dx
    F = ((1 + s.u**2) * s.laplace + (ufl.exp(s.y) + s.y * s.y.dx(0)) * s.v) * ufl.dx
    return s.problem(J, F, bcs=s.walls(1.0))


def test_a_nonlinear_model_has_second_order_remainders():
    problem = nonlinear_problem()
    problem.state.x.scatter_forward()
    before = problem.state.x.array.copy()
    check = pc.check_derivatives(problem)
    assert check.passed
    assert list(check.orders.values()) == approx([2, 2, 2], abs=0.1)
    assert len(check.errors) == 3
    assert (problem.state.x.array == before).all()


@pytest.mark.parametrize("factors", [{}, {"objective": 1e12, "equation": 1e-9}, {"unit": 1e8}])
@pytest.mark.serial
def test_units_do_not_matter(factors):
    assert pc.check_derivatives(semilinear(**factors))


def test_an_exactly_quadratic_model_passes():
    s = Square(4)
    check = pc.check_derivatives(
        s.problem((s.y**2 + s.u**2) * s.dx, (s.laplace - s.u * s.v) * s.dx)
    )
    assert check.passed
    assert check.orders == {"gradient": approx(2), "jacobian": math.inf, "hessian": math.inf}


def test_derivatives_by_another_quadrature_rule_fail(monkeypatch):
    monkeypatch.setattr(compiled_problem, "fix_quadrature", lambda form: form)
    s = Square(2)
    s.y.interpolate(lambda x: 9 * x[0] * x[1])
    F = (s.laplace + (ufl.exp(s.y) - s.u) * s.v) * ufl.dx
    check = pc.check_derivatives(s.problem((s.y**2 + s.u**2) * s.dx, F, bcs=[]))
    assert not check
    assert check.orders["jacobian"] == approx(1, abs=0.1)
    assert "FAILED" in str(check)


def test_a_wrong_transpose_fails(monkeypatch):
    right = BlockOperator.apply_transpose
    monkeypatch.setattr(BlockOperator, "apply_transpose", lambda *a: 1.001 * right(*a))
    check = pc.check_derivatives(nonlinear_problem())
    assert not check
    assert check.errors["transpose"] > 1e-5
