"""The dominant eigenpairs of  H v = (1 + lambda) R v,  by Lanczos' method in R's inner product.

Each step takes one product with H, which is the cost that counts. SLEPc's solvers restart, and
keep converged pairs only. Here the whole Krylov space is kept, and all of it is used.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..solvers.protocol import Breakdown, LinearMap
from ..solvers.space import EPSILON, Space, Vector, reduced

SMALL_STEPS = 4  # in a row with small coefficients: what is left of the operator is then small
EXHAUSTIVE_UP_TO = 50  # unknowns, for which nothing is left out


@dataclass(frozen=True)
class LowRank:
    values: Vector
    """In falling order."""
    vectors: Vector
    """A row for each value. They are orthonormal in R."""
    duals: Vector
    """R times each."""
    is_complete: bool
    """Whether all that is left out lies below the cutoff."""


def dominant_eigenpairs(
    space: Space, hessian: LinearMap, inverse: LinearMap, size: int, cutoff: float, most: int
) -> LowRank:
    """`space` has about R's diagonal as weights, and zero outside the `size` free entries.

    One Krylov space holds one vector for a multiple eigenvalue. So the search ends only when a
    new one, from a random vector, finds nothing above the cutoff.
    """
    basis = _Basis(space, inverse)
    columns: list[Vector] = []
    residual, small, is_fresh, off_diagonal = None, 0, True, 0.0
    while len(columns) < min(size, most):
        if residual is None:
            residual, small, is_fresh = np.sqrt(space.weights) * space.random(len(columns)), 0, True
        length = basis.extend(residual)
        off_diagonal = 0.0 if is_fresh and not small else length
        residual = hessian(basis.vectors[-1]) - basis.duals[-1]
        columns.append(reduced(space.comm, basis.vectors @ residual))
        if abs(columns[-1][-1]) + 2 * off_diagonal < cutoff:
            small += 1
        else:
            small, is_fresh = 0, False
        if small >= SMALL_STEPS and is_fresh and size > EXHAUSTIVE_UP_TO:
            break
        if small >= SMALL_STEPS:
            residual = None
    projected = np.zeros((len(columns), len(columns)))
    for index, column in enumerate(columns):
        projected[index, : index + 1] = column
    values, rotation = space.comm.bcast(np.linalg.eigh(projected))
    vectors, duals = (rotation.T[::-1] @ each for each in (basis.vectors, basis.duals))
    return LowRank(values[::-1], vectors, duals, len(columns) < most or size <= most)


class _Basis:
    """Vectors that are orthonormal in R, and R times each."""

    def __init__(self, space: Space, inverse: LinearMap) -> None:
        self._space, self._inverse = space, inverse
        self._rows = np.empty((2, 16, space.local_size))
        self.vectors, self.duals = self._rows[:, :0]

    def extend(self, dual: Vector) -> float:
        """Add what is new in R^-1 dual, and return its length. If nothing is, add any vector."""
        space, count = self._space, len(self.vectors)
        new = self._orthogonal(dual * (space.weights > 0))
        is_new = space.dot(new, new) > EPSILON**2 * space.dot(dual, dual)
        if not is_new:
            new = self._orthogonal(np.sqrt(space.weights) * space.random(count))
        vector = self._inverse(new)
        if not (square := space.dot(vector, new)) > 0:
            raise Breakdown("the regularisation is not positive definite")
        if count == self._rows.shape[1]:
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)], axis=1)
        self._rows[:, count] = np.array([vector, new]) / math.sqrt(square)
        self.vectors, self.duals = self._rows[:, : count + 1]
        return math.sqrt(square) * is_new

    def _orthogonal(self, dual: Vector) -> Vector:
        for _ in range(2):  # once leaves round-off of the size of what was removed
            dual = dual - reduced(self._space.comm, self.vectors @ dual) @ self.duals
        return dual
