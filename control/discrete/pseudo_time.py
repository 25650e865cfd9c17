"""Pseudo-transient continuation, for a state that Newton's method does not reach.

Newton's path ends where the Jacobian is singular. The flow M y' = -C(y) passes there, and comes to
rest at a stable solution. See Kelley and Keyes, "Convergence analysis of pseudo-transient
continuation". M is the size of the Jacobian's first diagonal, which makes the flow free of units,
and keeps rows without a diagonal, such as a divergence, algebraic.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..solvers.protocol import Breakdown
from ..solvers.space import Vector, reduced
from .step_equation import STEP_RTOL, TEST_RTOL, StepEquation

MOST_STEPS = 100  # twice what the hardest of our models takes
CONTRACTION = 0.25  # aimed at; below it, one Newton step is a good implicit Euler step
MOST_CHANGE = 4.0  # of the step's length, from one to the next
GROWTH_MARGIN = 3.0  # Implicit Euler has a pole where the step is the inverse of a growth rate.
BLOW_UP = 1e4  # a rate so far above the diagonal's belongs to a flow that escapes
NEWTON_LIKE, AT_REST = 0.1, 1e-3  # the next step against the last one, and against the state


@dataclass(frozen=True)
class EulerStep:
    """All in a norm that takes each component relative to the largest size that it has had."""

    residual: Vector
    sizes: Vector
    contraction: float
    """The error of the step's linearisation, against the step."""
    growth: float
    """The rate at which the linearised flow grows along the step."""
    is_at_rest: bool


def relax(equation: StepEquation) -> None:
    """Move the state to where the flow rests, or raise `Breakdown`."""
    components, state = equation.space.components, equation.state
    residual, sizes = equation.residual(), components.sizes(state)
    equation.linearize()
    diagonal = equation.diagonal()
    # A user may have written an equation with either sign.
    mass = np.abs(diagonal) * components.spread(np.sign(components.sums(diagonal)))
    rate = 1.0  # the inverse of the step's length
    for _ in range(MOST_STEPS):
        start = state.copy()
        try:
            step = _euler_step(equation, residual, sizes, rate, mass)
        except Breakdown:
            step = EulerStep(residual, sizes, math.inf, 0.0, is_at_rest=False)
        if not (step.contraction < 1 and step.growth < rate):
            state[:] = start
        elif step.is_at_rest:
            return
        else:
            residual, sizes = step.residual, step.sizes
            equation.linearize()
        # The contraction goes with the square of the step's length.
        change = np.clip(math.sqrt(step.contraction / CONTRACTION), 1 / MOST_CHANGE, MOST_CHANGE)
        if not (rate := max(change * rate, GROWTH_MARGIN * step.growth)) < BLOW_UP:
            raise Breakdown("steps in pseudo-time blow up")
    raise Breakdown(f"{MOST_STEPS} steps in pseudo-time do not come to rest")


def _euler_step(
    equation: StepEquation, residual: Vector, sizes: Vector, rate: float, mass: Vector
) -> EulerStep:
    components = equation.space.components
    with equation.shifted(rate * mass):
        step = equation.correction(residual, STEP_RTOL)
        equation.state += step
        residual = equation.residual()
        error = equation.correction(residual + rate * mass * step, TEST_RTOL)
        following = equation.correction(residual, TEST_RTOL)
    sizes = np.maximum(sizes, components.sizes(equation.state))
    weights = components.spread(
        1 / (np.where(sizes > 0, sizes, math.inf) ** 2 * components.volumes)
    )
    vectors = np.array([step, error, following])
    products = reduced(equation.space.comm, (vectors * weights) @ vectors.T)
    if not 0 < products[0, 0] < math.inf:
        raise Breakdown("the step is zero or not finite")
    length, of_error, of_following = np.sqrt(products.diagonal())
    # The linearised flow's next step is this multiple of the last. Beyond the pole it is negative.
    ratio = (products[0, 2] - products[0, 1]) / products[0, 0]
    return EulerStep(
        residual,
        sizes,
        contraction=of_error / length,
        growth=rate * (1 - 1 / ratio) if abs(ratio) > 1 else 0.0,
        is_at_rest=of_following < min(NEWTON_LIKE * length, AT_REST),
    )
