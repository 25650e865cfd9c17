"""Conjugate gradients on the Schur complement  A G^-1 A^T + C,  with a matching preconditioner.

Pearson and Gondzio, "Fast interior point solution of quadratic programming problems arising from
PDE-constrained optimization": K G^-1 K^T holds both terms if K = A + (G C)^1/2. So it takes two
sweeps through time, as a state and an adjoint solve do.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...solvers.space import Vector
from .conjugate import ConjugateGradients
from .iterative import CondensedSolver, CondensedSystem

# The product with a second K amplifies the first solve's error: single multigrid cycles fail.
INNER_TOLERANCE = 1e-6


class ShiftedJacobian(Protocol):
    def shift(self, diagonal: Vector) -> None: ...

    def solve(self, rhs: Vector, rtol: float) -> Vector: ...

    def solve_transpose(self, rhs: Vector, rtol: float) -> Vector: ...


class Matching:
    def __init__(self, shifted: ShiftedJacobian) -> None:
        self._shifted = shifted

    def solver_for(self, system: CondensedSystem, count: Callable[[], None]) -> CondensedSolver:
        shifted, curvature, jacobian = self._shifted, system.curvature, system.by_state
        shifted.shift(np.sqrt(curvature * system.lumped_control_term()))

        def schur(p: Vector) -> Vector:
            return jacobian.apply(jacobian.apply_transpose(p) / curvature) + system.control_term(p)

        def inverse(residual: Vector) -> Vector:
            halfway = curvature * shifted.solve(residual, INNER_TOLERANCE)
            return shifted.solve_transpose(halfway, INNER_TOLERANCE)

        conjugate = ConjugateGradients(system.space, schur, inverse, count)

        def solve(a: Vector, b: Vector, rtol: float) -> tuple[Vector, Vector, float]:
            rhs = jacobian.apply(a / curvature) - b
            p = conjugate.solve(rhs, rtol)
            y = (a - jacobian.apply_transpose(p)) / curvature
            return y, p, math.sqrt(abs(system.space.dot(p, rhs)))

        return solve
