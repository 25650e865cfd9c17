"""Ipopt with exact Hessians, from casadi's library, whose MUMPS has METIS."""

import ctypes
import importlib.util
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int, c_void_p
from pathlib import Path

import numpy as np
import ufl
from common import Semilinear, main
from dolfinx import fem
from numpy.ctypeslib import as_array
from scipy import sparse

folder = Path(importlib.util.find_spec("casadi").origin).parent
library = ctypes.CDLL(str(folder / "libipopt.so"), mode=ctypes.RTLD_LOCAL | 8)  # 8: own MUMPS first
Numbers, Indices = POINTER(c_double), POINTER(c_int)
POINT, TRIPLETS = (c_int, Numbers, c_bool), (c_int, Indices, Indices, Numbers, c_void_p)
SIGNATURES = {
    "objective": (*POINT, Numbers, c_void_p),
    "constraints": (*POINT, c_int, Numbers, c_void_p),
    "gradient": (*POINT, Numbers, c_void_p),
    "jacobian": (*POINT, c_int, *TRIPLETS),
    "hessian": (*POINT, c_double, c_int, Numbers, c_bool, *TRIPLETS),
    "iteration": (c_int, c_int, *[c_double] * 8, c_int, c_void_p),
}


class Callbacks:
    """The unknowns are the state off the walls, and the control."""

    def __init__(self, model, race):
        self.model, self.race, self.adjoint = model, race, fem.Function(model.V)
        y, v, w, dx = model.y, model.v, model.w, model.dx
        self.residual, self.by_state = fem.form(model.F), fem.form(ufl.derivative(model.F, y))
        self.bend = fem.form(ufl.exp(y) * self.adjoint * v * w * dx)
        self.mass = fem.assemble_matrix(fem.form(model.mass)).to_scipy()
        self.load = fem.assemble_vector(fem.form(model.target * v * dx)).array
        self.offset = fem.assemble_scalar(fem.form(model.target**2 / 2 * dx))
        self.free = free = np.setdiff1d(np.arange(len(self.load)), model.walls)
        self.rows, self.size = len(free), len(free) + len(self.load)
        # Matrices of positions, which say where each triplet finds its value.
        place, count = self.mass.copy(), self.mass.nnz
        place.data, later = np.arange(1.0, count + 1), place.copy()
        later.data = place.data + count
        self.first = sparse.hstack([place[free][:, free], later[free]]).tocoo()
        self.second = sparse.tril(sparse.block_diag([place[free][:, free], later])).tocoo()

    def load_point(self, x):
        x, y, u = as_array(x, (self.size,)), self.model.y.x.array, self.model.u.x.array
        y[self.free], u[:] = x[: self.rows], x[self.rows :]
        return y, u

    def objective(self, n, x, new, out, data):
        y, u = self.load_point(x)
        cost = self.model.gamma * u @ self.mass @ u
        out[0] = (y @ self.mass @ y + cost) / 2 - y @ self.load + self.offset
        return True

    def gradient(self, n, x, new, out, data):
        y, u = self.load_point(x)
        parts = (self.mass @ y - self.load)[self.free], self.model.gamma * self.mass @ u
        as_array(out, (n,))[:] = np.concatenate(parts)
        return True

    def constraints(self, n, x, new, m, out, data):
        self.load_point(x)
        as_array(out, (m,))[:] = fem.assemble_vector(self.residual).array[self.free]
        return True

    def jacobian(self, n, x, new, m, count, rows, columns, out, data):
        def values():
            self.load_point(x)
            return fem.assemble_matrix(self.by_state).data, -self.mass.data

        return fill(self.first, rows, columns, out, values)

    def hessian(self, n, x, new, factor, m, multiplier, newer, count, rows, columns, out, data):
        def values():
            self.load_point(x)
            self.adjoint.x.array[self.free] = as_array(multiplier, (m,))
            mass = factor * self.mass.data
            return mass + fem.assemble_matrix(self.bend).data, self.model.gamma * mass

        return fill(self.second, rows, columns, out, values)

    def iteration(self, mode, count, objective, *rest):
        return not self.race.is_over(objective)


def fill(places, rows, columns, out, values):
    shape = (places.nnz,)
    if out:
        as_array(out, shape)[:] = np.concatenate(values())[places.data.astype(int) - 1]
    else:
        as_array(rows, shape)[:], as_array(columns, shape)[:] = places.row, places.col
    return True


def solve(case, n, race):
    model = Semilinear(n)
    race.start()
    own = Callbacks(model, race)
    *functions, iteration = (
        ctypes.CFUNCTYPE(c_bool, *types)(getattr(own, name)) for name, types in SIGNATURES.items()
    )
    is_state = np.arange(own.size) < own.rows
    lower = np.where(is_state, -1e20, model.lower)
    upper = np.where(is_state, 0.02 if case == "state-bound" else 1e20, model.upper)
    lower, upper, zeros, x = (
        array.ctypes.data_as(Numbers) for array in (lower, upper, np.zeros(own.rows), 0 * lower)
    )
    library.CreateIpoptProblem.restype = c_void_p
    sizes = own.first.nnz, own.second.nnz, 0
    problem = c_void_p(
        library.CreateIpoptProblem(
            own.size, lower, upper, own.rows, zeros, zeros, *sizes, *functions
        )
    )
    library.SetIntermediateCallback(problem, iteration)
    library.AddIpoptIntOption(problem, b"print_level", 0)
    library.AddIpoptIntOption(problem, b"mumps_pivot_order", 5)
    for key, text in {"sb": "yes", "mu_strategy": "adaptive"}.items():
        library.AddIpoptStrOption(problem, c_char_p(key.encode()), c_char_p(text.encode()))
    numbers = {"obj_scaling_factor": n**2 / model.gamma, "tol": 1e-13, "bound_relax_factor": 0}
    for key, number in numbers.items():
        library.AddIpoptNumOption(problem, key.encode(), c_double(number))
    library.IpoptSolve(problem, x, None, None, None, None, None, None)


main(solve)
