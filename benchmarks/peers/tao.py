"""A hand-written reduced Newton method in TAO's bnls.

The control is scaled by the lumped mass, and the objective is pre-assembled. Each point takes one
Cholesky factorisation, which also serves the next state solve. With a last argument `gamg`, it is
CG with one GAMG hierarchy throughout, and loose solves inside the Hessian.
"""

import sys

import numpy as np
import ufl
from common import CHOLESKY, Semilinear, main
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_reuse_preconditioner": True}
OPTIONS = GAMG if sys.argv[-1] == "gamg" else CHOLESKY


class Reduced:
    def __init__(self, model):
        self.model, self.adjoint = model, fem.Function(model.V)
        y, v, w, dx = model.y, model.v, model.w, model.dx
        self.residual, self.jacobian = fem.form(model.F), fem.form(ufl.derivative(model.F, y))
        self.bend = fem.form(ufl.exp(y) * self.adjoint * v * w * dx)
        self.mass = fem.assemble_matrix(fem.form(model.mass)).to_scipy()
        self.load = fem.assemble_vector(fem.form(model.target * v * dx)).array
        self.offset = fem.assemble_scalar(fem.form(model.target**2 / 2 * dx))
        self.scale = (model.gamma * self.mass @ np.ones(len(self.load))) ** -0.5
        self.matrix, self.curvature = (
            petsc.create_matrix(self.jacobian),
            fem.create_matrix(self.bend),
        )
        self.ksp = PETSc.KSP().create()
        self.ksp.setOptionsPrefix("state_")
        for key, value in OPTIONS.items():
            PETSc.Options("state_")[key] = value
        self.ksp.setFromOptions()
        self.vectors = self.matrix.createVecs()
        self.factorize()

    def factorize(self):
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.jacobian, bcs=self.model.bcs)
        self.matrix.assemble()
        self.ksp.setOperators(self.matrix)

    def solve(self, rhs, rtol):
        self.ksp.setTolerances(rtol=rtol)
        b, x = self.vectors
        b.array[:] = rhs
        b.array[self.model.walls] = 0.0
        self.ksp.solve(b, x)
        return x.array.copy()

    def objective(self, tao, x, gradient):
        model, y = self.model, self.model.y.x.array
        u = model.u.x.array[:] = self.scale * x.array_r
        before = y.copy()
        for _ in range(50):
            y -= (step := self.solve(fem.assemble_vector(self.residual).array, 1e-3))
            if np.abs(step).max() <= 1e-7 * np.abs(y).max():  # what is left is far smaller
                break
        if np.abs(y - before).max() > 1e-7 * np.abs(y).max():
            self.factorize()
        misfit = self.mass @ y - self.load
        p = self.adjoint.x.array[:] = -self.solve(misfit, 1e-6)
        gradient.array[:] = self.scale * (self.mass @ (model.gamma * u - p))
        return y @ (misfit - self.load) / 2 + self.offset + model.gamma * u @ self.mass @ u / 2

    def hessian(self, *_):
        self.curvature.data[:] = 0.0
        fem.assemble_matrix(self.curvature, self.bend)
        self.second = self.mass + self.curvature.to_scipy()

    def mult(self, _, x, out):
        step = self.scale * x.array_r
        adjoint = self.solve(self.second @ self.solve(self.mass @ step, 1e-3), 1e-3)
        out.array[:] = self.scale * (self.mass @ (self.model.gamma * step + adjoint))


def solve(case, n, race):
    model = Semilinear(n)
    race.start()
    reduced = Reduced(model)
    x, gradient, lower, upper = (reduced.matrix.createVecRight() for _ in range(4))
    lower.array[:], upper.array[:] = model.lower / reduced.scale, model.upper / reduced.scale
    hessian = PETSc.Mat().createPython(reduced.matrix.getSizes(), reduced)
    hessian.setUp()
    tao = PETSc.TAO().create()
    tao.setType("bnls")
    for key, value in {"tao_bnk_pc_type": "none", "tao_bnk_ksp_rtol": 1e-2}.items():
        PETSc.Options()[key] = value
    tao.setObjectiveGradient(reduced.objective, gradient)
    tao.setHessian(reduced.hessian, hessian)
    tao.setVariableBounds(lower, upper)
    tao.setFromOptions()
    tao.setConvergenceTest(
        lambda tao: tao.setConvergedReason(8 * race.is_over(tao.getSolutionStatus()[1]))
    )
    tao.solve(x)


main(solve)
