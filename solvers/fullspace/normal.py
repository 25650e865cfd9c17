"""Steps towards the linearised constraints, within a trust region."""

import math

import numpy as np

from ..space import Vector
from ..trust_region import step_to_sphere, truncated_cg
from .point import Point

LIMIT = 30


def steepest_descent(point: Point, residual: Vector) -> Vector:
    """The gradient of half the squared violation."""
    return point.linear.apply_transpose(point.program.equations.weights * residual)


def dogleg(point: Point, radius: float, residual: Vector | None = None) -> Vector:
    """Powell's path from the Cauchy to the Newton point. `residual` may be another point's."""
    space, equations = point.space, point.program.equations
    newton = point.newton if residual is None else point.correction(residual)
    residual = point.values.residual if residual is None else residual
    newton = _shortened(point, newton)
    if space.norm(newton) <= radius:
        return newton
    downhill = -steepest_descent(point, residual) / space.weights
    length, change = space.norm(downhill), equations.norm(point.linear.apply(downhill))
    cauchy = min((length / change) ** 2, radius / length) * downhill if change else 0 * downhill
    root = np.sqrt(space.weights)
    share = step_to_sphere(space, root * cauchy, root * (newton - cauchy), radius)
    return cauchy + share * (newton - cauchy)


def normal_step(point: Point, radius: float) -> Vector:
    """The better of the dogleg and Steihaug's step, which suits a nearly singular Jacobian."""
    space, linear, step = point.space, point.linear, dogleg(point, radius)
    if point.reduction(step) >= 0.99 * point.violation or math.isinf(radius) or not radius:
        return step
    stretch = np.sqrt(space.weights) / radius
    found = truncated_cg(
        space,
        steepest_descent(point, point.values.residual),
        lambda direction: steepest_descent(point, linear.apply(direction)),
        lambda gradient: gradient / space.weights,
        rtol=1e-8,
        limit=LIMIT,
        embed=lambda direction: stretch * direction,
    )
    return max(step, found.step, key=point.reduction)


def _shortened(point: Point, newton: Vector) -> Vector:
    """A state solve moves the state alone. Near a singularity or a bound, the control helps."""
    space = point.space
    if not point.program.eliminates or space.norm(newton) <= 2:
        return newton
    found = truncated_cg(
        space,
        space.weights * newton,
        lambda step: space.weights * step,
        point.project,
        rtol=0.01,
        limit=LIMIT,
    )
    return newton + found.step
