"""GMRES for operators that are Python functions."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ...solvers.protocol import LinearMap
from ...solvers.space import Vector, reduced
from .matrix import NotConverged

MOST_ITERATIONS = 40  # Beyond them, the next solver is the quicker.
# Little of a residual lies along the least singular vector. Five times this still served for a
# discontinuous control under Neumann conditions, the hardest case seen; fifteen times did not.
LENIENCY = 50.0
LEAST_SINGULAR_VALUE = 0.2  # of a preconditioned operator, until a smaller one is seen


class Gmres:
    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._least = LEAST_SINGULAR_VALUE

    def solve(
        self,
        operator: LinearMap,
        inverse: LinearMap,
        weigh: LinearMap,
        rhs: Vector,
        rtol: float,
        on_iteration: Callable[[], None],
    ) -> Vector:
        """With `inverse` on the left, the error is the residual over a singular value.

        It is held against the solution in the norm of `weigh`, not as in PETSc against the first
        residual, which may be far larger. The last residual is added to the solution, which spares
        an iteration.
        """
        comm, limit, new = self._comm, MOST_ITERATIONS, inverse(rhs)
        basis, hessenberg = np.empty((limit + 1, len(new))), np.zeros((limit + 1, limit))
        if not (size := self._norm(new, weigh)):
            return new
        basis[0] = new / size
        for k in range(1, limit + 1):
            on_iteration()
            new, matrix = inverse(operator(basis[k - 1])), hessenberg[: k + 1, :k]
            matrix[:k, -1] = reduced(comm, basis[:k] @ weigh(new))
            new -= matrix[:k, -1] @ basis[:k]
            matrix[k, -1] = self._norm(new, weigh)
            if not np.isfinite(matrix).all():
                break
            basis[k], start = new / (matrix[k, -1] or 1.0), size * np.eye(1, k + 1)[0]
            solution, _, _, singular = np.linalg.lstsq(matrix, start)
            self._least = min(self._least, singular[-1])
            residual = start - matrix @ solution
            if np.linalg.norm(residual) <= LENIENCY * rtol * self._least * np.linalg.norm(solution):
                return (np.append(solution, 0.0) + residual) @ basis[: k + 1]
        raise NotConverged

    def _norm(self, vector: Vector, weigh: LinearMap) -> float:
        if not (square := float(reduced(self._comm, vector @ weigh(vector)))) >= 0:
            raise NotConverged
        return math.sqrt(square)
