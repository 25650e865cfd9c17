"""A centred Gaussian whose precision R is the Schur complement of a sparse matrix.

With K = [[Q, B^T], [B, -M]], R = Q + B^T M^-1 B. A regularisation is Q alone, and a Matern prior B
and M alone. Factorising K gives solves, variances and samples, also where some entries
are held.
"""

import ctypes

import numpy as np
from petsc4py import PETSc

from ..linear import mumps
from ..linear.matrices import Resources
from ..linear.options import PREFIX, installed
from ..solvers.protocol import Breakdown
from ..solvers.space import Mask, Space, Vector
from .square_root import times_root


class SparseGaussian:
    """Its PETSc objects outlive the call that made them, and petsc4py frees them after it."""

    def __init__(self, matrix: PETSc.Mat, noise: PETSc.Mat, scale: Vector, held: Mask) -> None:
        """`noise` is diag(Q, M). Each rank's rows begin with its entries of the unknown, which
        the matrices see divided by `scale`.
        """
        self._scale, self._matrix, self._noise = scale * ~held, matrix, noise
        rows = matrix.getOwnershipRange()[0] + np.flatnonzero(held)
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        self._held = np.flatnonzero(held)
        self._solution, self._rhs = matrix.createVecs()
        self._factor = _factorized(matrix)
        self._deviations = np.sqrt(noise.getDiagonal(self._rhs).array)
        self._rhs.array_w[:] = 1 / np.where(self._deviations > 0, self._deviations, 1.0)
        noise.diagonalScale(self._rhs, self._rhs)
        self._rhs.array_w[:] = 1.0
        noise.setDiagonal(self._rhs)

    def solve(self, rhs: Vector) -> Vector:
        """The covariance times a vector."""
        self._rhs.zeroEntries()
        self._rhs.array[: rhs.size] = self._scale * rhs
        return self._solved()

    def sample(self, generator: np.random.Generator) -> Vector:
        """If the right-hand side has the covariance diag(Q, M), the solution has R^-1."""
        space = Space(self._noise.comm.tompi4py(), np.ones_like(self._deviations))
        white = generator.standard_normal(space.local_size)
        self._rhs.array_w[:] = self._deviations * times_root(space, self._correlated, white)
        self._rhs.array[self._held] = 0.0
        return self._solved()

    def variance(self) -> Vector:
        """The exact diagonal of R^-1. MUMPS takes the list of wanted entries on rank 0 only."""
        comm, total = self._matrix.comm.tompi4py(), self._matrix.getSize()[0]
        wanted = comm.gather(self._matrix.getOwnershipRange()[0] + np.arange(self._scale.size))
        columns = np.concatenate(wanted or [[]]).astype(PETSc.IntType)
        count = total if comm.rank == 0 else 0
        pointers = np.searchsorted(columns, np.arange(count + 1)).astype(PETSc.IntType)
        entries = PETSc.Mat().createAIJ(
            ((count, total), (count, total)),
            csr=(pointers, columns, np.ones(len(columns))),
            comm=comm,
        )
        # petsc4py does not wrap this function.
        fill = ctypes.CDLL(PETSc.__file__).MatMumpsGetInverseTranspose
        with Resources() as scratch:
            # PETSc leaves MUMPS unfit for ordinary solves afterwards, so this takes its own.
            factor = scratch.own(_factorized(self._matrix)).getFactorMatrix()
            handles = factor.handle, scratch.own(entries).handle
            if code := fill(*map(ctypes.c_void_p, handles)):
                raise PETSc.Error(code)
            values = entries.getValuesCSR()[2]
        pieces = wanted and np.split(values, np.cumsum([len(each) for each in wanted])[:-1])
        return self._scale**2 * comm.scatter(pieces)

    def _correlated(self, white: Vector) -> Vector:
        self._solution.array_w[:] = white
        self._noise.mult(self._solution, self._rhs)
        return self._rhs.array.copy()

    def _solved(self) -> Vector:
        self._factor.apply(self._rhs, self._solution)
        return self._scale * self._solution.array_r[: self._scale.size]


def _factorized(matrix: PETSc.Mat) -> PETSc.PC:
    room: int | None = mumps.INDEFINITE_ROOM
    while room:
        factor = PETSc.PC().create(matrix.comm)
        factor.setOptionsPrefix(PREFIX)
        factor.setOperators(matrix)
        factor.setType("cholesky")
        factor.setFactorSolverType("mumps")
        with installed({f"mat_mumps_icntl_{mumps.ROOM}": str(room)}):
            factor.setUp()
        if not factor.getFailedReason():
            return factor
        room = mumps.room_for_retry(factor)
    raise Breakdown("the prior or the regularisation is singular")
