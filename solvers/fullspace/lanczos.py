"""The generalised Lanczos trust-region method (GLTR), as in section 5 of Conn et al.

It works along the linearised constraints, and in the preconditioner's norm.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..protocol import LinearMap
from ..space import Vector, reduced
from .point import Point

LIMIT = 300
MOST_BYTES = 1e9  # per rank, for the Lanczos vectors


@dataclass(frozen=True)
class LanczosStep:
    step: Vector
    length: float
    iterations: int
    on_boundary: bool


@dataclass(frozen=True)
class _Subspace:
    """An orthonormal basis, the Hessian in it by its eigenpairs, and what it leaves out."""

    basis: Vector
    values: Vector
    vectors: Vector
    first_norm: float
    next_norm: float


def gltr(
    point: Point, gradient: Vector, hessian: LinearMap, radius: float, rtol: float
) -> LanczosStep:
    """Minimise gradient . s + s . hessian(s) / 2. Unlike Steihaug's, it goes on at the boundary."""
    subspace = None
    for subspace in _subspaces(point, gradient, hessian):
        slopes = subspace.first_norm * subspace.vectors[0]
        coordinates, on_boundary = _small_problem(subspace.values, slopes, radius)
        coordinates = subspace.vectors @ coordinates
        error = subspace.next_norm * abs(coordinates[-1])
        if error <= (max(rtol, 0.01) if on_boundary else rtol) * subspace.first_norm:
            break
    if subspace is None:
        return LanczosStep(point.space.zeros(), 0.0, 0, on_boundary=False)
    length = float(np.linalg.norm(coordinates))
    return LanczosStep(coordinates @ subspace.basis, length, len(coordinates), on_boundary)


def _subspaces(point: Point, start: Vector, hessian: LinearMap) -> Iterator[_Subspace]:
    space, no_residual = point.space, point.program.equations.zeros()
    limit = max(min(space.room_for_pairs(MOST_BYTES), LIMIT), 10)
    primal, dual = np.empty((2, limit, space.local_size))
    tridiagonal = np.zeros((limit + 1, limit + 1))

    def projected(residual: Vector) -> tuple[Vector, Vector, float]:
        # Less the constraints' share, round-off does not build up (Gould, Hribar, Nocedal).
        step, multiplier = point.solve(residual, no_residual)
        residual = residual - point.linear.apply_transpose(multiplier)
        return step, residual, math.sqrt(max(space.dot(step, residual), 0.0))

    step, residual, norm = projected(start)
    first_norm = norm
    if norm <= 1e-13 * space.dual_norm(start):
        return
    for k in range(limit):
        primal[k], dual[k] = step / norm, residual / norm
        residual = hessian(primal[k])
        tridiagonal[k, k], size = space.dot(primal[k], residual), space.dual_norm(residual)
        for _ in range(2):
            residual -= reduced(space.comm, primal[: k + 1] @ residual) @ dual[: k + 1]
        step, residual, norm = projected(residual)
        tridiagonal[k + 1, k] = norm
        values, vectors = np.linalg.eigh(tridiagonal[: k + 1, : k + 1])
        yield _Subspace(primal[: k + 1], values, vectors, first_norm, norm)
        if not norm > 1e-10 * max(np.abs(values).max(), min(size, 1.0)):
            return


def _small_problem(values: Vector, slopes: Vector, radius: float) -> tuple[Vector, bool]:
    """The exact solution for a diagonal Hessian, and whether it lies on the boundary."""
    if values[0] > 0 and np.linalg.norm(newton := -slopes / values) <= radius:
        return newton, False
    # Newton's method on 1 / |s| converges from the left (More and Sorensen).
    values = values - min(values[0], 0.0)
    shift = max(abs(slopes[0]) / radius - values[0], 1e-15 * np.linalg.norm(slopes) / radius)
    for _ in range(50):
        step = -slopes / (values + shift)
        length = float(np.linalg.norm(step))
        if length <= 1.0001 * radius:
            break
        shift += (length / radius - 1) * length**2 / float(step**2 @ (1 / (values + shift)))
    if length < radius:  # the hard case
        step[0] = math.copysign(math.sqrt(radius**2 - length**2 + step[0] ** 2), step[0])
    return step, True
