"""Armijo's search on the exact penalty function  f + penalty * |c|."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..protocol import Breakdown, LinearMap, Values
from ..space import ROUND_OFF, Vector
from ..trust_region import truncated_cg
from .point import Point
from .start import FORWARD_TOL, MARGIN


@dataclass(frozen=True)
class Constants:
    eta: float = 1e-8
    """Table 4.1 of the TRINS paper, and Table 5.1 of Byrd, Curtis and Nocedal."""
    halvings: int = 40
    corrections: int = 4
    contraction: float = 0.5
    """Of each correction against the last, as in Deuflhard's test of Newton's method."""
    credible: float = 0.1
    """The share of a step that may be left to correct."""
    cheap: float = 0.1
    """A correction whose curvature costs more than this share of the step's is bent."""
    bending_rtol: float = 1e-6
    bending_iterations: int = 10
    """Enough for a few stiff modes."""


CONSTANTS = Constants()


def meets_armijo(decrease: float, length: float, slope: float, noise: float) -> bool:
    """(2.18) of the TRINS paper, and (3.10) of Byrd, Curtis and Nocedal."""
    return decrease >= CONSTANTS.eta * length * slope - noise


@dataclass(frozen=True)
class Trial:
    x: Vector
    values: Values
    violation: float
    has_moved_slack: bool = False


def trial_at(point: Point, step: Vector, *, moves_slacks: bool = True) -> Trial | None:
    """None where the model is not finite."""
    program = point.program
    x = program.box.keep_inside(point.x + step)
    try:
        values = program.evaluate(x)
    except Breakdown:
        return None
    trial = Trial(x, values, program.equations.norm(values.residual))
    is_movable = moves_slacks and program.model.sides.size
    return _with_moved_slacks(point, step, trial) if is_movable else trial


def _with_moved_slacks(point: Point, step: Vector, trial: Trial) -> Trial:
    """A slack with room to spare takes up its constraint's curvature."""
    program, x, residual = point.program, trial.x.copy(), trial.values.residual.copy()
    surprise = (residual - point.values.residual - point.linear.apply(step))[program.sides]
    room = program.box[program.slacks].steps_from(x[program.slacks], 1 / 2)
    taken = np.where(room.project(surprise) == surprise, surprise, 0.0)
    x[program.slacks] += taken
    residual[program.sides] -= taken
    values, violation = Values(trial.values.objective, residual), program.equations.norm(residual)
    return Trial(x, values, violation, has_moved_slack=point.space.any(taken != 0))


def solved_trial(point: Point, step: Vector) -> Trial | None:
    """The end of a step, with the state solved for, as far as its bounds allow."""
    program, x = point.program, point.x + step
    if not program.model.states.size:
        return None
    try:
        solved = program.model.solved(program.without_slacks(x), FORWARD_TOL)
    except Breakdown:
        return None
    x[: len(solved)] = solved
    inside = program.box.steps_from(point.x, 1 - MARGIN)
    return trial_at(point, inside.project(x - point.x))


def corrected_trials(
    point: Point, step: Vector, hessian: LinearMap, *, moves_slacks: bool = True
) -> Iterator[Trial]:
    """A step's end, and then its second-order corrections, for as long as they contract.

    One that strays from the constraints is left out: its decrease would be mere luck.
    """
    aim = point.values.residual + point.linear.apply(step)
    length = last = point.space.norm(step)
    for _ in range(CONSTANTS.corrections + 1):
        if (trial := trial_at(point, step, moves_slacks=moves_slacks)) is None:
            return
        if is_nearer := trial.violation <= point.violation + point.violation_noise:
            yield trial
        correction = point.correction(trial.values.residual - aim)
        size = point.space.norm(correction)
        if not is_nearer and size <= CONSTANTS.credible * length:
            yield trial
        if not ROUND_OFF * length < size <= CONSTANTS.contraction * last:
            return
        step, last = step + _bent(point, correction, step, hessian), size
        step = point.barrier.longest_step(point.x, step) * step


def corrected(point: Point, step: Vector, trial: Trial, hessian: LinearMap) -> Trial | None:
    """(5.4) of the DCI paper, if that is shorter than the step.

    It also removes what inexact projections have let the step add to the violation.
    """
    correction = point.correction(trial.values.residual - point.values.residual)
    if not point.space.norm(correction) <= point.space.norm(step):
        return None
    step = step + _bent(point, correction, step, hessian)
    return trial_at(point, point.barrier.longest_step(point.x, step) * step)


def _bent(point: Point, correction: Vector, step: Vector, hessian: LinearMap) -> Vector:
    gain = abs(point.space.dot(step, hessian(step)))
    return least_curved(point, correction, hessian, gain, point.space.norm(step))


def least_curved(
    point: Point, correction: Vector, hessian: LinearMap, gain: float, radius: float
) -> Vector:
    """The shortest correction may excite a stiff mode. If that costs much of a step's `gain`, it
    is bent along the constraints, by up to `radius`.
    """
    if point.space.dot(correction, pull := hessian(correction)) <= CONSTANTS.cheap * gain:
        return correction
    rtol, limit = CONSTANTS.bending_rtol, CONSTANTS.bending_iterations
    along = truncated_cg(point.space, pull, hessian, point.project, rtol=rtol, limit=limit).step
    return correction + along if point.space.norm(along) <= radius else correction


def merit_decrease(point: Point, trial: Trial, penalty: float) -> float:
    return penalty * (point.violation - trial.violation) - point.objective_change(
        trial.x, trial.values
    )


def merit_noise(point: Point, penalty: float) -> float:
    return point.noise + penalty * point.violation_noise


def acceptable_trials(
    point: Point, step: Vector, hessian: LinearMap, slope: float, penalty: float
) -> Iterator[tuple[float, Trial]]:
    """Step lengths that pass, longest first. `slope` is the decrease promised for the whole."""
    length, noise = point.barrier.longest_step(point.x, step), merit_noise(point, penalty)

    def passes(trial: Trial) -> bool:
        return meets_armijo(merit_decrease(point, trial, penalty), length, slope, noise)

    for _ in range(CONSTANTS.halvings):
        if trial := next(filter(passes, corrected_trials(point, length * step, hessian)), None):
            yield length, trial
        length /= 2
