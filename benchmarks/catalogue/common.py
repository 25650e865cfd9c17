"""Meshes, spaces, conditions and synthetic data, as the models share them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import pdecontrol as pc


def interval(n, length):
    return mesh.create_interval(MPI.COMM_WORLD, n, [0, length])


def rectangle(cells, size=(1, 1), origin=(0, 0), **options):
    return mesh.create_rectangle(MPI.COMM_WORLD, [origin, np.add(origin, size)], cells, **options)


def lagrange(domain, degree=1, shape=None):
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def cellwise(domain, shape=None):
    return fem.functionspace(domain, ("DG", 0, shape))


def taylor_hood(domain):
    """The mixed space, and that of its velocities."""
    cell = domain.basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    return W, W.sub(0).collapse()[0]


def function(V, value=0.0):
    """From a number, or from a callable of x."""
    f = fem.Function(V)
    if callable(value):
        f.interpolate(value)
    else:
        f.x.array[:] = value
    return f


def functions(V, count):
    return [fem.Function(V) for _ in range(count)]


def constants(domain, *values):
    return [fem.Constant(domain, np.array(value, dtype=float)) for value in values]


def everywhere(x):
    return np.full(x.shape[1], True)


def at(axis, *positions):
    """The marker of the planes where a coordinate has one of these values."""
    return lambda x: np.any([np.isclose(x[axis], p, atol=1e-12) for p in positions], axis=0)


def facets(domain, where):
    return np.sort(mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where))


def boundary(domain, *parts, **options):
    """The measure ds, with the tags 1, 2, ... on these parts."""
    found = [facets(domain, where) for where in parts]
    tags = np.repeat(np.arange(1, len(parts) + 1, dtype=np.int32), list(map(len, found)))
    indices, first = np.unique(np.concatenate(found), return_index=True)
    marks = mesh.meshtags(domain, domain.topology.dim - 1, indices, tags[first])
    return ufl.ds(domain, subdomain_data=marks, **options)


def fixed(value, where=everywhere, subspace=None):
    """The Dirichlet condition with the values of a Function, in its space or in a subspace."""
    V = value.function_space
    spaces = V if subspace is None else (subspace, V)
    dofs = fem.locate_dofs_topological(spaces, V.mesh.topology.dim - 1, facets(V.mesh, where))
    return fem.dirichletbc(value, dofs, subspace)


def integral(form):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def measured(problem, truth, noise=0.0):
    """The state's values for the true control, with noise as a share of the largest.

    The problem keeps its start.
    """
    state, control = problem.state, problem.control
    start = state.x.array.copy(), control.x.array.copy()
    control.interpolate(truth)
    problem.solve_state()
    data = state.copy()
    deviation = noise * MPI.COMM_WORLD.allreduce(abs(data.x.array).max(), MPI.MAX)
    random = np.random.default_rng(1 + MPI.COMM_WORLD.rank)
    data.x.array[:] += deviation * random.standard_normal(data.x.array.size)
    data.x.scatter_forward()
    state.x.array[:], control.x.array[:] = start
    return data.x.array


def evolution(end, steps, **model):
    return pc.TransientProblem(times=np.linspace(0, end, steps + 1), **model)
