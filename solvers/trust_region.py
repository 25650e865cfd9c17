"""Trust-region parts that the methods share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from .protocol import LinearMap
from .space import Space, Vector

POOR_RATIO = 0.1
GOOD_RATIO = 0.75
LEAST_GROWTH, MOST_GROWTH = 2.0, 100.0  # of a radius, over the length of a good step
LEFT_TO_GAIN = 0.1  # of a step's decrease, at which inner iterations may end


def decrease_ratio(actual: float, predicted: float, noise: float) -> float:
    """Actual over predicted decrease, tending to 1 as both drown in round-off."""
    if not math.isfinite(actual) or predicted + noise <= 0:
        return -math.inf
    return (actual + noise) / (predicted + noise)


def negligible_gradient(decrease: float) -> float:
    """A forcing term alone is met too soon, where one stiff mode makes up the gradient."""
    return math.sqrt(LEFT_TO_GAIN * decrease)


def next_radius(
    radius: float, length: float, ratio: float, most_growth: float = MOST_GROWTH
) -> float:
    """The radius after a step: the further the ratio is from 1, the smaller.

    The model's relative error grows about as the length squared, hence the square root.
    """
    factor = math.sqrt(0.25 / max(abs(1 - ratio), 1e-6))
    if ratio < POOR_RATIO:
        return min(max(factor, 0.1), 0.5) * length if length else radius
    if ratio < GOOD_RATIO:
        return radius
    return max(radius, min(max(factor, LEAST_GROWTH), most_growth) * length)


def next_growth(most_growth: float, *, has_failed: bool) -> float:
    """Beyond a kink or a wall, a model that was exact may fail at once. After a failure, the radius
    therefore grows slowly, and ever faster with each success.
    """
    return LEAST_GROWTH if has_failed else min(LEAST_GROWTH * most_growth, MOST_GROWTH)


def shortened(length: float, slope: float, gain: float) -> float:
    """The next length after one that failed: the minimum of the parabola that fits, safeguarded."""
    excess = -gain - length * slope
    return length * min(max(-length * slope / (2 * excess) if excess > 0 else 0.0, 0.1), 0.5)


def step_to_sphere(
    space: Space, start: Vector, direction: Vector, radius: float, weigh: LinearMap = np.asarray
) -> float:
    """The t >= 0 at which start + t * direction has the length `radius`, as v . weigh(v)."""
    if math.isinf(radius):
        return math.inf
    weighed = weigh(direction)
    a, b, c = space.dots((direction, weighed), (start, weighed), (start, weigh(start)))
    a, room = abs(a), max(radius**2 - c, 0.0)  # a regularisation that is not convex is no norm
    root = math.sqrt(b * b + a * room)
    if b > 0:
        return room / (b + root)
    return (root - b) / a if a else math.inf


class Exit(Enum):
    CONVERGED = auto()
    BOUNDARY = auto()
    NEGATIVE_CURVATURE = auto()
    ITERATION_LIMIT = auto()


@dataclass(frozen=True)
class KrylovStep:
    step: Vector
    exit: Exit
    iterations: int
    direction: Vector
    """The last search direction: downhill, and of negative curvature if the exit says so."""
    residual: Vector
    """Minus the quadratic's gradient at the last iterate inside the region."""
    curvature: float = 0.0
    """Along `direction`, if that ended the iteration."""


def truncated_cg(
    space: Space,
    gradient: Vector,
    hessian: LinearMap,
    precondition: LinearMap,
    *,
    rtol: float,
    limit: int,
    embed: LinearMap | None = None,
    weigh: LinearMap = np.asarray,
    on_progress: Callable[[float], object] = float,
) -> KrylovStep:
    """Steihaug and Toint's conjugate gradients for  min gradient . s + s . hessian(s) / 2.

    The trust region is |embed(s)| <= 1 in the norm of `weigh`. Without one, negative curvature
    returns the step so far, and its `direction`. `on_progress` learns the share of the residual
    that each iteration leaves.
    """
    step, residual = space.zeros(), -gradient
    direction = preconditioned = precondition(residual)
    size = first_size = space.dot(residual, preconditioned)
    if not size > 0:
        return KrylovStep(step, Exit.CONVERGED, 0, direction, residual)
    position: Vector | None = None
    for iteration in range(1, limit + 1):
        product = hessian(direction)
        curvature = space.dot(direction, product)
        length = size / curvature if curvature > 0 else math.inf
        stop = Exit.BOUNDARY if curvature > 0 else Exit.NEGATIVE_CURVATURE
        if embed is not None:
            heading = embed(direction)
            position = 0 * heading if position is None else position
            room = step_to_sphere(space, position, heading, 1.0, weigh)
            if length >= room:
                return KrylovStep(
                    step + room * direction, stop, iteration, direction, residual, curvature
                )
            position = position + length * heading
        elif math.isinf(length):
            return KrylovStep(step, stop, iteration, direction, residual, curvature)
        step = step + length * direction
        residual = residual - length * product
        preconditioned = precondition(residual)
        previous_size = size
        size, overlap = space.dots((residual, preconditioned), (product, preconditioned))
        if size <= rtol**2 * first_size:
            return KrylovStep(step, Exit.CONVERGED, iteration, direction, residual)
        on_progress(math.sqrt(size / first_size))
        # Polak and Ribiere's form tolerates a preconditioner that is itself an iteration.
        beta = -length * overlap / previous_size
        direction = preconditioned + max(beta, 0.0) * direction
    return KrylovStep(step, Exit.ITERATION_LIMIT, limit, direction, residual)
