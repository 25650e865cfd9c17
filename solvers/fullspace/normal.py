"""Steps towards the linearised constraints, within a trust region."""

import math
from dataclasses import dataclass

import numpy as np

from ..space import Vector
from ..trust_region import step_to_sphere, truncated_cg
from .line_search import trial_at
from .point import Point


@dataclass(frozen=True)
class Constants:
    iterations: int = 30
    enough: float = 0.99
    """No other step can do much better than one that removes this share of the violation."""
    rtol: float = 1e-8
    """The square of the 1e-4 in section 4 of the TRINS paper, since these are normal equations."""
    fast: float = 0.1
    """A step that leaves no more of the violation converges faster than those at a cusp."""


CONSTANTS = Constants()


def steepest_descent(point: Point, residual: Vector) -> Vector:
    """The gradient of half the squared violation."""
    return point.linear.apply_transpose(point.program.equations.weights * residual)


def dogleg(point: Point, radius: float, residual: Vector | None = None) -> Vector:
    """Powell's path from the Cauchy to the Newton point. `residual` may be another point's."""
    space, equations = point.space, point.program.equations
    newton = point.newton if residual is None else point.correction(residual)
    residual = point.values.residual if residual is None else residual
    if space.norm(newton) <= radius:
        return newton
    downhill = -steepest_descent(point, residual) / space.weights
    length, change = space.norm(downhill), equations.norm(point.linear.apply(downhill))
    cauchy = min((length / change) ** 2, radius / length) * downhill if change else 0 * downhill
    root = np.sqrt(space.weights)
    share = step_to_sphere(space, root * cauchy, root * (newton - cauchy), radius)
    return cauchy + share * (newton - cauchy)


def normal_step(point: Point, radius: float, *, is_feasible: bool) -> Vector:
    """Where a side constraint's gradient vanishes, each only halves the distance, and turns that
    gradient so that the tangential step misses. Such slow steps end once the point `is_feasible`.
    """
    step = _within(point, radius)
    if not (is_feasible and point.program.model.sides.size):
        return step
    trial = trial_at(point, step)
    return step if trial and trial.violation <= CONSTANTS.fast * point.violation else 0 * step


def _within(point: Point, radius: float) -> Vector:
    """The better of the dogleg and Steihaug's step, which suits a nearly singular Jacobian."""
    space, linear, step = point.space, point.linear, dogleg(point, radius)
    if (
        point.reduction(step) >= CONSTANTS.enough * point.violation
        or math.isinf(radius)
        or not radius
    ):
        return step
    stretch = np.sqrt(space.weights) / radius
    found = truncated_cg(
        space,
        steepest_descent(point, point.values.residual),
        lambda direction: steepest_descent(point, linear.apply(direction)),
        lambda gradient: gradient / space.weights,
        rtol=CONSTANTS.rtol,
        limit=CONSTANTS.iterations,
        embed=lambda direction: stretch * direction,
    )
    return max(step, found.step, key=point.reduction)
