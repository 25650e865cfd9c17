"""A penalty that ties the entries of a Constant together, and leaves their other modes soft."""

import numpy as np
import pytest
import ufl
from dolfinx.fem import petsc
from models import Square, integral, solve
from petsc4py import PETSc
from pytest import approx
from scipy.optimize import lsq_linear

import pdecontrol as pc

pytestmark = pytest.mark.parallel

METHODS = ["primal-dual", "trip", "inexact-sqp", "trins", "dci"]
STIFF, WEAK = 1e8, 1e-6


def smooth_series(upper):
    """Five coefficients of a source, with a penalty on their second differences."""
    s = Square()
    q, bends = s.constant(np.zeros(5)), np.diff(np.eye(5), 2, axis=0)
    source = sum(q[k] * s.x[0] ** k for k in range(5))
    bent = ufl.dot(ufl.as_matrix(bends), q)
    J = (s.y - s.x[0] / 10) ** 2 + STIFF * ufl.dot(bent, bent) + WEAK * ufl.dot(q, q)
    problem = s.problem(J * s.dx, (s.laplace - source * s.v) * s.dx, control=q, bounds=(-9, upper))
    return s, q, problem, bends, J


def least_objective(upper):
    """From the state of each coefficient alone."""
    s, q, problem, bends, J = smooth_series(upper)
    states, other = [], s.y.copy()
    for unit in np.eye(5):
        q.value = unit
        problem.solve_state()
        states.append(s.y.x.array.copy())
    gram, loads = np.zeros((5, 5)), np.zeros(5)
    for i, j in np.ndindex(5, 5):
        s.y.x.array[:], other.x.array[:] = states[i], states[j]
        gram[i, j], loads[i] = integral(s.y * other * s.dx), integral(s.y * s.x[0] / 10 * s.dx)
    root = np.linalg.cholesky(gram + WEAK * np.eye(5)).T
    rhs = np.append(np.linalg.solve(root.T, loads), np.zeros(len(bends)))
    q.value = lsq_linear(np.vstack([root, STIFF**0.5 * bends]), rhs, (-9, upper), "bvls", 1e-15).x
    problem.solve_state()
    return integral(J * s.dx)


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("upper", [1.0, 9.0], ids=["bounded", "free"])
@pytest.mark.parametrize("method", METHODS)
def test_the_soft_modes_are_solved_for(method, upper):
    result = solve(smooth_series(upper)[2], method)
    assert result.objective == approx(least_objective(upper), rel=1e-8, abs=0)
    assert result.iterations <= 25


def heated(heaters):
    s = Square(4)
    q, previous, dt = s.constant(np.zeros(heaters)), s.y.copy(), s.constant(0)
    left, right = q[0], q[heaters - 1]
    J = (s.y - s.x[0]) ** 2 + 1e-4 * (left**2 + right**2) + STIFF * (left - right) ** 2
    rate = (s.y - previous) / dt - left * (1 - s.x[0]) - right * s.x[0] ** 2
    return pc.TransientProblem(
        objective=J * s.dx,
        equation=(rate * s.v + s.laplace) * s.dx,
        state=s.y,
        previous=previous,
        control=q,
        times=np.linspace(0, 1, 21),
        dt=dt,
        bounds=(0, 4),
    )


def test_two_heaters_that_are_tied_in_each_step_act_as_one():
    one, two = (solve(heated(count)) for count in (1, 2))
    assert two.objective == approx(one.objective, rel=1e-7)
    assert two.counts["state_solves"] <= 200


def many_heaters(count, total):
    s = Square(6)
    q = s.constant(np.zeros(count))
    source = total(q, [s.x[0] + k / count for k in range(count)])
    J = (s.y - 0.1) ** 2 + 1e-3 * ufl.dot(q, q)
    return s.problem(J * s.dx, (s.laplace - source * s.v) * s.dx, control=q)


@pytest.mark.serial
def test_a_long_constants_matrices_are_assembled_once(monkeypatch):
    calls, assemble = [], petsc.assemble_matrix
    monkeypatch.setattr(
        petsc, "assemble_matrix", lambda *a, **k: calls.append(a) or assemble(*a, **k)
    )
    problem = many_heaters(12, lambda q, shapes: ufl.dot(q, ufl.as_vector(shapes)))
    assert np.diff(solve(problem).control, 2) == approx(0, abs=1e-7)  # like the shapes
    assert sum(isinstance(first, PETSc.Mat) for first, *_ in calls) == 2


def test_a_sum_that_is_too_long_for_ufl_is_named():
    with pytest.raises(pc.ModelError, match="nested too deeply"):
        many_heaters(400, lambda q, shapes: sum(q[k] * each for k, each in enumerate(shapes)))
