"""States that lie beyond a singular Jacobian, as seen from the start."""

import numpy as np
import pytest
import ufl
from models import Square, largest, solve
from pytest import approx
from scipy.optimize import brentq

import pdecontrol as pc

pytestmark = pytest.mark.parallel


def heat(y, exp=np.exp):
    return exp(y / (1 + 0.15 * y))


def flame(unit=1.0, sign=1.0):
    """Uniform, and ignited for all fuel within the bounds. The target needs more than there is."""
    s = Square(4)
    y, fuel = s.y * s.constant(unit), s.constant(1.0)
    balance = ufl.dot(ufl.grad(y), ufl.grad(s.v)) + (y - fuel * heat(y, ufl.exp)) * s.v
    objective, equation = (y / 2000 - 1) ** 2 * s.dx, s.constant(sign) * balance * s.dx
    return s.problem(objective, equation, control=fuel, bcs=[], bounds=(0.8, 1.5))


def temperature(fuel):
    return brentq(lambda y: y - fuel * heat(y), 100, 5000, xtol=1e-12)


@pytest.mark.parametrize(("unit", "sign"), [(1, 1), (1e-9, -1e6)])
def test_a_forward_solve_passes_ignition(unit, sign):
    problem = flame(unit, sign)
    problem.solve_state()
    assert largest(np.abs(unit * problem.state.x.array / temperature(1) - 1)) < 1e-9


@pytest.mark.parametrize("method", [None, "trins"])
def test_a_run_that_finds_no_cold_state_starts_again_from_the_hot_one(method):
    result = solve(flame(), method=method)
    assert "pseudo-time" in result.message
    assert result.objective == approx((temperature(1.5) / 2000 - 1) ** 2, rel=1e-7)


def test_a_run_that_finds_no_state_at_all_says_so():
    s = Square(4)
    equation = (s.laplace + (s.y - (1 + s.u) * ufl.exp(s.y)) * s.v) * s.dx
    result = pc.solve(s.problem(s.y**2 * s.dx, equation, bcs=[], bounds=(0, 1)), verbose=False)
    assert not result.converged
    assert "pseudo-time found none" in result.message
