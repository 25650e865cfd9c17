"""A curvature for each component of the controls. Its root is the reciprocal of their unit.

Steps, radii and barriers are measured by it. It is an estimate, so no verdict rests on it.
"""

from collections.abc import Callable

import numpy as np

from .box import Box
from .protocol import Breakdown, ControlModel, LinearMap
from .space import Space, Vector, quotients

FEW_COMPONENTS = 32  # up to here, one product each costs less than equilibration
SWEEPS, PROBES = 12, 4  # a sweep halves the logarithm of a scale's error
SETTLED = 2.0  # the factor by which random probes leave a scale uncertain anyway
# A curvature over the least. Beyond it, the stiff modes' round-off defeats Krylov methods.
STIFFNESS_LIMIT = 1e12
MOST_WIDTHS = 100.0  # of its box, that a component's Newton step may span
FAR_WORSE = 100.0  # leaving a bound by a small share should not multiply the objective by this
RETREAT = 0.01  # two digits for each evaluation


def curvatures(
    space: Space, gradient: Vector, along: Callable[[Vector], float], product: LinearMap
) -> Vector:
    """Magnitudes, per squared norm in `space`. Zero where the Hessian is.

    `along` gives step . Hessian . step, which may be cheaper than a `product`.
    """
    components = space.components
    if components.count > FEW_COMPONENTS:
        return _equilibrated(space, product)
    downhill, found = -gradient / space.weights, np.zeros(components.count)
    for index, size in enumerate(components.sizes(downhill)):
        direction = (components.labels == index) * (downhill / size if size else 1.0)
        found[index] = abs(along(direction / (space.norm(direction) or 1.0)))
    return found


def with_fallbacks(
    space: Space, found: Vector, x: Vector, gradient: Vector, widths: Vector, objective: float
) -> Vector:
    """Where a component is flat: the curvature for which Newton's step is as long as the
    component, as its box is wide, or as it takes to spend the objective.

    A factor in a product is nearly flat. Without a floor, its bounds would not hold it.
    """
    components = space.components
    slopes = components.sizes(gradient / space.weights)
    lengths = components.sizes(x)
    of_box = components.sizes(np.where(np.isfinite(widths), widths, 0.0))
    to_spend = quotients(np.full_like(slopes, abs(objective)), slopes * components.volumes)
    for other in (of_box, to_spend):
        lengths = np.where((lengths == 0) & np.isfinite(other), other, lengths)
    lengths[lengths == 0] = 1.0
    idle = quotients(np.full_like(slopes, abs(objective) or 1.0), lengths**2 * components.volumes)
    found = np.where(found > 0, found, np.where(slopes > 0, slopes / lengths, idle))
    longest = np.where(components.sums(np.isinf(widths)) == 0, MOST_WIDTHS * of_box, np.inf)
    found = np.maximum(found, slopes / np.where(longest > 0, longest, np.inf))
    return np.clip(found, np.finfo(float).tiny, np.finfo(float).max)


def inner_start(model: ControlModel, share: float) -> Vector:
    """The start, off its bounds. It retreats if a vast bound has made the objective far worse."""
    box, space, start = model.box, model.variables, model.start
    x = moved_inside(box, space, start, share)
    is_zero = space.components.sizes(box.project(start)) == 0
    widest = float((is_zero * space.components.sizes(x)).max(initial=0.0)) / share
    if widest > 1 and (reference := _objective_size(model, box.keep_inside(start))) > 0:
        while widest > 1 and _objective_size(model, x) > FAR_WORSE * reference:
            widest *= RETREAT
            x = moved_inside(box, space, start, share, widest)
    return x


def _objective_size(model: ControlModel, x: Vector) -> float:
    try:
        return abs(model.evaluate(x).objective)
    except Breakdown:
        return np.inf


def moved_inside(box: Box, space: Space, x: Vector, share: float, widest: float = np.inf) -> Vector:
    """Entries on or beyond a bound, put inside it by a share of their component's size."""
    touched, x, widths = box.touched_by(x), box.project(x), box.upper - box.lower
    # Zero has no size of its own, so it borrows that of the box, or else the user's unit.
    sizes = space.components.sizes(x)
    of_box = space.components.sizes(np.where(np.isfinite(widths), widths, 0.0))
    for other in (np.minimum(of_box, widest), 1.0):
        sizes = np.where(sizes > 0, sizes, other)
    margins = touched * share * np.minimum(space.components.spread(sizes), widths)
    return box.keep_inside(x + np.where(x == box.lower, margins, -margins))


def _equilibrated(space: Space, product: LinearMap) -> Vector:
    """Ruiz's scaling, with the rows' norms from random products (Bradley and Murray)."""
    components, found = space.components, np.ones(space.components.count)
    for sweep in range(SWEEPS):
        root = np.sqrt(space.weights * components.spread(found))
        probes = (np.sign(space.random(PROBES * sweep + k)) for k in range(PROBES))
        squares = [components.sizes(product(p / root) / root) ** 2 for p in probes]
        norms = np.sqrt(np.sum(squares, axis=0) / PROBES)
        is_curved = norms > 0
        found[is_curved] *= norms[is_curved]
        if (np.abs(np.log(norms[is_curved])) <= np.log(SETTLED)).all():
            break
    return is_curved * found
