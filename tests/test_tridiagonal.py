"""Small and large tridiagonal matrices take different routes to the same answers."""

import numpy as np
import pytest

from pdecontrol.solvers.tridiagonal import DENSE_UP_TO, Tridiagonal


@pytest.mark.parametrize("size", [1, 2, DENSE_UP_TO, DENSE_UP_TO + 1])
def test_the_second_difference_has_its_known_spectrum_and_inverse(size):
    matrix, places = Tridiagonal(np.full(size, 2.0), -np.ones(size - 1)), np.arange(1, size + 1)
    angles = np.pi * places / (size + 1)
    assert matrix.eigenpairs()[0] == pytest.approx(2 - 2 * np.cos(angles))

    values, vectors = matrix.eigenpairs(only_lowest=True)
    assert values[0] == pytest.approx(2 - 2 * np.cos(angles[0]))
    assert np.abs(vectors[:, 0]) == pytest.approx(np.sin(angles) * (2 / (size + 1)) ** 0.5)

    lowered = Tridiagonal(matrix.diagonal - 3, matrix.off_diagonal)
    assert lowered.first_column_of_inverse(3.0) == pytest.approx(1 - places / (size + 1))
