"""Lanczos' process for a Hessian along the linearised constraints, in a preconditioner's norm."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .protocol import LinearMap
from .space import Space, Vector, reduced, with_room
from .tridiagonal import Tridiagonal

MOST_BYTES = 1e9  # per rank, for the Lanczos vectors
LOST = 1e-13  # a projection that leaves less of a vector leaves only round-off
FEWEST_VECTORS = 10  # however large they are

type Projection = Callable[[Vector], tuple[Vector, Vector]]
"""From a gradient: the preconditioned step along the constraints, and the gradient less the
constraints' share. Going on with the latter keeps round-off small (Gould, Hribar and Nocedal).
"""


@dataclass(frozen=True)
class KrylovSpace:
    """An orthonormal basis, and the tridiagonal matrix that the Hessian is in it."""

    basis: Vector
    matrix: Tridiagonal
    first_norm: float
    """Of the vector that it started from."""
    next_norm: float
    """Of what the last product leaves outside the space. Zero if that is round-off."""
    next_step: Vector
    """That rest itself, preconditioned."""

    @cached_property
    def lowest(self) -> tuple[float, Vector]:
        """The least Ritz value, and its vector's coordinates."""
        values, vectors = self.matrix.eigenpairs(only_lowest=True)
        return float(values[0]), vectors[:, 0]

    def lowest_step(self) -> tuple[Vector, float]:
        """That Ritz vector, and its value."""
        return self.lowest[1] @ self.basis, self.lowest[0]

    def extended(self, space: Space, hessian: LinearMap) -> "KrylovSpace":
        """One larger, without the projection that would tell what is left outside it."""
        step = self.next_step / self.next_norm
        matrix = Tridiagonal(
            np.append(self.matrix.diagonal, space.dot(step, hessian(step))),
            np.append(self.matrix.off_diagonal, self.next_norm),
        )
        return replace(self, basis=np.vstack([self.basis, step]), matrix=matrix)

    def inverse(self, space: Space, gradient: Vector) -> Vector:
        """Of the Hessian, within this space. It takes no solve."""
        values, vectors = self.matrix.eigenpairs()
        slopes = reduced(space.comm, self.basis @ gradient) @ vectors
        return vectors @ (slopes / values) @ self.basis

    def solve(self, shift: float) -> tuple[Vector, float]:
        """What conjugate gradients reach with the shifted Hessian, for the start's unit vector:
        the solution's coordinates, and the residual's norm.
        """
        coordinates = self.matrix.first_column_of_inverse(shift)
        return coordinates, self.next_norm * abs(coordinates[-1])


def basis_size(space: Space, wanted: int) -> int:
    return max(min(space.room_for_pairs(MOST_BYTES), wanted), FEWEST_VECTORS)


def krylov_spaces(
    space: Space, start: Vector, hessian: LinearMap, project: Projection, limit: int
) -> Iterator[KrylovSpace]:
    """Each is one larger than the last, and fully orthogonal. There is none for a zero start."""
    limit = basis_size(space, limit)
    primal, dual = np.empty((2, 0, space.local_size))
    diagonal, norms = np.zeros((2, limit))

    def projected(residual: Vector) -> tuple[Vector, Vector, float]:
        step, residual = project(residual)
        square = space.dot(step, residual)
        return step, residual, math.copysign(math.sqrt(abs(square)), square)

    step, residual, norm = projected(start)
    first_norm = norm
    for k in range(limit if norm > LOST * space.dual_norm(start) else 0):
        primal, dual = (with_room(rows, k + 1, limit) for rows in (primal, dual))
        primal[k], dual[k] = step / norm, residual / norm
        residual = hessian(primal[k])
        weighed = residual / space.weights
        diagonal[k], square = space.dots((primal[k], residual), (weighed, residual))
        for _ in range(2):  # one pass of classical Gram-Schmidt loses orthogonality
            residual = residual - reduced(space.comm, primal[: k + 1] @ residual) @ dual[: k + 1]
        step, residual, norm = projected(residual)
        if not math.isfinite(norm + diagonal[k]):
            return
        # A square that is plainly negative shows an inexact projection, not a complete space.
        is_broken, norm = norm < 0, abs(norm)
        # Round-off that is made a unit vector would not even keep to the constraints.
        is_lost = norm <= LOST * max(np.abs(diagonal).max(), math.sqrt(square))
        is_complete = is_lost or k + 1 >= space.size
        norms[k] = norm = 0.0 if is_complete else norm
        yield KrylovSpace(
            primal[: k + 1], Tridiagonal(diagonal[: k + 1], norms[:k]), first_norm, norm, step
        )
        if is_complete or is_broken:
            return
