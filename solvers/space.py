"""Distributed vectors and the inner products that measure them.

A vector is the NumPy array of the entries that this rank owns. Unlike PETSc vectors, whose
parallel temporaries live until a collective clean-up, arrays let an algorithm be written as
plain arithmetic.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Vector = NDArray[np.float64]
type Mask = NDArray[np.bool_]
type Labels = NDArray[np.integer]

EPSILON = float(np.finfo(float).eps)
ROUND_OFF = 10 * EPSILON  # of a sum, relative to its terms
LONG_RUN = 16  # entries. NumPy sums and fills such ranges sooner than it looks up their labels.
FIRST_ROWS = 16  # most bases need no more
SIGNS_PERIOD = 65_521  # a prime, so that time steps and components do not repeat their signs


@dataclass(frozen=True)
class Space:
    """Vectors with the inner product sum(weights * a * b). Every reduction is collective.

    Steps are primal and take `norm`; gradients are dual and take `dual_norm`; `dot` pairs
    the two. The metric is diagonal because pointwise bounds need it to be.
    """

    comm: MPI.Comm
    weights: Vector
    parts: tuple[slice, ...] = (slice(None),)
    """The ranges of the user's functions."""
    labels: Labels | None = None
    """Each entry's component, numbered from 0 across all ranks. By default, its part."""
    memory: float = math.inf
    """The bytes per rank that one basis of such vectors may take."""

    @property
    def local_size(self) -> int:
        return self.weights.size

    @cached_property
    def size(self) -> int:
        return int(self.comm.allreduce(self.local_size))

    @cached_property
    def components(self) -> "Components":
        if self.labels is not None:
            return Components(self, self.labels)
        labels = np.zeros(self.local_size, dtype=np.intp)
        for index, part in enumerate(self.parts):
            labels[part] = index
        return Components(self, labels)

    @property
    def signs(self) -> Vector:
        """Random, of size 1 to 2. A product with signs * x is as large as its terms, since they
        do not cancel; that tells its round-off.
        """
        return np.resize(_signs(self.comm.rank)[: self.local_size], self.local_size)

    def zeros(self) -> Vector:
        return np.zeros(self.local_size)

    def random(self, seed: int = 0) -> Vector:
        """Normal entries, the same on every run with the same partition."""
        return np.random.default_rng([seed, self.comm.rank]).standard_normal(self.local_size)

    def unit_vectors(self) -> Iterator[Vector]:
        """This rank's share of each in turn. For small spaces."""
        first = first_index(self.comm, self.local_size)
        for index in range(self.size):
            yield (np.arange(self.local_size) == index - first).astype(float)

    def room_for_pairs(self, bytes_per_rank: float) -> int:
        """How many pairs of vectors fit. All ranks give the same answer."""
        return int(min(bytes_per_rank, self.memory) * self.comm.size / (16 * self.size))

    def scaled(self, factor: Vector | float) -> "Space":
        return replace(self, weights=self.weights * factor)

    def dot(self, a: Vector, b: Vector) -> float:
        return self._total(a @ b)

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        """Several in one reduction."""
        return list(map(float, reduced(self.comm, [a @ b for a, b in pairs])))

    def norm(self, step: Vector) -> float:
        return math.sqrt(self.dot(step, self.weights * step))

    def norms(self, *steps: Vector) -> list[float]:
        """Several in one reduction."""
        return list(map(math.sqrt, self.dots(*((step, self.weights * step) for step in steps))))

    def dual_norm(self, gradient: Vector) -> float:
        return math.sqrt(self.dot(gradient, gradient / self.weights))

    def sum(self, values: Vector | Mask) -> float:
        return self._total(values.sum())

    def max(self, values: Vector, default: float = 0.0) -> float:
        return self._total(values.max(initial=default), MPI.MAX)

    def min(self, values: Vector, default: float = math.inf) -> float:
        return -self.max(-values, -default)

    def any(self, mask: Mask) -> bool:
        return bool(self._total(mask.any()))

    def _total(self, own: Any, operation: MPI.Op = MPI.SUM) -> float:
        return float(own if self.comm.size == 1 else reduced(self.comm, own, operation))


class Components:
    """The groups of entries that share a unit: a field's scalar component, or a single number."""

    def __init__(self, space: Space, labels: Labels) -> None:
        self._comm, self._weights, self.labels = space.comm, space.weights, labels
        self.count = 1 + int(reduced(space.comm, labels.max(initial=-1), MPI.MAX))
        starts = np.flatnonzero(np.append(len(labels) > 0, labels[1:] != labels[:-1]))
        self._runs: tuple[Labels, Labels, Labels] | None = None
        if LONG_RUN * len(starts) <= len(labels):
            self._runs = labels[starts], starts, np.diff(starts, append=len(labels))
        self.volumes = self.sums(space.weights)

    def sums(self, values: Vector | Mask) -> Vector:
        return reduced(self._comm, self._own_sums(values))

    def sizes(self, values: Vector) -> Vector:
        """Root mean squares."""
        return self.sizes_of(values)[0]

    def sizes_of(self, *vectors: Vector) -> Vector:
        """A line of `sizes` for each, from one reduction."""
        squares = [self._own_sums(self._weights * each * each) for each in vectors]
        return np.sqrt(quotients(reduced(self._comm, squares), self.volumes))

    def spread(self, numbers: Vector) -> Vector:
        """For each entry, its component's number."""
        if self._runs is None:
            return numbers[self.labels]
        labels, _, lengths = self._runs
        return numbers[labels].repeat(lengths)

    def _own_sums(self, values: Vector | Mask) -> Vector:
        labels = self.labels
        if self._runs is not None:
            labels, starts, _ = self._runs
            values = np.add.reduceat(values, starts, dtype=float)
        return np.bincount(labels, values, self.count).astype(float, copy=False)


def reduced(comm: MPI.Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> Vector:
    """One MPI reduction. mpi4py's own `allreduce` pickles, and takes several messages."""
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def frozen(x: Vector) -> Vector:
    """The same array, made read-only, so that all who keep it can share it."""
    x.flags.writeable = False
    return x


def kept(x: Vector) -> Vector:
    """x as it is now, whatever its owner does later."""
    return x if x.flags.owndata and not x.flags.writeable else frozen(x.copy())


def narrowed(labels: Labels) -> Labels:
    """In the smallest signed type that holds them."""
    return labels.astype(np.min_scalar_type(-1 - int(labels.max(initial=0))))


def with_room(rows: Vector, needed: int, most: int) -> Vector:
    """Storage for vectors. It starts small, since a large array's first rows are slow to get."""
    if needed <= len(rows):
        return rows
    larger = np.empty((min(FIRST_ROWS, most) if needed <= FIRST_ROWS else most, rows.shape[1]))
    larger[: len(rows)] = rows
    return larger


def first_index(comm: MPI.Comm, local_size: int) -> int:
    """The number of entries on lower ranks."""
    return sum(comm.allgather(local_size)[: comm.rank])


def quotient(numerator: float, denominator: float) -> float:
    """A relative size, where nothing out of nothing is 0 and anything else is infinite."""
    if denominator > 0:
        return numerator / denominator
    return math.inf if numerator else 0.0


def quotients(numerators: Vector, denominators: Vector) -> Vector:
    """`quotient`, entry by entry."""
    if denominators.min(initial=1.0) > 0:
        return numerators / denominators
    out = np.where(numerators == 0, 0.0, math.inf)
    return np.divide(numerators, denominators, out=out, where=denominators > 0)


def pseudo_inverse(gram: Vector, rcond: float = ROUND_OFF) -> Vector:
    """Of a small semidefinite matrix. Which rows count as dependent is free of their units."""
    scaled, factors = with_unit_diagonal(gram)
    return factors * np.linalg.pinv(scaled, rcond=rcond)


def with_unit_diagonal(gram: Vector) -> tuple[Vector, Vector]:
    """A semidefinite matrix that is scaled symmetrically, and each entry's factor."""
    scale = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
    factors = np.outer(scale, scale)
    return factors * gram, factors


@cache
def _signs(seed: int) -> Vector:
    uniform = np.random.default_rng(seed).uniform(-1, 1, SIGNS_PERIOD)
    return uniform + np.sign(uniform)
