"""A preconditioner that learns from the Hessian products already paid for."""

import math

import numpy as np

from .protocol import LinearMap
from .space import EPSILON, ROUND_OFF, Labels, Space, Vector, reduced, with_room

MOST_VECTORS, FEWEST_VECTORS = 300, 4
MOST_BYTES = 2e8  # per rank
CACHED_COLUMNS = 2048  # of the products, which are weighted a block at a time


class LowRankCurvature:
    """An estimate U^T U of what the state adds to the control's own curvature.

    That part is compact, so with a weak regularisation a few directions carry all the
    ill-conditioning. They stay the same when the active set changes, and change slowly
    between iterates, whereas conjugate gradients would find them anew at every restart.
    U is a small matrix times the products, so that what was solved for those stays valid.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._capacity = max(min(MOST_VECTORS, space.room_for_pairs(MOST_BYTES)), FEWEST_VECTORS)
        self._products = self._solved = np.empty((0, space.local_size))
        self.forget()

    @property
    def rank(self) -> int:
        return len(self._mix)

    @property
    def is_empty(self) -> bool:
        return not self.rank

    def forget(self) -> None:
        self._mix = np.empty((0, 0))
        self._inverse: LinearMap | None = None

    def random(self) -> Vector:
        """A sample whose covariance is the estimate."""
        return self.combined(np.random.default_rng(0).standard_normal(len(self._mix)))

    def learn(self, step: Vector, product: Vector, rest: Vector) -> None:
        """`product` is the unknown part times `step`, and `rest` the known part times it."""
        own = [step @ product, step @ rest], self._products[: len(self._mix)] @ step
        sums = reduced(self._space.comm, np.concatenate(own))
        true, known, overlap = sums[0], abs(sums[1]), self._mix @ sums[2:]
        estimated = float(overlap @ overlap)
        # Only errors of a factor of two are mended. Smaller ones may be noise in the stiff modes.
        if true - estimated > known + estimated:  # a symmetric rank-one update
            missing = (product - self.combined(overlap)) / math.sqrt(true - estimated)
            if len(self._mix) == self._capacity:
                self._compress()
            self._products = with_room(self._products, len(self._mix) + 1, self._capacity)
            self._products[len(self._mix)] = missing
            self._mix = _enlarged(self._mix, len(self._mix) + 1)
            self._mix[-1, -1] = 1.0
        elif math.sqrt(EPSILON) * estimated > known + abs(true):  # shrinking would leave round-off
            self.forget()
        elif estimated - max(true, 0.0) > known + max(true, 0.0):
            shrink = (1 - math.sqrt(max(true, 0.0) / estimated)) / estimated
            self._mix = self._mix - np.outer(shrink * overlap, overlap @ self._mix)

    def apply(self, step: Vector) -> Vector:
        return np.zeros_like(step) if self.is_empty else self.combined(self.coordinates(step))

    def coordinates(self, step: Vector) -> Vector:
        """U times it."""
        return self._mix @ reduced(self._space.comm, self._products[: len(self._mix)] @ step)

    def combined(self, coordinates: Vector) -> Vector:
        """U^T times them."""
        return coordinates @ self._mix @ self._products[: len(self._mix)]

    def columns(self, entries: Labels) -> Vector:
        """Of U."""
        return self._mix @ self._products[: len(self._mix)].take(entries, axis=1)

    def inverse_with(self, inverse: LinearMap) -> LinearMap:
        """From the inverse of A, that of A + U^T U, by Woodbury's formula.

        Given the same `inverse` again, it solves only for what it has learnt since.
        """
        if self.is_empty:
            return inverse
        old, count = self._known_lines(inverse), len(self._mix)
        self._solved = with_room(self._solved, count, self._capacity)
        products, solved = self._products[:count], self._solved[:count]
        for index in range(old, count):
            solved[index] = inverse(products[index])
        core = self._core(solved[old:] @ products.T)
        return lambda rhs: inverse(rhs) - core(solved @ rhs) @ solved

    def balanced_with(self, inverse: LinearMap, near: Vector) -> LinearMap:
        """The same without solves, for an `inverse` that is like the diagonal `near` on U.

        Woodbury's formula takes that diagonal, and `inverse` acts on what it leaves, as in
        Mandel, "Balancing domain decomposition".
        """
        if self.is_empty:
            return inverse
        old, products = self._known_lines(inverse), self._products[: len(self._mix)]
        lines = np.zeros((len(products) - old, len(products)))
        for first in range(0, len(near), CACHED_COLUMNS):
            part = slice(first, first + CACHED_COLUMNS)
            lines += products[old:, part] * near[part] @ products[:, part].T
        core = self._core(lines)

        def balanced(rhs: Vector) -> Vector:
            left = rhs - core(products @ (near * rhs)) @ products
            step = inverse(left)
            return step - near * (core(products @ (step - near * left)) @ products)

        return balanced

    def _known_lines(self, inverse: LinearMap) -> int:
        """Of the products' Gram matrix in this inverse."""
        if inverse is not self._inverse:
            self._inverse, self._solved = inverse, np.empty((0, self._space.local_size))
            self._gram = np.empty((0, 0))
        return len(self._gram)

    def _core(self, new_lines: Vector) -> LinearMap:
        """The small inverse in Woodbury's formula. It sums its argument over the ranks."""
        comm, mix, old = self._space.comm, self._mix, len(self._gram)
        self._gram = _enlarged(self._gram, len(mix))
        self._gram[old:] = reduced(comm, new_lines)
        self._gram[:old, old:] = self._gram[old:, :old].T
        values, basis = np.linalg.eigh(mix @ self._gram @ mix.T)
        # Their round-off, if it is added, keeps Woodbury's difference positive definite.
        values = np.maximum(values, 0.0) + ROUND_OFF * values.max()
        # As a product, this factor's square would lose the small eigenvalues and the symmetry.
        factor = mix.T @ basis / np.sqrt(1 + values)
        return lambda own: factor @ (reduced(comm, own) @ factor)

    def _compress(self) -> None:
        gram = reduced(self._space.comm, self._products / self._space.weights @ self._products.T)
        count = 3 * self._capacity // 4
        largest = np.linalg.eigh(self._mix @ gram @ self._mix.T)[1][:, -count:]
        self._products[:count] = largest.T @ self._mix @ self._products
        self._mix, self._inverse = np.eye(count), None


def _enlarged(square: Vector, size: int) -> Vector:
    larger = np.zeros((size, size))
    larger[: len(square), : len(square)] = square
    return larger
