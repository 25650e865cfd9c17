"""Forms whose derivatives exist, but which the chain rule alone would make no number of."""

import math

import pytest
import ufl
from models import Square, solve
from pytest import approx
from ufl import conditional, dot, grad, max_value, sqrt

import pdecontrol as pc

pytestmark = pytest.mark.parallel


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    "step", [ufl.tanh, lambda z: 1 - 6 / (3 + 3 * ufl.exp(2 * z))], ids=["tanh", "logistic"]
)
def test_a_sharp_step_has_derivatives_far_from_its_edge(step):
    """A constant y solves y + step = c. The step's argument goes from -5000 to 10000."""
    s = Square(3)
    c = s.constant(0)
    F = (s.laplace + (s.y + step((s.y - 0.5) / 1e-4) - c) * s.v) * s.dx
    problem = s.problem(((s.y - 1) ** 2 + (c - 3) ** 2) * s.dx, F, control=c, bcs=[])
    assert (solve(problem).objective, c.value) == approx((1 / 2, 5 / 2), rel=1e-7)
    c.value, s.y.x.array[:] = 0.5 + math.tanh(0.3), 0.5
    assert pc.check_derivatives(problem, verbose=False).passed


def drag(s):
    squared = dot(grad(s.y), grad(s.y))
    return sqrt(squared) * s.laplace, conditional(squared > 0, sqrt(squared), 0) * s.laplace


def contact(s):
    gap = s.y - 0.3
    return max_value(gap, 0) ** 1.5 * s.v, conditional(gap > 0, gap**1.5, 0) * s.v


@pytest.mark.parametrize("twice", [drag, contact])
def test_a_root_or_a_power_of_zero_needs_no_guard(twice):
    def least(is_guarded):
        s = Square(6)
        F = (s.laplace + twice(s)[is_guarded] - s.u * s.v) * s.dx
        return solve(s.problem(((s.y - s.wave()) ** 2 + 1e-4 * s.u**2) * s.dx, F)).objective

    assert least(False) == approx(least(True), rel=1e-8)


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("term", "start"),
    [
        (lambda s, p: 5 * max_value(s.y, 0) ** p * s.v, 1),
        (lambda s, p: dot(grad(s.y), grad(s.y)) ** (p / 2) * s.laplace, 0),
    ],
    ids=["a reaction's order", "a power law"],
)
def test_an_exponent_is_identified_where_its_base_vanishes(term, start):
    """The state is zero at the start, and in two corner cells throughout."""
    s = Square(6)
    p, measured = s.constant(1.7), s.y.copy()
    F = (s.laplace + term(s, p) - 30 * s.v) * s.dx
    problem = s.problem((s.y - measured) ** 2 * s.dx, F, control=p)
    problem.solve_state()
    measured.x.array[:], s.y.x.array[:], p.value = s.y.x.array, 0, start
    solve(problem)
    assert p.value == approx(1.7, rel=1e-7)


def test_a_slope_that_is_truly_infinite_is_still_refused():
    s = Square(3)
    problem = s.problem((s.y - 1) ** 2 * s.dx, (s.laplace - sqrt(s.u) * s.v) * s.dx)
    with pytest.raises(pc.ModelError, match="the equation's derivative is not finite"):
        solve(problem)
