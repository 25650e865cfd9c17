"""Limited-memory secant updates."""

import math

import numpy as np

from .protocol import LinearMap
from .space import Space, Vector, reduced

type Pair = tuple[Vector, Vector]
"""A step, and the change of gradient along it."""

DAMPING = 0.2  # Powell's: a pair keeps at least this share of the curvature so far


def bfgs(space: Space, initial: LinearMap, pairs: list[Pair]) -> LinearMap:
    """The Hessian that results from updating `initial` with each pair in turn."""
    terms = np.empty((2 * len(pairs), space.local_size))
    signs = np.tile([1.0, -1.0], len(pairs))
    count = 0

    def apply(vector: Vector) -> Vector:
        overlap = reduced(space.comm, terms[:count] @ vector)
        return initial(vector) + (signs[:count] * overlap) @ terms[:count]

    for step, change in pairs:
        product = apply(step)
        old, new = space.dot(step, product), space.dot(step, change)
        if not old > 0:
            continue
        if new < DAMPING * old:
            share = (1 - DAMPING) * old / (old - new)
            change, new = share * change + (1 - share) * product, DAMPING * old
        terms[count : count + 2] = change / math.sqrt(new), product / math.sqrt(old)
        count += 2
    return apply


def symmetric_rank_one(space: Space, pairs: list[Pair]) -> LinearMap:
    """The same from zero, for a Hessian that may be indefinite."""
    terms: list[tuple[Vector, float]] = []

    def apply(vector: Vector) -> Vector:
        return sum((term * space.dot(term, vector) / size for term, size in terms), 0 * vector)

    for step, change in pairs:
        missing = change - apply(step)
        size = space.dot(missing, step)
        if abs(size) > 1e-4 * space.dual_norm(missing) * space.norm(step):
            terms.append((missing, size))
    return apply
