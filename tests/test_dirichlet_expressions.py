"""Dirichlet values that are UFL expressions."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import Square, distance, solve
from pytest import approx
from ufl import div, dot, grad, inner

import pdecontrol as pc


def test_an_amplitude_for_each_step():
    """y = u(t) x + t solves the equation, and tracks its target with u = t^2."""
    s = Square(3)
    u, time, previous = s.constant(0.0), s.constant(0.0), fem.Function(s.V)
    problem = pc.TransientProblem(
        objective=(s.y - time**3 * s.x[0] - time) ** 2 * s.dx,
        equation=s.laplace * s.dx,
        state=s.y,
        previous=previous,
        control=u,
        times=[0, 1, 2, 3],
        time=time,
        bcs=[pc.dirichletbc(u * time * s.x[0] + time, s.boundary_dofs(), s.V)],
    )
    assert pc.check_derivatives(problem, verbose=False)
    assert solve(problem).control.array == approx([1, 4, 9])


@pytest.mark.parametrize("method", [None, "primal-dual"])
@pytest.mark.parallel
def test_a_function_and_numbers_in_one_value(method):
    """It is a change of variables from a control that is the value itself."""
    s = Square(4)
    s.u = fem.Function(s.V)
    numbers, slope = s.constant([0, 0]), s.constant(2.0)
    target = fem.Function(s.V)
    target.interpolate(lambda x: np.sin(3 * x[0]) + x[1])
    J, F = (s.y - target) ** 2 * s.dx, s.laplace * s.dx
    plain = solve(s.problem(J, F, bcs=[fem.dirichletbc(s.u, s.boundary_dofs())]))
    value = numbers[1] * s.x[1] - (1 + slope * s.x[0]) * s.u
    J += dot(numbers - s.constant([3, 4]), numbers - s.constant([3, 4])) * s.dx
    bcs = [pc.dirichletbc(value, s.boundary_dofs(), s.V)]
    problem = s.problem(J, F, control=[s.u, numbers], bcs=bcs)
    for slope.value in (2.0, 5.0):
        result = solve(problem, method)
        assert result.objective == approx(plain.objective, rel=1e-7)
        assert distance(result.state, plain.state) < 1e-5


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parallel
def test_the_lid_of_an_enclosed_flow(paired):
    s = Square(3)
    parts = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)
    W = fem.functionspace(s.mesh, basix.ufl.mixed_element(parts))
    U, flow, speed = W.sub(0).collapse()[0], fem.Function(W), s.constant(2.0)
    (y, p), (v, q) = ufl.split(flow), ufl.TestFunctions(W)
    dofs = s.boundary_dofs(space=(W.sub(0), U) if paired else W.sub(0))
    lid = ufl.as_vector([s.x[0] * (1 - s.x[0]) * s.x[1], 0])
    problem = s.problem(
        (inner(grad(y), grad(y)) - speed) * s.dx,
        (inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * s.dx,
        state=flow,
        control=speed,
        bcs=[pc.dirichletbc(speed * lid, dofs, W.sub(0))],
    )
    energy = (problem.solve_state() + 2) / 4
    assert solve(problem).control == approx(1 / (2 * energy))
    exact = fem.Function(U)
    exact.interpolate(lambda x: (speed.value * x[0] * (1 - x[0]) * x[1], 0 * x[0]))
    rows, own = s.boundary_dofs(space=(W.sub(0), U))
    assert flow.x.array[rows] == approx(exact.x.array[own])


CASES = {
    "linear in the controls": lambda s: (s.u**2, s.boundary_dofs(), s.V),
    "must be linear": lambda s: (ufl.conditional(s.u > 0, 1, 0), s.boundary_dofs(), s.V),
    "reads the state": lambda s: (s.u + s.y, s.boundary_dofs(), s.V),
    "has the shape": lambda s: (s.u * s.x, s.boundary_dofs(), s.V),
    "a facet's normal": lambda s: (ufl.FacetNormal(s.mesh)[0], s.boundary_dofs(), s.V),
    "must be a UFL expression": lambda s: (lambda x: x[0], s.boundary_dofs(), s.V),
    "does not have": lambda s: (s.u, [10**6], s.V),
    "dofs must come from": lambda s: (s.u, [0.5], s.V),
}


@pytest.mark.parametrize("cause", CASES)
@pytest.mark.parallel
def test_a_wrong_condition_is_refused(cause):
    s = Square(3)
    with pytest.raises(pc.ModelError, match=cause):
        s.problem(s.y**2 * s.dx, s.laplace * s.dx, bcs=[pc.dirichletbc(*CASES[cause](s))])
