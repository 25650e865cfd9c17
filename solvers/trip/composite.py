"""The composite step of Algorithm 5.2.1, from a model that is made convex where it has to be."""

from dataclasses import replace

import numpy as np

from ..protocol import Breakdown, SingularJacobian, split
from ..space import Vector
from .constants import TRIP
from .merit import CompositeStep
from .point import ReducedPoint
from .preconditioner import Preconditioner
from .quadratic import Quadratic
from .tangential import Region, TangentialProblem


def composite_step(
    quadratic: Quadratic,
    preconditioner: Preconditioner,
    region: Region,
    *,
    to_boundary: float,
    normal_share: float,
    convexity: float,
    first_convexity: float,
    forcing: float,
    floor: float,
    may_yield: bool,
) -> tuple[CompositeStep, float]:
    """The step, and its convexity: the multiple of `_own_curvature` that its model needed.

    Following negative curvature to the region's edge would drive a few values to their bounds for
    good, and end in a poor minimum.
    """
    point = quadratic.point
    gradient_change, multiplier_change, _ = quadratic.normal_response
    gradient = point.gradient + normal_share * gradient_change
    normal = point.normal if normal_share == 1 else normal_share * point.normal
    steps = point.steps.steps_from(
        split(point.model, normal)[1], to_boundary, point.clearance
    ).relaxed()
    iterations, own = 0, _own_curvature(point) if convexity else point.softest.weights
    for _ in range(TRIP.convexifications):
        shift = convexity * own
        problem = TangentialProblem(quadratic, gradient, shift, steps, region, preconditioner)
        tangential = problem.solve(
            TRIP.convexified_forcing if convexity else forcing, floor, may_yield=may_yield
        )
        iterations += tangential.iterations
        if tangential.concave is None:
            break
        (direction, down), own = tangential.concave, _own_curvature(point)
        if quadratic.round_off(direction) > max(down, point.softest.norm(direction) ** 2):
            # The state responds so strongly that round-off hides the control's own curvature.
            raise SingularJacobian("the linearised state equation is nearly singular")
        down /= point.metric.dot(direction, own * direction)
        convexity = max(convexity + 2 * down, TRIP.convexity_growth * convexity, first_convexity)
        if tangential.decrease:
            break
    else:
        raise Breakdown("the Hessian is not finite")
    slope, of_shift = point.metric.dots(
        (gradient, tangential.step), (shift * tangential.step, tangential.step)
    )
    decrease = tangential.decrease + of_shift / 2
    lifted = quadratic.lift(tangential.step) if tangential.lifted is None else tangential.lifted
    tangent = split(point.model, lifted)[0]
    states = point.relative(split(point.model, point.normal)[0], tangent)
    lengths = states.norms(split(point.model, normal)[0], tangent)
    step = CompositeStep(
        normal=normal,
        normal_share=normal_share,
        tangential=replace(tangential, decrease=decrease, iterations=iterations),
        lifted=lifted,
        slope=slope,
        multiplier=point.multiplier + normal_share * multiplier_change,
        steps=steps,
        states=states,
        normal_length=lengths[0],
        tangent_length=lengths[1],
    )
    return step, convexity


def _own_curvature(point: ReducedPoint) -> Vector:
    """The Lagrangian's Hessian by the control, lumped and made positive, and the least known.

    For a density, adding it once leaves the convex part of the compliance's Hessian.
    """
    model = point.model
    units = model.controls.components.spread(np.array(point.scales.curvature) ** -0.5)
    product = point.hessian(np.concatenate([model.states.zeros(), units]))
    return np.abs(split(model, product)[1]) / units + point.softest.weights * TRIP.softest_share
