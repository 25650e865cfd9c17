"""A preconditioner that learns from the Hessian products already paid for."""

import math

import numpy as np

from .protocol import LinearMap
from .space import Space, Vector, reduced

MOST_VECTORS = 300
MOST_BYTES = 2e8  # per rank
WORTH_KEEPING = 0.25  # the share by which a curvature must exceed its estimate


class LowRankCurvature:
    """An estimate U^T U of what the state adds to the control's own curvature.

    That part is compact, so with a weak regularisation a few directions carry all the
    ill-conditioning. They stay the same when the active set changes, and change slowly
    between iterates, whereas conjugate gradients would find them anew at every restart.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._capacity = max(min(MOST_VECTORS, space.room_for_pairs(MOST_BYTES)), 4)
        self._vectors = np.empty((self._capacity, space.local_size))  # untouched rows cost nothing
        self._count = 0

    @property
    def is_empty(self) -> bool:
        return not self._count

    def random(self) -> Vector:
        """A sample whose covariance is the estimate."""
        return np.random.default_rng(0).standard_normal(self._count) @ self._vectors[: self._count]

    def forget(self) -> None:
        self._count = 0

    def learn(self, step: Vector, product: Vector, known: float) -> None:
        """`product` is the unknown part times `step`; `known` the rest's curvature along it."""
        vectors = self._vectors[: self._count]
        overlap = reduced(self._space.comm, vectors @ step)
        estimated, true = float(overlap @ overlap), self._space.dot(step, product)
        if true - estimated > WORTH_KEEPING * (known + estimated):  # a symmetric rank-one update
            missing = (product - overlap @ vectors) / math.sqrt(true - estimated)
            if self._count == self._capacity:
                self._compress()
            self._vectors[self._count] = missing
            self._count += 1
        elif estimated - max(true, 0.0) > known + max(true, 0.0):
            shrink = (1 - math.sqrt(max(true, 0.0) / estimated)) / estimated
            vectors -= np.outer(shrink * overlap, overlap @ vectors)

    def apply(self, step: Vector) -> Vector:
        vectors = self._vectors[: self._count]
        return reduced(self._space.comm, vectors @ step) @ vectors

    def inverse_with(self, inverse: LinearMap) -> LinearMap:
        """From the inverse of A, that of A + U^T U, by Woodbury's formula."""
        if not self._count:
            return inverse
        comm, vectors = self._space.comm, self._vectors[: self._count]
        solved = np.array([inverse(vector) for vector in vectors])
        values, basis = np.linalg.eigh(reduced(comm, vectors @ solved.T))
        core = basis / (1 + np.maximum(values, 0.0)) @ basis.T
        return lambda rhs: inverse(rhs) - core @ reduced(comm, solved @ rhs) @ solved

    def _compress(self) -> None:
        gram = reduced(self._space.comm, self._vectors / self._space.weights @ self._vectors.T)
        self._count = 3 * self._capacity // 4
        largest = np.linalg.eigh(gram)[1][:, -self._count :]
        self._vectors[: self._count] = largest.T @ self._vectors
