"""Phase 1: find a feasible point, or a stationary point of the violation."""

from dataclasses import dataclass

from ..convergence import Verdict
from ..driver import Halt
from ..protocol import Breakdown
from ..space import Vector
from ..trip import Trip, TripOptions
from .program import Program
from .violation import Violation

LIMIT = 100
ENOUGH = 1e-8  # the factor by which the squared violation must fall
STATIONARY = 1e-9
PATIENCE, PROGRESS = 15, 1e-4


@dataclass(frozen=True)
class Restoration:
    x: Vector
    iterations: int
    culprit: str | None = None
    """If no step from x lowers the violation: the constraint that is broken most."""


def phase_one(program: Program, x: Vector) -> Restoration:
    """TRIP on the violation. It keeps the state equation, unless that is what fails."""
    model, found = program.model, Restoration(x, 0)
    can_keep = not program.is_algebraic and not program.units.singular
    can_break = not can_keep or model.factorization_is_cheap
    for keep_equation in [True] * can_keep + [False] * can_break:
        try:
            return _minimise(Violation(program, x, keep_equation))
        except (Breakdown, Halt):
            continue
    return found


def _minimise(violation: Violation) -> Restoration:
    trip = Trip(violation, TripOptions(), STATIONARY)
    values: list[float] = []  # at the iterates that meet the equations kept
    for iteration in range(LIMIT):
        measures = trip.measures
        is_stationary = measures.error <= STATIONARY
        verdict = trip.verdict(at_floor=False) if is_stationary else Verdict(False)
        if measures.infeasibility < 1e-3:
            values.append(measures.objective)
            if values[-1] <= ENOUGH * values[0]:
                return Restoration(trip.x, iteration)
            stuck = len(values) > PATIENCE and values[-1] > (1 - PROGRESS) * values[-PATIENCE]
            if stuck or verdict.is_minimum:
                return Restoration(trip.x, iteration, violation.culprit(trip.x))
        trip.step() if verdict.better is None else trip.jump(verdict.better)
    if not values:
        raise Breakdown("the state equation could not be met")
    return Restoration(trip.x, LIMIT)
