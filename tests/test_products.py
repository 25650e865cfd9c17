"""The shortcuts in assembly and in products with matrices change no value."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, Square
from petsc4py import PETSc
from pytest import approx

import pdecontrol as pc
from pdecontrol.discrete.model import DiscreteModel
from pdecontrol.forms.calculus import with_powers_as_products
from pdecontrol.linear.matrices import BATCH, Block, BlockOperator, Matrix, Resources


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("steps", [BATCH - 1, 2 * BATCH + 3])
def test_batches_of_steps_give_the_single_products(steps):
    rows, columns = (0, 0) if WORLD.rank == 2 else (3, 5)
    random = np.random.default_rng(WORLD.rank)
    with Resources() as resources:
        mat = PETSc.Mat().createAIJ(((rows, None), (columns, None)), comm=WORLD)
        for row in range(*mat.getOwnershipRange()):
            mat[row, :] = random.random(mat.getSize()[1])
        mat.assemble()
        matrix = Matrix(mat, resources)
        blocks = [
            Block(slice(k * rows, (k + 1) * rows), slice(k * columns, (k + 1) * columns), matrix)
            for k in range(steps)
        ]
        shape = steps * rows, steps * columns
        whole, singles = BlockOperator(shape, blocks), [BlockOperator(shape, [b]) for b in blocks]
        for _ in range(2):
            y, x = map(random.random, shape)
            assert whole.apply(x) == approx(sum(each.apply(x) for each in singles))
            assert whole.apply_transpose(y) == approx(sum(s.apply_transpose(y) for s in singles))
            mat.scale(3.0)
            matrix.version += 1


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
