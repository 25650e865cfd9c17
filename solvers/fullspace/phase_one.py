"""Phase 1: find a feasible point, or a stationary point of the violation."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..convergence import Verdict
from ..driver import Halt
from ..protocol import Breakdown
from ..space import Vector
from ..standard.program import Program
from ..trip import Trip, TripOptions
from .violation import Violation


@dataclass(frozen=True)
class Constants:
    iterations: int = 100
    enough: float = 1e-8
    """The factor by which the squared violation must fall, before the method takes over again."""
    stationary: float = 1e-9
    nearly_feasible: float = 1e-3
    """Only so near the state equation does the violation's value mean something."""
    patience: int = 15
    progress: float = 1e-4
    """Less of a fall in so many iterations counts as none."""
    slow_progress: float = 0.01
    """The same in the second half of all iterations. The least violation of a state bound is an
    ill-posed fit, whose last digits come slowly.
    """
    growing_steps: int = 8
    """If each of so many is longer than the last, that is no chance."""
    met: float = 1e-8
    """The violation, in natural units, up to which a point counts as feasible."""


CONSTANTS = Constants()


@dataclass(frozen=True)
class Restoration:
    x: Vector
    iterations: int
    culprit: str | None = None
    """If no step from x lowers the violation: the constraint that is broken most."""
    in_given_units: Vector | None = None
    """Then also the point to report, if its user would weigh the rows otherwise."""


def phase_one(
    program: Program, x: Vector, enough: float = CONSTANTS.enough, inset: Vector | float = 0.0
) -> Restoration:
    """A violation that no step lowers proves nothing, if the user's start is feasible."""
    found = _least_violation(program, x, enough, inset)
    if found.culprit and (feasible := _feasible_start(program)) is not None:
        return Restoration(feasible, found.iterations)
    if found.culprit:
        retry = _from_the_start if program.model.states.size else _in_given_units
        with suppress(Breakdown, Halt):
            return retry(program, found)
    return found


def _least_violation(
    program: Program, x: Vector, enough: float, inset: Vector | float
) -> Restoration:
    """TRIP on the violation. It keeps the state equation, unless that is what fails."""
    model = program.model
    can_keep = model.states.size > 0 and not (program.units.singular or program.units.is_unstable)
    can_break = not can_keep or model.factorization_is_cheap
    for keep_equation in [True] * can_keep + [False] * can_break:
        with suppress(Breakdown, Halt):
            violation = Violation(program, x, keep_equation, program.units.rows, inset)
            return _minimise(violation, enough)
    return Restoration(x, 0)


def _in_given_units(program: Program, found: Restoration) -> Restoration:
    """Where the sum of the rows' squares is least, as their user would check it.

    Other weights may also open a way to feasibility.
    """
    natural = Violation(program, found.x, False, program.units.rows)
    plain = _minimise(Violation(program, found.x, False, np.ones_like(program.units.rows)))
    if _is_better(natural, plain.x, found.x):
        return replace(plain, iterations=found.iterations)
    return replace(found, in_given_units=plain.x)


def _from_the_start(program: Program, found: Restoration) -> Restoration:
    """The method may have led to where the model ends, such as to a nearly inverted mesh."""
    model = program.model
    start = model.solved(model.box.keep_inside(model.start), CONSTANTS.nearly_feasible)
    violation = Violation(program, start, True, program.units.rows)
    again = _minimise(violation)
    solved = (model.solved(each.x, CONSTANTS.met) for each in (again, found))
    return again if _is_better(violation, *solved) else found


def _is_better(violation: Violation, x: Vector, other: Vector) -> bool:
    return violation.evaluate(x).objective < violation.evaluate(other).objective / 2


def _minimise(violation: Violation, enough: float = CONSTANTS.enough) -> Restoration:
    trip = Trip(violation, TripOptions(), CONSTANTS.stationary)
    values: list[float] = []  # at the iterates that meet the equations kept
    lengths, target = deque([0.0], CONSTANTS.growing_steps), 0.0
    for iteration in range(CONSTANTS.iterations):
        measures = trip.measures
        is_stationary = measures.error <= CONSTANTS.stationary
        verdict = trip.verdict(at_floor=False) if is_stationary else Verdict(False)
        left = violation.without_inset(trip.x)
        if measures.infeasibility < CONSTANTS.nearly_feasible:
            target = target if values else enough * left
            values.append(measures.objective)
            if left <= target:
                return Restoration(trip.x, iteration)
            is_level = (
                len(values) > CONSTANTS.patience
                and values[-1] > (1 - CONSTANTS.progress) * values[-CONSTANTS.patience]
            )
            if (is_level and not _are_growing(lengths)) or verdict.is_minimum:
                return Restoration(trip.x, iteration, violation.culprit(trip.x))
        elif values and left <= target:
            # Only the state equation is left. A step would also seek the fit's costly last digits.
            with suppress(Breakdown):
                x = violation.solved(trip.x, CONSTANTS.nearly_feasible)
                if violation.without_inset(x) <= target:
                    return Restoration(x, iteration)
        report = trip.step() if verdict.better is None else trip.jump(verdict.better)
        lengths.append(report.accepted * report.length)
    if not values:
        raise Breakdown("the state equation could not be met")
    is_level = values[-1] > (1 - CONSTANTS.slow_progress) * values[len(values) // 2]
    is_stuck = is_level and len(values) > 2 * CONSTANTS.patience and not _are_growing(lengths)
    return Restoration(
        trip.x, CONSTANTS.iterations, violation.culprit(trip.x) if is_stuck else None
    )


def _are_growing(lengths: Sequence[float]) -> bool:
    """The first steps away from a saddle gain as little as the last ones towards a minimum."""
    return all(before < after for before, after in pairwise(lengths))


def _feasible_start(program: Program) -> Vector | None:
    """The user's, if it is feasible once its state is solved for."""
    model = program.model
    try:
        solved = model.solved(model.box.project(model.start), CONSTANTS.met)
        whole = np.concatenate([solved, model.evaluate(solved).residual[program.sides]])
    except Breakdown:
        return None
    excess = np.abs(whole - program.box.project(whole)) / program.sizes
    return solved if model.variables.max(excess) <= CONSTANTS.met else None
