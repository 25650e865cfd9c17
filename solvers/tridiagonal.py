"""Symmetric tridiagonal matrices, as Lanczos' process makes them."""

from dataclasses import dataclass

import numpy as np
import scipy

from .space import ROUND_OFF, Vector

# Up to this order NumPy is as quick, and importing scipy.linalg takes longer than a small solve.
DENSE_UP_TO = 30


@dataclass(frozen=True)
class Tridiagonal:
    diagonal: Vector
    off_diagonal: Vector

    @property
    def norm(self) -> float:
        """Within a factor of two."""
        return float(np.abs(self.diagonal).max() + self.off_diagonal.max(initial=0.0))

    def eigenpairs(self, *, only_lowest: bool = False) -> tuple[Vector, Vector]:
        """The values in rising order, and their vectors as columns."""
        if len(self.diagonal) <= DENSE_UP_TO:
            return np.linalg.eigh(self._dense())
        return scipy.linalg.eigh_tridiagonal(
            self.diagonal,
            self.off_diagonal,
            select="i" if only_lowest else "a",
            select_range=(0, 0),
        )

    def first_column_of_inverse(self, shift: float) -> Vector:
        """With `shift` added to the diagonal. Its round-off is added too, lest a shift be lost."""
        size, shifts = len(self.diagonal), shift + ROUND_OFF * np.abs(self.diagonal)
        if size <= DENSE_UP_TO:
            return np.linalg.solve(self._dense() + np.diag(shifts), np.eye(1, size)[0])
        bands = np.zeros((3, size))
        bands[0, 1:] = bands[2, :-1] = self.off_diagonal
        bands[1] = self.diagonal + shifts
        return scipy.linalg.solve_banded((1, 1), bands, np.eye(1, size)[0])

    def _dense(self) -> Vector:
        above = np.diag(self.off_diagonal, 1)
        return np.diag(self.diagonal) + above + above.T
