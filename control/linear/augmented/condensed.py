"""The augmented matrix with a diagonal G, from which the variables are eliminated.

What is left, A G^-1 A^T + S, has one unknown at a node where the whole matrix has state, control
and multiplier. A lumped mass matrix in G costs a few more Krylov iterations.
"""

from collections import Counter

import numpy as np
from petsc4py import PETSc

from ...solvers.protocol import AugmentedSolver, SingularJacobian
from ...solvers.space import Space, Vector, first_index
from ..matrices import Matrix, Resources, through
from .blocks import KktBlocks
from .ldl import Ldl

WORST_CONDITION = 1e12  # it is the square of A's
LONGEST_COLUMNS = 60  # of A, on average by entry. A scalar control would fill the whole product.
MOST_SOLVES = 100  # with one factorisation. More show that G is far from the Hessian.


class CondensedMatrix:
    def __init__(self, kkt: KktBlocks, resources: Resources, counts: Counter[str]) -> None:
        self._kkt, self._resources, self._counts = kkt, resources, counts
        comm, (rows, variables) = kkt.comm, kkt.shape
        places, self._kept = kkt.jacobian_places(
            first_index(comm, rows), first_index(comm, variables)
        )
        mat = PETSc.Mat().createAIJ(((rows, None), (variables, None)), comm=comm)
        mat.setPreallocationCOO(*places.astype(PETSc.IntType))
        self._jacobian = Matrix(mat, resources)  # times G^-1/2, and with rows of size 1
        self._square: PETSc.Mat = None
        self._ldl: Ldl | None = None
        self._rows = Space(comm, np.ones(rows))
        self._probe = self._rows.random()
        self._vectors = [resources.own(mat.createVecLeft()) for _ in range(2)]
        self._solves = 0
        mat.setValuesCOO(np.ones(places.shape[1]))
        lengths = self._jacobian.times(np.ones(rows), transpose=True)
        self._is_sparse = self._rows.dot(lengths, lengths - LONGEST_COLUMNS) <= 0

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver | None:
        """None, if the whole matrix must take over."""
        lumped = self._kkt.lumped_hessian() if curved else 0.0
        if lumped is None or not self._is_sparse or self._solves > MOST_SOLVES:
            return None
        right = (diagonal + lumped) ** -0.5
        try:
            left = self._load(right, softness)
        except SingularJacobian:
            return None
        # Inverse iteration finds the least eigenvalue; the largest is of order 1.
        load, response = self._probe, self._solve(self._probe)
        if not self._rows.norm(response) ** 2 < WORST_CONDITION * self._rows.dot(load, response):
            return None
        self._solves = 0

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            step, rhs = right * a, -left * b
            self._jacobian.add_product(step, rhs)
            multiplier = self._solve(rhs)
            self._transposed.add_product(-multiplier, step)
            return right * step, left * multiplier

        return solve

    def _load(self, right: Vector, softness: Vector) -> Vector:
        """Factorise, and return the scaling of the rows."""
        mat, (columns, rows) = self._jacobian.mat, self._jacobian.vectors
        mat.setValuesCOO(self._kept * self._kkt.jacobian_values())
        columns.array_w[:] = right
        mat.diagonalScale(R=columns)
        sizes = self._jacobian.absolute_row_sums()
        if self._rows.any(sizes == 0):
            raise SingularJacobian("an equation depends on no free variable")
        rows.array_w[:] = left = (sizes**2 + softness) ** -0.5
        mat.diagonalScale(L=rows)
        if self._ldl is None:
            self._transposed = self._jacobian.transposed()
            self._square = self._resources.own(mat.matMult(self._transposed.mat))
            self._ldl = Ldl(self._square, self._kkt.dimension, self._resources, is_definite=True)
        else:
            mat.matMult(mat.transpose(self._transposed.mat), result=self._square)
        rows.array_w[:] = softness * left**2
        self._square.setDiagonal(rows, PETSc.InsertMode.ADD_VALUES)
        self._counts["factorizations"] += 1
        self._ldl.renew()
        return left

    def _solve(self, rhs: Vector) -> Vector:
        assert self._ldl is not None
        self._solves += 1
        return through(self._ldl.solve, rhs, self._vectors)
