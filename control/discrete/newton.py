"""Deuflhard's damped Newton method, from "Newton Methods for Nonlinear Problems", section 3.3."""

import numpy as np

from ..solvers.protocol import Breakdown
from .step_equation import STEP_RTOL, TEST_RTOL, StepEquation

MAX_ITERATIONS = 100
SHORTEST_DAMPING = 1e-8
# Towards a fold, the damping falls by such a factor in each iteration. So many of those end it.
COLLAPSE, MOST_COLLAPSES = 8, 3
VANISHING = 1e-4  # of its first correction: below that, a component is not held against itself


def newton(equation: StepEquation, tol: float, *, through_folds: bool = False) -> None:
    """The monotonicity test: a step must shorten the next correction.

    It looks at the components that have not converged, so large ones hide no small one.
    """
    components, state = equation.space.components, equation.state
    sizes, residual, guess, first = components.sizes, equation.residual(), None, None
    before, collapses = 0.0, 0
    for _ in range(MAX_ITERATIONS):
        equation.linearize()
        correction = equation.correction(residual, STEP_RTOL, guess)
        start, lengths, damping = state.copy(), sizes(correction), 1.0
        first = np.minimum(lengths, sizes(start)) if first is None else first
        is_open = lengths > tol * np.maximum(sizes(start), VANISHING * first)
        if not is_open.any() or equation.is_round_off(residual):
            state += correction
            return
        length = np.linalg.norm(lengths[is_open])
        while True:
            state[:] = start + damping * correction
            try:
                residual = equation.residual()
                guess = equation.correction(residual, TEST_RTOL)
                left = sizes(guess)
                if np.linalg.norm(left[is_open]) <= (1 - damping / 4) * length:
                    break
                if equation.is_round_off(residual):
                    return
                if damping == 1 and (is_done := is_open & (left <= TEST_RTOL * lengths)).any():
                    # These do not depend on the others, which can wait for them.
                    state[:] = start + components.spread(is_done.astype(float)) * correction
                    residual, guess = equation.residual(), np.zeros_like(state)
                    break
            except Breakdown:
                pass  # a point where the model overflows is just too far away
            damping /= 2
            is_fold = COLLAPSE * damping <= before and collapses + 1 == MOST_COLLAPSES
            if (is_fold and not through_folds) or damping < SHORTEST_DAMPING:
                raise Breakdown("no step reduces the residual")
        before, collapses = damping, collapses + 1 if COLLAPSE * damping <= before else 0
        if (left <= tol * sizes(state)).all():
            state += guess
            return
    raise Breakdown(f"{MAX_ITERATIONS} iterations were not enough")
