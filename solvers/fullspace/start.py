"""Points on the state equation, to start from or to go back to."""

from dataclasses import dataclass

import numpy as np

from ..protocol import Breakdown, ConstrainedModel
from ..scaling import inner_start
from ..space import Vector
from .program import Program
from .units import Units, units_of


@dataclass(frozen=True)
class Constants:
    solve_tol: float = 1e-4
    """The next step squares it."""
    retreats: int = 8
    """Of a start towards its bounds, each by the factor `margin`."""
    halvings: int = 5
    """Of the way back to a feasible start."""
    met: float = 1e-8
    """The violation, in natural units, up to which a start counts as feasible."""


CONSTANTS = Constants()


def first_point(
    model: ConstrainedModel, margin: float, *, factorize: bool | None
) -> tuple[Vector, Units]:
    """The start, off its bounds by about the share `margin` of its units.

    Zero has no size, so the first guess may be far too large. The units then are that guess's.
    """
    components, box = model.variables.components, model.box
    on_bounds, x = box.project(model.start), inner_start(model, margin)
    first = None
    for _ in range(CONSTANTS.retreats):
        units = units_of(model, x, factorize=factorize)
        excess = components.sizes(x - on_bounds) / (margin * units.sizes)
        if (excess <= margin**-0.5).all():
            return x, units
        first = first or (x, units)
        x = box.keep_inside(on_bounds + (x - on_bounds) / components.spread(np.maximum(excess, 1)))
    assert first is not None
    return first  # the model has no scale of its own near these bounds


def on_the_state_equation(model: ConstrainedModel, x: Vector, margin: float) -> Vector | None:
    """None if there is no state, or if it breaks its bounds by more than the share `margin`."""
    try:
        solved = model.solved(x, CONSTANTS.solve_tol)
    except Breakdown:
        return None
    components, inside = model.variables.components, model.box.keep_inside(solved)
    allowed = margin * components.spread(components.sizes(solved))
    return (
        None
        if model.variables.any(np.abs(solved - model.box.project(solved)) > allowed)
        else inside
    )


def feasible_on_the_way_back(program: Program, x: Vector) -> Vector | None:
    """If the user's start is feasible once its state is solved for: a feasible point towards x."""
    model = program.model
    start = _feasible(program, model.box.project(model.start))
    if start is None:
        return None
    trials = (start + 0.5**k * (x - start) for k in range(1, CONSTANTS.halvings + 1))
    return next((y for y in (_feasible(program, t) for t in trials) if y is not None), start)


def _feasible(program: Program, x: Vector) -> Vector | None:
    model = program.model
    try:
        solved = model.solved(x, CONSTANTS.met)
        whole = np.concatenate([solved, model.evaluate(solved).residual[program.sides]])
    except Breakdown:
        return None
    excess = np.abs(whole - program.box.project(whole)) / program.sizes
    return solved if model.variables.max(excess) <= CONSTANTS.met else None
