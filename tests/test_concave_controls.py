"""Scalar controls that enter as squares and products, beside limits on the state or bounds."""

import numpy as np
import pytest
from models import Square, solve
from pytest import approx
from test_full_space import FULL_SPACE

import pdecontrol as pc


@pytest.mark.sampled(every=3)
@pytest.mark.parallel
@pytest.mark.parametrize("method", FULL_SPACE)
@pytest.mark.parametrize("is_pointwise", [True, False])
def test_a_limit_on_the_state_may_make_a_saddle(method, is_pointwise):
    """Where it holds, u = 1 - c^2. The objective (1 - c^2)^2 + c^2 / 2 is least at c^2 = 3/4."""
    s = Square(4)
    c = s.constant(0)
    F = (s.laplace + (s.y - s.u - c**2) * s.v) * s.dx
    mean = {"constraints": [pc.Constraint(s.y * s.dx, lower=1)]}
    limit = {"state_bounds": (1, None)} if is_pointwise else mean
    problem = s.problem((s.u**2 + c**2 / 2) * s.dx, F, control=[s.u, c], bcs=[], **limit)
    assert solve(problem, method).objective == approx(7 / 16, rel=1e-7)


@pytest.mark.parallel
def test_the_bounds_hold_a_factor_whose_own_curvature_vanishes():
    """The minimum is a corner, where y = 8 does not depend on c."""
    s = Square(2)
    a, b, c = control = s.constant([-0.84, -0.84, -0.19])
    J = b - a - a * c + a**2 * b - s.y - s.y**2
    F = s.laplace + (s.y - 2 * c - b * c + b**3) * s.v
    problem = s.problem(J * s.dx, F * s.dx, control=control, bcs=[], bounds=(-2, 2))
    assert solve(problem, "trip", max_iterations=15).objective == approx(-84, rel=1e-8)


@pytest.mark.parallel
def test_a_concave_control_does_not_make_the_constraints_look_dependent():
    """Its natural size makes the metric cancel its curvature. At the optimum, c^2 = 1/4."""
    s, random = Square(3), np.random.default_rng(0)
    c = s.constant(0)
    J, F = (s.u - 2) ** 2 - 3 * c**2 + c**4, s.laplace + (s.y - s.u - c**2) * s.v
    problem = s.problem(J * s.dx, F * s.dx, control=[s.u, c], bcs=[], state_bounds=(None, 1))
    for _ in range(8):
        s.y.x.array[:], s.u.x.array[:], c.value = 0, random.uniform(15, 60, len(s.u.x.array)), 0
        assert solve(problem).objective == approx(7 / 8, rel=1e-7)
