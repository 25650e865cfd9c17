"""What the objective and the rows are made of, if nothing cancels. Errors are held against that."""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .iterate import Iterate
from .protocol import Breakdown
from .space import ROUND_OFF, Mask, Vector, reduced

UNRESOLVED = 1e-7  # of the terms that cancel in a sum: the floor of errors relative to it
# Shares of an entry. At the first only the lowest order counts, and it does not underflow. From one
# to the next, a slope that rounds to a single bit gains four digits.
NEAR_ZERO = np.geomspace(1e-100, 1, 26).tolist()
CONFIRMED = 0.1  # of a change that derivatives predict: what the true one must reach


@dataclass(frozen=True)
class Terms:
    floors: Vector
    """For each component of x, what stands in for entries that are zero."""
    first_order: float
    second_order: float
    rows: Vector


def terms_of(iterate: Iterate, floors: Vector) -> Terms:
    """Next to a singularity, such as that of sqrt(u), the floors would be multiplied by vast
    derivatives. So where they make up most of the terms, values must bear them out.
    """
    space, linear, x = iterate.model.variables, iterate.linearization, iterate.x

    def shake() -> Vector:
        return space.signs * space.components.spread(floors)

    def own_terms(slopes: Vector) -> tuple[float, float]:
        """On this rank: with x, and with the floors."""
        sizes = np.abs(slopes)
        return sizes @ np.abs(x), sizes @ space.components.spread(floors)

    orders = own_terms(linear.gradient), own_terms(linear.objective_hessian(x + shake()))
    (first, first_of_floor), (second, second_of_floor) = reduced(space.comm, orders).tolist()
    rows = linear.jacobian.apply(space.signs * np.abs(x))
    rows_of_floor = linear.jacobian.apply(shake())
    own, of_floor = _row_sizes(iterate, rows, rows_of_floor)
    prevails = first_of_floor > first or second_of_floor > second or space.any(of_floor > own)
    if prevails and not derivatives_hold_over(iterate, shake()):
        return terms_of(iterate, 0 * floors)
    rows = np.abs(rows + rows_of_floor) + np.abs(iterate.values.residual)
    return Terms(floors, first + first_of_floor, second + second_of_floor, rows)


def magnitudes(iterate: Iterate, terms: Terms) -> Vector:
    """Of each entry of x."""
    return np.abs(iterate.x) + iterate.model.variables.components.spread(terms.floors)


def derivatives_hold_over(iterate: Iterate, change: Vector) -> bool:
    """Whether the objective and the rows change about as much as they predict, or more."""
    model, linear, x, here = iterate.model, iterate.linearization, iterate.x, iterate.values
    fits = model.box.project(x + change) == x + change
    moved = model.box.keep_inside(x + np.where(fits, change, -change))
    try:
        there = model.evaluate(moved)
    except Breakdown:
        return False
    space, change = model.variables, moved - x
    predicted = space.dot(linear.gradient + linear.objective_hessian(change) / 2, change)
    found = abs(there.objective - here.objective) + ROUND_OFF * abs(here.objective)
    rows = there.residual - here.residual, here.residual, linear.jacobian.apply(change)
    of_rows, of_values, for_rows = _row_sizes(iterate, *rows)
    falls_short = of_rows + ROUND_OFF * of_values < CONFIRMED * for_rows
    return found >= CONFIRMED * abs(predicted) and not space.any(falls_short)


def objective_at_zero(iterate: Iterate, entries: Mask) -> float:
    """Where these entries are zero. Infinite if a bound or a row forbids that, and not a
    number if the model is none there, as u ln u.
    """
    model, first = iterate.model, iterate.model.states.local_size
    x = np.where(entries, 0.0, iterate.x)
    if model.variables.any(entries & (model.box.project(x) != x)):
        return math.inf
    try:
        values = model.evaluate(x)
    except Breakdown:
        return math.nan
    terms = iterate.linearization.jacobian.apply(model.variables.signs * x)
    violations = np.append(values.residual[:first], iterate.side_excess(values))
    of_violations, of_terms = _row_sizes(iterate, violations, terms)
    is_forbidden = model.variables.any(~(of_violations <= CONFIRMED * of_terms))
    return math.inf if is_forbidden else values.objective


def has_slope_at_zero(iterate: Iterate, entries: Mask, magnitude: Vector) -> bool:
    """Whether an objective that vanishes with these entries does so in proportion.

    Constants that cancel hide the slope up to some distance, so it is taken just beyond that.
    """
    model, step = iterate.model, iterate.model.variables.signs * magnitude

    def at(share: float) -> float:
        x = share * step
        x = model.box.project(np.where(model.box.project(x) == x, x, -x))
        return model.evaluate(np.where(entries, x, iterate.x)).objective

    with suppress(Breakdown):
        for nearer, share in pairwise(NEAR_ZERO):
            if at(nearer):
                near = at(share)
                return abs(at(2 * share) - 2 * near) < CONFIRMED * abs(near)
    return False


def at_start(iterate: Iterate) -> tuple[Vector, float, float]:
    """The start as the linearised constraints would move it, with its objective and second-order
    terms. An entry that has gone towards a bound cannot run away, and stays as it is.
    """
    model, space, x = iterate.model, iterate.model.variables, iterate.x
    start = np.where(np.isfinite(model.box.distance(x, model.start - x)), x, model.start)
    start = model.box.keep_inside(start + (iterate.along_constraints(start - x) - (start - x)))
    bend = iterate.linearization.objective_hessian(space.signs * start)
    try:
        value = model.evaluate(start).objective
    except Breakdown:
        value = iterate.values.objective
    return start, value, space.dot(np.abs(bend), np.abs(start))


def _row_sizes(iterate: Iterate, *vectors: Vector) -> Vector:
    """A line for each: its size in each component's equations, and in this rank's side rows."""
    states = iterate.model.states
    of_states = states.components.sizes_of(*(each[: states.local_size] for each in vectors))
    return np.hstack([of_states, np.abs([each[states.local_size :] for each in vectors])])
