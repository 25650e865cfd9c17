"""Wrong models are refused at construction, on every rank, with their cause."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from models import WORLD, Square
from petsc4py import PETSc

import pdecontrol as pc

pytestmark = pytest.mark.parallel


def other_space(s):
    return fem.functionspace(s.mesh, ("Lagrange", 2))


def nan_on_one_rank(s):
    data = fem.Function(s.V, name="target")
    if WORLD.rank == WORLD.size - 1:
        data.x.array[0] = np.nan
    return data


def single_precision_condition():
    space = fem.functionspace(mesh.create_unit_interval(WORLD, 4, dtype=np.float32), ("P", 1))
    return fem.dirichletbc(fem.Function(space, dtype=np.float32), np.array([], dtype=np.int32))


CASES = {
    "Multiply it by a measure": lambda s: {"objective": s.y**2},
    "must be a scalar form": lambda s: {"objective": s.y * s.v * s.dx},
    "must be a scalar UFL form": lambda s: {"objective": 1.0},
    "neither the state nor": lambda s: {"objective": s.x[0] * s.dx},
    "trial function": lambda s: {"equation": (ufl.TrialFunction(s.V) - s.u) * s.v * s.dx},
    "test function must come from": lambda s: {
        "equation": (s.y - s.u) * ufl.TestFunction(other_space(s)) * s.dx
    },
    "no test function": lambda s: {"equation": s.y * s.v * s.dx - s.u * s.dx},
    "one residual form": lambda s: {"equation": s.y * s.v * s.dx == s.u * s.v * s.dx},
    "not linear in its test function": lambda s: {"equation": (s.y * s.v - s.u) * s.dx},
    "an Interpolate": lambda s: {"objective": ufl.Interpolate(s.y**2, s.V) * s.dx},
    "an ExternalOperator": lambda s: {
        "equation": ufl.ExternalOperator(s.y, function_space=s.V) * s.v * s.dx
    },
    "a Cofunction": lambda s: {"equation": s.y * s.v * s.dx + ufl.Cofunction(s.V.dual())},
    "a complex number": lambda s: {"equation": (1j * s.y - s.u) * s.v * s.dx},
    "Constant that holds float32.*np.float64": lambda s: {
        "objective": fem.Constant(s.mesh, np.float32(2)) * s.y**2 * s.dx
    },
    "Dirichlet value holds float32": lambda s: {"bcs": [single_precision_condition()]},
    "does not appear in the equation": lambda s: {"equation": s.u * s.v * s.dx},
    "appears nowhere": lambda s: {"control": fem.Function(s.V)},
    "must be a fem.Function": lambda s: {"state": s.v},
    "given twice": lambda s: {"control": s.y},
    "must be real": lambda s: {"control": fem.Function(s.V, dtype=np.complex128)},
    "lower bound 2 is above the upper bound 1": lambda s: {"bounds": (2, 1)},
    "above the upper bound 0.9": lambda s: {"bounds": (s.x[0], 0.9)},
    "hold NaN": lambda s: {"bounds": (nan_on_one_rank(s), None)},
    "must be a pair": lambda s: {"bounds": 5},
    "must be a number": lambda s: {"bounds": ("low", 5)},
    "'target', which holds NaN": lambda s: {"objective": (s.y - nan_on_one_rank(s)) ** 2 * s.dx},
    "Constant, which holds NaN": lambda s: {"objective": s.constant(np.inf) * s.y * s.dx},
    "Dirichlet value is not finite": lambda s: {"bcs": s.walls(np.nan)},
    "not the state's": lambda s: {
        "bcs": [fem.dirichletbc(0.0, np.array([], dtype=np.int32), other_space(s))]
    },
}


def build(s, **changes):
    model = {"objective": (s.y**2 + s.u**2) * s.dx, "equation": (s.laplace - s.u * s.v) * s.dx}
    return s.problem(**model | changes)


@pytest.mark.parametrize("cause", CASES)
def test_a_wrong_model_is_refused(cause):
    s = Square(4)
    with pytest.raises(pc.ModelError, match=cause):
        build(s, **CASES[cause](s))


def test_a_control_that_only_a_condition_reads_is_named(recwarn):
    s = Square(4)
    c = s.constant([1, 0.5])
    source = ufl.conditional(c[0] * s.y < c[1], c[0], 0)
    build(s, control=c, equation=(s.laplace - source * s.v) * s.dx)
    named = [each for each in recwarn if "entry [1] only through a condition" in str(each.message)]
    assert len(named) == (WORLD.rank == 0)


def test_complex_petsc_is_refused(monkeypatch):
    s = Square(4)
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(pc.ModelError, match="complex128"):
        build(s)


def test_nan_that_enters_later_is_refused_by_solve():
    s = Square(4)
    problem = build(s)
    s.u.x.array[:] = np.nan
    with pytest.raises(pc.ModelError, match="The start reads the Function 'u'"):
        pc.solve(problem)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (None, "C compiler.*was not found.*apt install gcc"),
        ("exit 1", "does not work"),
        ("echo 'fatal error: Python.h: No such file or directory' >&2; exit 1", "python3.*-dev"),
    ],
)
def test_a_missing_tool_is_named(monkeypatch, tmp_path, script, cause):
    compiler = tmp_path / "cc"
    if script:
        compiler.write_text(f"#!/bin/sh\n{script}\n")
        compiler.chmod(0o700)
    s = Square(2)
    monkeypatch.setenv("CC", str(compiler))
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    with pytest.raises(pc.ModelError, match=cause):
        build(s)
