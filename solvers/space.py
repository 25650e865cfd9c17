"""Distributed vectors and the inner products that measure them.

A vector is the NumPy array of the entries that this rank owns. Unlike PETSc vectors, whose
parallel temporaries live until a collective clean-up, arrays let an algorithm be written as
plain arithmetic.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Vector = NDArray[np.float64]
type Mask = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Space:
    """Vectors with the inner product sum(weights * a * b). Every reduction is collective.

    Steps are primal and take `norm`; gradients are dual and take `dual_norm`; `dot` pairs
    the two. The metric is diagonal because pointwise bounds need it to be.
    """

    comm: MPI.Comm
    weights: Vector
    parts: tuple[slice, ...] = (slice(None),)
    """Ranges of entries that may each have a unit of their own."""

    @property
    def local_size(self) -> int:
        return self.weights.size

    @cached_property
    def size(self) -> int:
        return int(self.comm.allreduce(self.local_size))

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
        return int(bytes_per_rank * self.comm.size / (16 * self.size))

    def scaled(self, factor: Vector | float) -> "Space":
        return Space(self.comm, self.weights * factor, self.parts)

    def dot(self, a: Vector, b: Vector) -> float:
        return float(reduced(self.comm, a @ b))

    def norm(self, step: Vector) -> float:
        return math.sqrt(self.dot(step, self.weights * step))

    def dual_norm(self, gradient: Vector) -> float:
        return math.sqrt(self.dot(gradient, gradient / self.weights))

    def sum(self, values: Vector | Mask) -> float:
        return float(reduced(self.comm, values.sum()))

    def max(self, values: Vector, default: float = 0.0) -> float:
        return float(reduced(self.comm, values.max(initial=default), MPI.MAX))

    def min(self, values: Vector, default: float = math.inf) -> float:
        return -self.max(-values, -default)

    def any(self, mask: Mask) -> bool:
        return bool(reduced(self.comm, mask.any()))


def reduced(comm: MPI.Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> Vector:
    """One MPI reduction. mpi4py's own `allreduce` pickles, and takes several messages."""
    result = np.array(values, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def first_index(comm: MPI.Comm, local_size: int) -> int:
    """The number of entries on lower ranks."""
    return sum(comm.allgather(local_size)[: comm.rank])


def quotient(numerator: float, denominator: float) -> float:
    """A relative size, where nothing out of nothing is 0 and anything else is infinite."""
    if denominator > 0:
        return numerator / denominator
    return math.inf if numerator else 0.0
