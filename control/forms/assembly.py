"""Assembly of a single form, for values that are needed once."""

from functools import partial

from mpi4py import MPI

import ufl
from dolfinx import fem, la

from ..solvers.space import Vector
from .jit import compile_with_options


def compile_form(comm: MPI.Comm, form: ufl.Form) -> fem.Form:
    return compile_with_options(comm, partial(fem.form, form))


def global_value(form: fem.Form) -> float:
    return float(form.mesh.comm.allreduce(fem.assemble_scalar(form)))


def owned_vector(form: fem.Form) -> Vector:
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()
