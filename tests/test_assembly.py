"""The shortcuts in assembly change no value."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from models import Square
from pytest import approx
from test_transient import Heat
from ufl.algorithms import expand_derivatives

import pdecontrol as pc
from pdecontrol.discrete.model import DiscreteModel
from pdecontrol.forms.calculus import is_symmetric, with_powers_as_products
from pdecontrol.linear import matrices
from pdecontrol.linear.matrices import Resources


def test_whole_powers_become_products():
    s = Square(2)
    s.y.interpolate(lambda x: x[0] - 0.7)
    form = ((s.y**3 + 2) ** 4.0 + (s.y + 1) ** 3.5) * s.dx
    rewritten = with_powers_as_products(form)
    assert len(ufl.algorithms.extract_type(rewritten, ufl.classes.Power)) == 1
    assert fem.assemble_scalar(fem.form(rewritten)) == approx(fem.assemble_scalar(fem.form(form)))


@pytest.mark.parallel
def test_the_hessian_follows_a_component_that_is_tiny_beside_another():
    s = Square(3)
    z, w = fem.Function(s.V), ufl.TestFunction(s.V)
    equations = [(s.y - s.u) * s.v * s.dx, (z + 1e9 * z**3 - s.u) * w * s.dx]
    problem = pc.Problem(objective=s.u**2 * s.dx, equation=equations, state=[s.y, z], control=s.u)
    with Resources() as resources:
        model = DiscreteModel(problem._compiled, resources, {})
        is_small = model.variables.components.labels == 1
        ones, multiplier = np.ones(len(is_small)), np.ones(model.states.local_size)
        first, second = (
            model.linearize(np.where(is_small, size, 1.0)).constraint_hessian(multiplier)(ones)
            for size in (1e-6, 2e-6)
        )
        assert model.variables.max(first) > 0
        assert second == approx(2 * first)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_products_of_many_steps_with_one_matrix_are_those_of_single_ones(monkeypatch):
    """Among the matrices are unsymmetric ones, and those of a Constant, which one rank owns."""
    h = Heat(4)
    c = h.constant(0)
    F = (h.rate + h.laplace + (h.y.dx(0) - h.u - c * h.x[0]) * h.v) * h.dx
    times = np.linspace(0, 1, 2 * matrices.BATCH + 4)
    problem = h.problem(equation=F, control=[h.u, c], times=times)

    def products():
        with Resources() as resources:
            model = DiscreteModel(problem._compiled, resources, {})
            linear, step = model.linearize(model.start), model.variables.random()
            back = linear.jacobian.apply_transpose(model.states.random())
            return np.concatenate(
                [linear.jacobian.apply(step), back, linear.objective_hessian(step)]
            )

    together = products()
    monkeypatch.setattr(matrices, "BATCH", len(times))
    assert together == approx(products(), rel=1e-12)


@pytest.mark.parallel
def test_only_symmetric_terms_count_as_their_own_transposes():
    s = Square(3)
    s.u = fem.Function(s.V)
    s.y.interpolate(lambda x: x[0] + x[1] ** 2)
    terms = {
        s.y.dx(0) * s.u * s.v * s.dx: True,
        (1 + s.y**2) * ufl.dot(ufl.grad(s.u), ufl.grad(s.v)) * s.dx: True,
        (s.u.dx(0) * s.v.dx(0) / 3 + s.y * s.u * s.v) * s.dx: True,
        s.u.dx(0) * s.v * s.dx: False,
        s.u.dx(0) * s.v.dx(1) * s.dx: False,
        (s.u * s.v + s.u * s.v.dx(1)) * s.dx: False,
        ufl.dot(ufl.as_matrix([[1, 2], [0, 1]]) * ufl.grad(s.u), ufl.grad(s.v)) * s.dx: False,
        s.u("+") * s.v("-") * ufl.dS: False,
    }
    for term, expected in terms.items():
        problem = s.problem(s.u**2 * s.dx, s.y * s.v * s.dx + term)
        assert problem._compiled.equations.first[-1].is_symmetric == expected
        with Resources() as resources:
            model = DiscreteModel(problem._compiled, resources, {})
            jacobian, dot = model.linearize(model.start).control_jacobian, model.states.dot
            a, b = model.controls.random(1), model.states.random(2)
            assert dot(jacobian.apply(a), b) == approx(dot(a, jacobian.apply_transpose(b)))


@pytest.mark.serial
@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=2))
def test_vector_forms_are_called_symmetric_only_if_they_are(pairs):
    V = Square(1, state=("Lagrange", 1, (2,))).V
    shear = ufl.as_matrix([[1.0, 2.0], [0.0, 1.0]])

    def vectors(v):
        return [v, v.dx(0), v.dx(1), shear * v, ufl.perp(v), ufl.grad(v)[0, :], 2 * v + v.dx(0)]

    tests, trials = vectors(ufl.TestFunction(V)), vectors(ufl.TrialFunction(V))
    form = expand_derivatives(sum(ufl.dot(tests[i], trials[j]) for i, j in pairs) * ufl.dx)
    if is_symmetric(form):
        assert all(i == j or (j, i) in pairs for i, j in pairs)
    elif pairs in ([(0, 0)], [(1, 1)]):
        pytest.fail("A square has gone unseen.")
