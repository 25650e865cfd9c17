"""A prior's precision matrix,  R = S^-1 A M^-1 A S^-1,  where S holds the standard deviations.

A is the elliptic operator and M the mass matrix. For a Constant, both are the identity.
"""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ..discrete.splits import splits_of
from ..errors import refuse_if
from ..forms.jit import compile_with_options
from ..linear.block_matrix import BlockMatrix
from ..linear.context import SolverContext
from ..linear.matrices import Matrix, Resources
from ..linear.memory import Budget
from ..linear.pool import SolverPool
from ..solvers.protocol import LinearMap
from ..solvers.space import Space, Vector
from ..unknowns.field import Field
from ..unknowns.values import Interpolator, describe
from .prior import Prior, correlation_length, is_field, matern_coefficients

MASS_RTOL, OPERATOR_RTOL = 1e-13, 1e-8
NEGLIGIBLE = 0.1  # of the least eigenvalue: a smaller shift is not worth a new factorisation


class CompiledPrior:
    """Forms are compiled here, once. Values are read again by each solve."""

    def __init__(self, prior: Prior, mesh: Mesh) -> None:
        self.prior, self.field = prior, Field(prior.control, mesh)
        self._name = f"of the prior on {describe(prior.control)}"
        self._mean = Interpolator(self.field, f"The mean {self._name}")
        self._sigma = Interpolator(self.field, f"The sigma {self._name}")
        self.moments()
        self.dimension = self.field.space.mesh.topology.dim
        if is_field(prior):
            self._coefficients = fem.Constant(self.field.space.mesh, np.zeros(3))
            self._form = self._compiled_form()

    def moments(self) -> tuple[Vector, Vector]:
        mean, sigma = self._mean(self.prior.mean), self._sigma(self.prior.sigma)
        comm, is_usable = self.field.comm, np.isfinite(sigma) & (sigma > 0)
        refuse_if(comm, not np.isfinite(mean).all(), f"The mean {self._name} is not finite.")
        refuse_if(comm, not is_usable.all(), f"The sigma {self._name} must be positive and finite.")
        return mean, sigma

    def matrices(self, resources: Resources) -> tuple[Matrix, Matrix]:
        """A and M."""
        if not is_field(self.prior):
            sizes = (self.field.size, None)
            identity = PETSc.Mat().createAIJ((sizes, sizes), nnz=(1, 0), comm=self.field.comm)
            identity.assemble()
            identity.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            identity.shift(1.0)
            return (Matrix(identity, resources),) * 2
        of_operator = matern_coefficients(correlation_length(self.prior), self.dimension)
        return self._assembled(of_operator, resources), self._assembled((0, 1, 0), resources)

    def _compiled_form(self) -> fem.Form:
        space, (stiffness, mass, robin) = self.field.space, self._coefficients
        m, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = (stiffness * ufl.inner(ufl.grad(m), ufl.grad(v)) + mass * ufl.inner(m, v)) * ufl.dx
        form += robin * ufl.inner(m, v) * ufl.ds
        return compile_with_options(self.field.comm, partial(fem.form, form))

    def _assembled(self, coefficients: tuple[float, ...], resources: Resources) -> Matrix:
        self._coefficients.value = coefficients
        mat = petsc.assemble_matrix(self._form)
        mat.assemble()
        return Matrix(mat, resources)


class Precision:
    """One solve's matrices for one prior. They serve all steps of a control in time."""

    def __init__(
        self, compiled: CompiledPrior, steps: int, resources: Resources, budget: Budget
    ) -> None:
        field, self.prior = compiled.field, compiled.prior
        self.mean, self.sigma = compiled.moments()
        self.operator, self.mass = compiled.matrices(resources)
        self._space, self._is_field = Space(field.comm, self.mass.diagonal()), is_field(self.prior)
        context = SolverContext(resources, compiled.dimension, splits=splits_of([field]))
        of_mass, *self._squares = (
            BlockMatrix(field.comm, [field.size], [(0, 0, each)])
            for each in [self.mass, *[self.operator] * steps]
        )
        self._solve_mass = partial(SolverPool(context, [of_mass], budget).solve, 0)
        self._pool = SolverPool(context, list(self._squares), budget)
        self._shifts = [self._space.zeros()] * steps
        # A maps a constant to about its least eigenvalue times M.
        ones, dot = np.ones(field.size), self._space.dot
        total = dot(ones, _times(self.operator, ones))
        share = total**2 / (
            dot(ones, _times(self.mass, ones)) * self._space.sum(self._space.weights)
        )
        self.lumped = share * self._space.weights / self.sigma**2
        """A diagonal that stands for R on smooth fields."""

    def apply(self, step: Vector) -> Vector:
        if not self._is_field:
            return step / self.sigma**2
        white = self._solve_mass(_times(self.operator, step / self.sigma), MASS_RTOL)
        return _times(self.operator, white) / self.sigma

    def inverse(self, shift: Vector, step: int) -> LinearMap:
        """Of about R + shift: (A + D) M^-1 (A + D) matches both terms, if D is the root of
        shift times M (Pearson and Wathen's preconditioner).
        """
        if not self._is_field:
            return lambda rhs: rhs / (self.lumped + shift)
        root = (
            self.sigma * np.sqrt(shift * self._space.weights) * (shift > NEGLIGIBLE * self.lumped)
        )

        if not self._space.any(root > 0) and not self._space.any(self._shifts[0] > 0):
            step = 0  # without a shift, one factorisation serves all steps
        if self._space.any(root != self._shifts[step]):
            self._shifts[step] = root
            self._squares[step].set_shift(root)

        def solve(rhs: Vector) -> Vector:
            half = self._pool.solve(step, self.sigma * rhs, OPERATOR_RTOL)
            return self.sigma * self._pool.solve(step, _times(self.mass, half), OPERATOR_RTOL)

        return solve


def _times(matrix: Matrix, vector: Vector) -> Vector:
    product = np.zeros_like(vector)
    matrix.add_product(vector, product)
    return product
