"""Armijo's search on the exact penalty function  f + penalty * |c|."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..protocol import Breakdown, Values
from ..space import Vector
from .point import Point


@dataclass(frozen=True)
class Constants:
    eta: float = 1e-8
    """Table 4.1 of the TRINS paper, and Table 5.1 of Byrd, Curtis and Nocedal."""
    halvings: int = 40
    corrections: int = 3
    """A step that was halved more often is not spoilt by the constraints' curvature alone."""


CONSTANTS = Constants()


def meets_armijo(decrease: float, length: float, slope: float, noise: float) -> bool:
    """(2.18) of the TRINS paper, and (3.10) of Byrd, Curtis and Nocedal."""
    return decrease >= CONSTANTS.eta * length * slope - noise


@dataclass(frozen=True)
class Trial:
    x: Vector
    values: Values
    violation: float


def trial_at(point: Point, step: Vector) -> Trial | None:
    """None where the model is not finite."""
    program = point.program
    x = program.box.keep_inside(point.x + step)
    try:
        values = program.evaluate(x)
    except Breakdown:
        return None
    return Trial(x, values, program.equations.norm(values.residual))


def corrected(point: Point, step: Vector, trial: Trial) -> Trial | None:
    """The trial after a second-order correction, which cancels the constraints' curvature."""
    surprise = trial.values.residual - point.values.residual - point.linear.apply(step)
    correction = point.correction(surprise)
    if not point.space.norm(correction) <= point.space.norm(step):
        return None
    return trial_at(
        point, point.barrier.longest_step(point.x, step + correction) * (step + correction)
    )


def merit_decrease(point: Point, trial: Trial, penalty: float) -> float:
    return penalty * (point.violation - trial.violation) - point.objective_change(
        trial.x, trial.values
    )


def merit_noise(point: Point, penalty: float) -> float:
    return point.noise + penalty * point.violation_noise


def acceptable_trials(
    point: Point, step: Vector, slope: float, penalty: float
) -> Iterator[tuple[float, Trial]]:
    """Step lengths that pass, longest first. `slope` is the decrease promised for the whole."""
    length, noise = point.barrier.longest_step(point.x, step), merit_noise(point, penalty)

    def passes(trial: Trial) -> bool:
        return meets_armijo(merit_decrease(point, trial, penalty), length, slope, noise)

    for halvings in range(CONSTANTS.halvings):
        trial = trial_at(point, length * step)
        if trial and halvings < CONSTANTS.corrections and not passes(trial):
            trial = corrected(point, length * step, trial)
        if trial and passes(trial):
            yield length, trial
        length /= 2
