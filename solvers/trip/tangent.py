"""TRIP's iterate as the test of convergence needs it."""

from dataclasses import replace

import numpy as np

from ..curvature import TangentModel
from ..protocol import LinearMap
from ..space import ROUND_OFF, Vector
from . import conditions
from .constants import TRIP
from .point import ReducedPoint
from .preconditioner import STIFFEST, AlongRows, Preconditioner

UNEVEN = 1e4  # a factorised preconditioner holds the stiff modes, which the random probe lacks


def tangent_model(
    point: ReducedPoint,
    hessian: LinearMap,
    preconditioner: Preconditioner,
    thorough: bool,
    accuracy: float,
) -> TangentModel:
    rtol = max(
        0.0 if thorough else min(TRIP.loosest_solve / point.stiffness**0.5, accuracy),
        TRIP.tight_solve,
    )
    block, most = point.linearization.control_block, STIFFEST * point.metric.weights
    shift = point.held * conditions.bound_term(point.lagrangian_gradient, point.room, most)
    inverse = preconditioner.inverse(point, shift, factorize=thorough)
    diagonal = np.maximum(np.abs(block.apply(point.metric.signs)), point.softest.weights) + shift
    space = replace(point.metric, weights=diagonal)
    steps = point.steps.relaxed().held(point.row_multipliers)

    def product(step: Vector) -> Vector:
        return point.reduce(hessian(point.lift(step, rtol)), rtol)[0] + shift * step

    def moved(step: Vector) -> tuple[Vector, Vector]:
        step = steps.project(step, diagonal)[0]
        return step, point.model.box.keep_inside(point.x + point.lift(step, rtol))

    probe = np.sqrt(diagonal) * space.random() + preconditioner.learnt.random()
    is_plain = preconditioner.learnt.is_empty and not preconditioner.factorizes
    return TangentModel(
        space,
        gradient=~point.held * point.lagrangian_gradient,
        hessian=product,
        project=AlongRows(space, inverse, steps.rows[steps.limits.fixed]).project,
        moved=moved,
        probe=~point.box.fixed * probe,
        accuracy=ROUND_OFF if thorough else rtol,
        unevenness=UNEVEN if preconditioner.factorizes else 1.0,
        is_regularization=is_plain and not space.any(~point.held & (block.lumped <= 0)),
    )
