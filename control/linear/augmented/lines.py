"""Jacobi's smoother in space for [G A^T; A -C], which is exact along each node's line in time."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ...solvers.space import Labels, Mask, Vector
from ..matrices import Matrix
from ..multigrid.hierarchy import DEPENDENT
from .grid import MASS_FACTOR, STIFFNESS_FACTOR

# A mass matrix's eigenvalues over its diagonal, in linear elements. In a step's own matrix, mass
# and stiffness cancel, and its row sums would hide that.
MASS_SPREAD = 2.5


class Lines:
    """Some states, in an order in which each follows the same node's state a step before."""

    def __init__(self, positions: Vector, component: Labels, is_later: Mask) -> None:
        """A node's steps have successive components, and `is_later` is false for the first."""
        self.order = order = np.lexsort((component, *positions))
        self.follows = is_later[order] & (np.diff(component[order], prepend=-2) == 1)
        self.follows[1:] &= ~np.diff(positions[:, order]).any(axis=0)

    def couplings(self, matrix: Matrix) -> Vector:
        """In that order: each row's entry for the step before."""
        pointers, columns, values = matrix.mat.getValuesCSR()
        before = np.full(len(self.order), -1, dtype=columns.dtype)
        first = matrix.mat.getOwnershipRangeColumn()[0]
        before[self.order[self.follows]] = first + np.roll(self.order, 1)[self.follows]
        places: NDArray[np.intp] = np.flatnonzero(columns == np.repeat(before, np.diff(pointers)))
        couplings = np.zeros(len(before))
        couplings[np.searchsorted(pointers, places, side="right") - 1] = values[places]
        return couplings[self.order]


class LineSmoother:
    """With G and C diagonal and A bidiagonal, the multipliers' system is tridiagonal."""

    def __init__(self, lines: Lines, a: Matrix, bounds: list[Vector], free: Mask) -> None:
        """`bounds` are diagonals that bound G, each step's own A, and C."""
        self._order = order = lines.order
        (g, sums, c), free = (each[order] for each in bounds), free[order]
        diagonal, before = a.diagonal()[order], lines.couplings(a)
        is_coupled = (before != 0) | np.roll(before != 0, -1)
        spread = np.maximum(sums / diagonal, MASS_SPREAD * is_coupled)
        spread /= np.where(free, STIFFNESS_FACTOR, 1.0)
        self._a = spread * np.array([diagonal, before])
        self._g, self._c = np.array([g, c]) / np.where(free, MASS_FACTOR, 1.0)

    def without(self, frozen: Mask) -> "_Solver":
        moves = ~frozen[self._order]
        return _Solver(self._order, moves / self._g, moves * self._a, self._c, moves)


class _Solver:
    def __init__(self, order: Labels, softness: Vector, a: Vector, c: Vector, moves: Mask) -> None:
        self._order, self._softness, self._moves = order, softness, moves
        self._own, self._before = own, before = a
        earlier = np.roll(softness, 1)
        diagonal = np.where(moves, own**2 * softness + before**2 * earlier + c, 1.0)
        beside = (before * earlier * np.roll(own, 1))[1:]
        # LAPACK's wrappers refuse the shortest systems, so it gets two more rows.
        padded = np.append((1 + DEPENDENT) * diagonal, [1, 1]), np.append(beside, [0, 0])
        self._factors = lapack.dpttrf(padded[0], padded[1][: len(own) + 1])[:2]

    def __call__(self, of_states: Vector, of_rows: Vector) -> Vector:
        """The states and the multipliers."""
        order, solution = self._order, np.empty((2, len(of_states)))
        alone = self._softness * of_states[order]
        load = self._own * alone + self._before * np.roll(alone, 1) - self._moves * of_rows[order]
        multiplier = lapack.dpttrs(*self._factors, np.append(load, [0, 0]))[0][:-2]
        pull = self._own * multiplier + np.roll(self._before * multiplier, -1)
        solution[0, order], solution[1, order] = alone - self._softness * pull, multiplier
        return solution
