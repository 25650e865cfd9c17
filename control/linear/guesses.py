"""A start for the next of a series of like systems, from the last few solutions.

Fischer, "Projection techniques for iterative solution of Ax = b with successive right-hand sides".
"""

from mpi4py import MPI

import numpy as np

from ..solvers.space import Vector, pseudo_inverse, reduced

DEPTH = 4  # solutions that are kept
# Of the old solutions' errors. Cubic extrapolation has 15; a load that jumps would get far more.
MOST_AMPLIFICATION = 30
RESOLVED = 1e-10  # by normal equations, which square the condition number


class Guesses:
    """The combination that fits the right-hand side best is taken of the solutions."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm, self._count = comm, 0
        self._loads, self._solutions = np.zeros((2, DEPTH, size))
        self._gram = np.zeros((DEPTH, DEPTH))

    def for_load(self, rhs: Vector) -> Vector | None:
        """`add` its solution next."""
        *products, square = reduced(self._comm, [*(self._loads @ rhs), rhs @ rhs])
        guess = None
        if self._count and np.isfinite([*products, square]).all():
            mix = pseudo_inverse(self._gram, RESOLVED) @ products
            if np.abs(mix) @ np.sqrt(self._gram.diagonal()) <= MOST_AMPLIFICATION * np.sqrt(square):
                guess = mix @ self._solutions
        oldest = self._count % DEPTH
        self._loads[oldest], products[oldest] = rhs, square
        self._gram[oldest] = self._gram[:, oldest] = products
        return guess

    def add(self, solution: Vector) -> None:
        self._solutions[self._count % DEPTH] = solution
        self._count += 1
