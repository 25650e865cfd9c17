"""Matrices beyond `memory_budget` are assembled again whenever they act."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import solve
from pytest import approx
from test_transient import Heat

from pdecontrol.discrete.model import DiscreteModel
from pdecontrol.discrete.pattern import Pattern
from pdecontrol.discrete.preparation import prepare
from pdecontrol.linear.matrices import Resources

STEPS = 10


def radiating(budget):
    """Its Jacobian and Hessian read the state, the previous state, the time and the multiplier."""
    h = Heat(6)
    F = (h.rate + h.laplace + (h.t * h.y**2 * h.before - h.u) * h.v) * h.dx
    times = np.linspace(0, 1, STEPS + 1)
    return h.problem(equation=F, times=times, bcs=h.walls(0.5), memory_budget=budget)


def products(budget):
    """With each derivative, after the functions have seen another point. And the matrices held."""
    with Resources() as resources:
        model = DiscreteModel(radiating(budget)._compiled, resources, {})
        x, step, multiplier = (
            model.variables.random(1),
            model.variables.random(2),
            model.states.random(),
        )
        linear = model.linearize(x)
        hessian = linear.hessian(multiplier)
        model.evaluate(2 * x)
        results = [
            hessian(step),
            linear.jacobian.apply(step),
            linear.solve_adjoint(multiplier, 1e-12),
        ]
        assemblers = model.jacobian.assembler, model.curvature
        held = {block.matrix.mat.handle for each in assemblers for *_, block in each.entries()}
        return np.concatenate(results), len(held), sum(len(each.matrices) for each in assemblers)


@pytest.mark.parallel
def test_derivatives_are_the_same_with_any_budget():
    (exact, all_held, kernels), some, none = map(products, (1e9, 2e4, 1))
    assert kernels == none[1] < some[1] < all_held
    assert some[0] == approx(exact, rel=1e-8)
    assert none[0] == approx(exact, rel=1e-8)


def test_the_optimum_is_the_same():
    roomy, tight = solve(radiating(1e9)), solve(radiating(1))
    assert tight.objective == approx(roomy.objective, rel=1e-8)
    assert tight.counts["matrix_assemblies"] > 2 * roomy.counts["matrix_assemblies"]


@pytest.mark.parallel
def test_so_it_is_where_the_steps_share_one_block_preconditioner():
    """The coupling is not symmetric, so adjoint solves take a copy of the matrix by columns."""

    def least(budget, **options):
        h = Heat(4)
        z, z_before = fem.Function(h.V), fem.Function(h.V)
        diffusion = ufl.dot(ufl.grad(z), ufl.grad(h.v))
        equations = [
            (h.rate + h.laplace + (h.y * z - h.u) * h.v) * h.dx,
            (((z - z_before) / h.dt - h.y) * h.v + diffusion) * h.dx,
        ]
        problem = h.problem(
            equation=equations, state=[h.y, z], previous=[h.before, z_before], memory_budget=budget
        )
        return solve(problem, **options).objective

    shared = least(1, petsc_options={"pc_type": "fieldsplit"})
    assert shared == approx(least(1e9), rel=1e-8)


@pytest.mark.parallel
def test_the_search_for_free_levels_keeps_to_it(monkeypatch):
    made, new_matrix = [], Pattern.new_matrix
    monkeypatch.setattr(Pattern, "new_matrix", lambda self: made.append(1) or new_matrix(self))

    def matrices(steps):
        h = Heat(4)
        F = ufl.exp(h.u) * h.laplace * h.dx
        F -= h.t * ufl.FacetNormal(h.mesh)[0] * h.v * ufl.ds(degree=1)
        problem = h.problem(equation=F, times=np.arange(steps + 1), memory_budget=1)
        made.clear()
        assert prepare(problem._compiled)[0].levels.free
        return len(made)

    assert 0 < matrices(2) == matrices(STEPS)
