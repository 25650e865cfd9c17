"""Augmented systems with a diagonal G, for dense, sparse and matrix-free Jacobians.

Dependent rows are allowed: inconsistent ones are met in the least-squares sense.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr, splu

from ..protocol import AugmentedSolver
from ..space import Vector

PROBES = 4
LARGEST_DENSE = 3e7  # rows squared times columns: the cost of a singular value decomposition


def augmented_solver(
    jacobian: Any, diagonal: Vector, softness: Vector, accuracy: float
) -> AugmentedSolver:
    """With B = [A / sqrt(G), sqrt(softness)], the system asks for a projection onto B z = b.

    Rows count as dependent if they are so to the relative `accuracy` of their entries.
    """
    (rows, columns), stretch, soft = jacobian.shape, 1 / np.sqrt(diagonal), np.sqrt(softness)
    if not rows:
        return lambda a, b: (a / diagonal, b)
    row_sizes = _row_norms(jacobian, stretch, softness)
    if isinstance(jacobian, LinearOperator):
        project = _iterative(
            LinearOperator(
                (rows, columns + rows),
                matvec=lambda z: (
                    (jacobian @ (stretch * z[:columns]) + soft * z[columns:]) / row_sizes
                ),
                rmatvec=lambda y: np.concatenate(
                    [stretch * jacobian.rmatvec(y / row_sizes), soft * y / row_sizes]
                ),
                dtype=float,
            )
        )
    elif rows**2 * (columns + rows) <= LARGEST_DENSE or not sparse.issparse(jacobian):
        dense = jacobian.toarray() if sparse.issparse(jacobian) else jacobian
        project = _dense(
            np.hstack([dense * stretch, np.diag(soft)]) / row_sizes[:, np.newaxis], accuracy
        )
    else:
        blocks = [jacobian @ sparse.diags_array(stretch), sparse.diags_array(soft)]
        project = _sparse(sparse.diags_array(1 / row_sizes) @ sparse.hstack(blocks))

    def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
        z, y = project(np.concatenate([stretch * a, np.zeros(rows)]), b / row_sizes)
        return stretch * z[:columns], y / row_sizes

    return solve


def _row_norms(jacobian: Any, stretch: Vector, softness: Vector) -> Vector:
    """Of B, roughly; 1 for a row that is zero."""
    probes = np.random.default_rng(0).standard_normal((PROBES, len(stretch)))
    squares = sum((jacobian @ (stretch * probe)) ** 2 for probe in probes) / PROBES + softness
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _dense(matrix: Vector, accuracy: float) -> AugmentedSolver:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > accuracy * values[0]
    left, values, right = left[:, kept], values[kept], right[kept]

    def project(a: Vector, b: Vector) -> tuple[Vector, Vector]:
        target = b @ left / values
        excess = right @ a - target
        z = a - excess @ right
        return z - (right @ z - target) @ right, left @ (excess / values)

    return project


def _sparse(matrix: Any) -> AugmentedSolver:
    """A regularised factorisation, with refinement against the true system."""
    rows, columns = matrix.shape
    scale = abs(matrix).max() or 1.0
    # Bjorck's scaling of the identity keeps the condition number that of B, not its square.
    top, bottom = 1e-4 * scale, 1e-10 * scale
    blocks = [
        [top * sparse.eye_array(columns), matrix.T],
        [matrix, -bottom * sparse.eye_array(rows)],
    ]
    factors = splu(sparse.block_array(blocks, format="csc"))

    def project(a: Vector, b: Vector) -> tuple[Vector, Vector]:
        z, y = np.zeros(columns), np.zeros(rows)
        for _ in range(3):
            change = factors.solve(np.concatenate([top * (a - z - matrix.T @ y), b - matrix @ z]))
            z, y = z + change[:columns], y + change[columns:] / top
        return z, y

    return project


def _iterative(matrix: LinearOperator) -> AugmentedSolver:
    def least_squares(operator: LinearOperator, rhs: Vector) -> Vector:
        limit = 20 * min(operator.shape) + 20
        return lsmr(operator, rhs, atol=1e-14, btol=1e-14, conlim=1e12, maxiter=limit)[0]

    def project(a: Vector, b: Vector) -> tuple[Vector, Vector]:
        shortest = least_squares(matrix, b)
        y = least_squares(matrix.T, a - shortest)
        z = a - matrix.rmatvec(y)
        return z + least_squares(matrix, b - matrix @ z), y

    return project
