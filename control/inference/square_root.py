"""The square root of a positive definite matrix, times a vector."""

from collections.abc import Iterator

import numpy as np

from ..solvers.protocol import LinearMap
from ..solvers.space import Space, Vector
from ..solvers.tridiagonal import Tridiagonal

RTOL = 1e-6


def times_root(space: Space, matrix: LinearMap, vector: Vector) -> Vector:
    """Lanczos' method. It stops where conjugate gradients would, since the root converges sooner
    than the inverse. A second pass makes the basis again, so none is stored.
    """
    diagonal, off_diagonal, pivot, residual = [], [0.0], 1.0, 1.0
    for _, entry, below in _lanczos(space, matrix, vector):
        diagonal.append(entry)
        pivot = entry - off_diagonal[-1] ** 2 / pivot
        residual *= below / abs(pivot)
        if not residual > RTOL:
            break
        off_diagonal.append(below)
    values, vectors = Tridiagonal(np.array(diagonal), np.array(off_diagonal[1:])).eigenpairs()
    shares = space.norm(vector) * vectors @ (np.sqrt(np.abs(values)) * vectors[0])
    steps = zip(shares, _lanczos(space, matrix, vector), strict=False)
    return sum((share * basis for share, (basis, _, _) in steps), space.zeros())


def _lanczos(
    space: Space, matrix: LinearMap, start: Vector
) -> Iterator[tuple[Vector, float, float]]:
    """Each basis vector, with its diagonal entry and the one below."""
    before, residual, below = space.zeros(), start, space.norm(start)
    while True:
        basis = residual / below
        residual = matrix(basis) - below * before
        entry = space.dot(basis, residual)
        residual -= entry * basis
        before, below = basis, space.norm(residual)
        yield basis, entry, below
