"""Conjugate gradients for several right-hand sides, which keep their search directions.

Erhel and Guyomarc'h, "An augmented conjugate gradient method for solving consecutive symmetric
positive definite linear systems". The few modes that a preconditioner misses are then found once.
"""

import math
from collections.abc import Callable

import numpy as np

from ...solvers.lanczos import basis_size
from ...solvers.protocol import LinearMap
from ...solvers.space import Space, Vector, reduced, with_room
from .matrix import NotConverged

MOST_ITERATIONS = 200  # in one solve
MOST_DIRECTIONS = 40  # Further ones save less time than it takes to project them out.


class ConjugateGradients:
    def __init__(
        self,
        space: Space,
        operator: LinearMap,
        inverse: LinearMap,
        on_iteration: Callable[[], None],
    ) -> None:
        self._space, self._operator, self._inverse = space, operator, inverse
        self._on_iteration = on_iteration
        self._capacity, self._count = basis_size(space, MOST_DIRECTIONS), 0
        self._directions, self._products = np.empty((2, 0, space.local_size))
        """The first are orthonormal in the operator's product, and the second their images."""

    def solve(self, rhs: Vector, rtol: float) -> Vector:
        """To that error in energy, as the preconditioner estimates it."""
        # The last place is for the recurrence. An old direction there would spoil it for good.
        count = self._count = min(self._count, self._capacity - 1)
        space = self._space
        coordinates = reduced(space.comm, self._directions[:count] @ rhs)
        x, energy = coordinates @ self._directions[:count], coordinates @ coordinates
        residual = rhs - coordinates @ self._products[:count]
        for _ in range(MOST_ITERATIONS):
            step = self._inverse(residual)
            if not (error := space.dot(step, residual)) >= 0:
                break
            if error <= rtol**2 * energy:
                return x
            self._on_iteration()
            direction = self._conjugate(step)
            # These are equal, unless round-off has left a residual along the old directions.
            if not space.dot(direction, residual) > error / 2:
                direction, self._count = step, 0
            direction, product = self._keep(direction)
            length = space.dot(direction, residual)
            x += length * direction
            residual -= length * product
            energy += length**2
        raise NotConverged

    def _conjugate(self, step: Vector) -> Vector:
        overlap = reduced(self._space.comm, self._products[: self._count] @ step)
        return step - overlap @ self._directions[: self._count]

    def _keep(self, direction: Vector) -> tuple[Vector, Vector]:
        """Normalised, and with its image. Once there is no room, it takes the place of the last."""
        product = self._operator(direction)
        if not 0 < (square := self._space.dot(direction, product)) < math.inf:
            raise NotConverged
        count = self._count = min(self._count + 1, self._capacity)
        self._directions = with_room(self._directions, count, self._capacity)
        self._products = with_room(self._products, count, self._capacity)
        for rows, new in ((self._directions, direction), (self._products, product)):
            np.divide(new, math.sqrt(square), out=rows[count - 1])
        return self._directions[count - 1], self._products[count - 1]
