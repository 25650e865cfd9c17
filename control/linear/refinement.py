"""Iterative refinement: a solve ends on its true residual, whatever the solver believes."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from ..solvers.space import EPSILON, Vector
from .working_matrix import WorkingMatrix

type Correction = Callable[[Vector, float], Vector | None]
"""From a residual and the factor by which to reduce it. None, if the solver has failed."""

# Backward errors: one that nothing improves, and one that will do once refinement stagnates.
ROUND_OFF, STABLE = 2 * EPSILON, 1e3 * EPSILON
DEEPEST = 1e-10  # reduction in one round. Beyond it, a recurrence loses touch with the residual.
SLACK = 10.0  # for a single equation, so that one round suffices where all are in like units
VANISHING = 1e-3  # of the others' terms in it: the load of an equation whose own component is zero
UNRESOLVED = 1e-2  # a relative residual that may hide a singular matrix
REGULAR = 1e-3  # the relative error that rules one out


class Refinement:
    """One system A x = b.

    The residual must fall by rtol, and each component's equation may hold only such a share of it
    as it has of all the loads, those from other components included. An equation is also met where
    round-off in its terms is larger.
    """

    def __init__(self, matrix: WorkingMatrix, rhs: Vector, transpose: bool) -> None:
        self._matrix, self._rhs, self._transpose = matrix, rhs, transpose
        self._norms = matrix.components.norms
        (self._loads,) = self._norms(rhs)
        self.size = math.hypot(*self._loads)

    def solve(self, correct: Correction, rtol: float, guess: Vector | None) -> Vector | None:
        """None, if refinement stagnates above round-off."""
        rtol /= math.sqrt(len(self._loads))
        x = guess
        if x is not None:
            residual = self._residual(x)
            (left,) = self._norms(residual)
        if x is None or not math.hypot(*left) < self.size:
            if (x := correct(self._rhs, max(rtol, DEEPEST))) is None:
                return None
            residual = self._residual(x)
            (left,) = self._norms(residual)
        floor, margin, before = ROUND_OFF, 0.5, math.inf
        while np.isfinite(left).all():
            if len(left) == 1 and left[0] <= rtol * self.size:
                return x
            allowed = rtol * self._shares(x, residual) * self.size
            if (left > allowed).any():
                allowed = np.maximum(allowed, floor * self._terms(x))
            if not (missed := left > allowed).any():
                is_resolved = left.max() <= max(rtol, UNRESOLVED) * self.size
                return x if is_resolved or self._is_determined(correct, x, residual) else None
            if (remaining := math.hypot(*left[missed])) > before / 2:
                if floor == STABLE:
                    return None
                floor, margin, before = STABLE, 0.01, math.inf
                continue
            # Without the equations that are met, one in a tiny unit has the solver to itself.
            reduction = np.clip(margin * allowed[missed].min() / remaining, DEEPEST, 0.1)
            step = correct(residual * missed[self._matrix.components.labels], float(reduction))
            if step is None:
                return None
            x, before = x + step, remaining
            residual = self._residual(x)
            (left,) = self._norms(residual)
        return None

    def is_exact(self, x: Vector) -> bool:
        """Whether x is as good as a stable factorisation of a regular matrix makes it."""
        (left,) = self._norms(self._residual(x))
        if not left.max() <= UNRESOLVED * self.size:
            return False
        return bool((left <= STABLE * self._terms(x)).all())

    def _is_determined(self, correct: Correction, x: Vector, residual: Vector) -> bool:
        """A singular matrix also leaves a small backward error, but no digit of x is right."""
        if (error := correct(residual, REGULAR)) is None:
            return False
        error_norm, norm = np.linalg.norm(self._norms(error, x), axis=1)
        return bool(error_norm <= REGULAR * norm)

    def _shares(self, x: Vector, residual: Vector) -> Vector:
        if len(self._loads) == 1:
            return np.ones(1)
        matrix, transpose = self._matrix, self._transpose
        # The last component adds the rest of A x, which saves a product.
        parts = list(islice(matrix.products_by_component(x, transpose), len(self._loads) - 1))
        blocks = self._norms(*parts, self._rhs - residual - sum(parts)).sum(axis=0)
        loads = self._loads + blocks + VANISHING * matrix.coupling_terms(x, transpose)
        return np.minimum(SLACK * loads / math.hypot(*loads), 1.0)

    def _residual(self, x: Vector) -> Vector:
        return self._rhs - self._matrix.product(x, self._transpose)

    def _terms(self, x: Vector) -> Vector:
        return self._loads + self._norms(self._matrix.terms(x, self._transpose))[0]
