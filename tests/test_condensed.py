"""The condensed augmented matrix, and when it leaves the work to the whole one."""

import numpy as np
import pytest
import ufl
from models import WORLD, Square, largest, semilinear, solve
from petsc4py import PETSc
from pytest import approx

import pdecontrol as pc
from pdecontrol.linear.augmented import condensed, ldl, matrix
from pdecontrol.linear.matrices import Resources
from pdecontrol.problems import heat_probe

pytestmark = pytest.mark.parallel


@pytest.fixture
def whole_factorizations(monkeypatch):
    """Small problems are condensed too, and the whole matrix's factorisations are listed."""
    calls, factorize = [], matrix.FullMatrix.factorize
    monkeypatch.setattr(matrix, "CONDENSED_FROM", 0)
    monkeypatch.setattr(matrix.FullMatrix, "factorize", lambda *a: calls.append(a) or factorize(*a))
    return calls


@pytest.mark.parametrize("method", ["primal-dual", "inexact-sqp", "trins", "dci"])
def test_it_reaches_the_reference_optimum(method, whole_factorizations):
    result = solve(pc.problems.semilinear(32, state_upper=0.02), method)
    assert result.objective == approx(0.1118341704899, rel=1e-7)
    assert result.iterations <= 30
    assert not whole_factorizations


def with_ceiling(s, cost, source, **rest):
    J = ((s.y - s.wave(2)) ** 2 + 1e-3 * cost) / 2 * s.dx
    F = (s.laplace + (ufl.exp(s.y) - source) * s.v) * s.dx
    return s.problem(J, F, state_bounds=(None, 0.02), **rest)


def in_time():
    return heat_probe(8, steps=10, upper=None, state_upper=2.0)


def in_other_units():
    return semilinear(objective=1e9, equation=1e-6, unit=1e4, state_bounds=(None, 0.02))


def fixed_controls():
    return semilinear(bounds=(lambda x: np.where(x[0] < 0.3, 5, -9), 5), state_bounds=(None, 0.05))


def two_cells():
    """A rank owns nothing."""
    s = Square(1)
    return with_ceiling(s, s.u**2, s.u, bcs=[])


def smooth_control():
    s = Square()
    return with_ceiling(s, s.u**2 + s.u.dx(0) ** 2 + s.u.dx(1) ** 2, 10 * s.u)


def one_number():
    s = Square(32)
    power = s.constant(0)
    return with_ceiling(s, power**2, 1 + power * s.wave(2), control=power)


@pytest.mark.three_ranks
@pytest.mark.parametrize("build", [two_cells, in_time, in_other_units, fixed_controls])
def test_it_agrees_with_the_whole_matrix(build, whole_factorizations, monkeypatch):
    result = solve(build())
    assert not whole_factorizations
    monkeypatch.setattr(matrix, "CONDENSED_FROM", np.inf)
    assert result.objective == approx(solve(build()).objective, rel=1e-7)
    assert whole_factorizations


@pytest.mark.parametrize("build", [smooth_control, one_number])
def test_it_leaves_what_does_not_suit_it(build, whole_factorizations):
    assert largest(solve(build()).state) == approx(0.02, abs=1e-6)
    assert whole_factorizations


@pytest.mark.parametrize(("limit", "value"), [("MOST_SOLVES", 9), ("WORST_CONDITION", 10)])
def test_it_steps_aside_when_slow_or_inexact(limit, value, whole_factorizations, monkeypatch):
    monkeypatch.setattr(condensed, limit, value)
    result = solve(pc.problems.semilinear(32, state_upper=0.02))
    assert result.objective == approx(0.1118341704899, rel=1e-7)
    assert whole_factorizations


def test_negative_pivots_are_counted_in_a_root_that_the_ranks_share():
    root, leaf = 900, 150  # MUMPS shares no root below 800
    size = root + 4 * leaf
    dense = np.random.default_rng(0).standard_normal((size, size))
    dense[root:, root:] *= np.kron(np.eye(4), np.ones((leaf, leaf)))
    dense[root:, :root] *= np.kron(np.eye(4), np.ones((leaf, root // 4)))
    dense = np.tril(dense) + np.tril(dense).T
    with Resources() as resources:
        mat = resources.own(PETSc.Mat().createAIJ((size, size), nnz=(size, size), comm=WORLD))
        first, stop = mat.getOwnershipRange()
        mat.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        mat[first:stop, :] = dense[first:stop]
        mat.assemble()
        assert ldl.Ldl(mat, 3, resources).renew() == np.sum(np.linalg.eigvalsh(dense) < 0)
