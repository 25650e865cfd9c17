"""Where a full-space method starts: off the bounds, and if possible on the state equation."""

import numpy as np

from ..protocol import Breakdown, ConstrainedModel
from ..scaling import inner_start
from ..space import Vector
from .phase_one import phase_one
from .program import Program
from .units import Units, units_of

MARGIN = 1e-2  # the share of its natural size by which a start keeps from a bound, as in Ipopt
RETREATS = 8  # of a start towards its bounds, each by about that share
FORWARD_TOL = 1e-4  # the next step squares it
SPURIOUS = 1e6  # a state that makes a control's natural size so much smaller is no solution


def first_point(model: ConstrainedModel, *, factorize: bool | None) -> tuple[Vector, Units]:
    """The start, off its bounds by about the share MARGIN of its units.

    Zero has no size, so the first guess may be far too large. The units then are that guess's.
    """
    components, box = model.variables.components, model.box
    on_bounds, x = box.project(model.start), inner_start(model, MARGIN)
    first = None
    for _ in range(RETREATS):
        units = units_of(model, x, factorize=factorize)
        excess = components.sizes(x - on_bounds) / (MARGIN * units.sizes)
        if (excess <= MARGIN**-0.5).all():
            return x, units
        first = first or (x, units)
        x = box.keep_inside(on_bounds + (x - on_bounds) / components.spread(np.maximum(excess, 1)))
    assert first is not None
    return first  # the model has no scale of its own near these bounds


def solved_start(program: Program, x: Vector, factorize: bool | None) -> tuple[Vector, Units]:
    """x with its state solved for. Raises `Breakdown` if there is none.

    If that state breaks its bounds, phase 1 changes the control too. Merely clipped, the state
    would be far from its equation and next to its bounds, where interior steps jam.
    """
    model, components = program.model, program.model.variables.components
    solved = model.solved(x, FORWARD_TOL)
    x = model.box.keep_inside(solved)
    units = units_of(model, x, factorize=factorize)
    # Where no state exists, Newton's method may end far out, with a singular Jacobian.
    shrinkage = (program.units.sizes / units.sizes)[model.states.components.count :]
    if units.singular or not shrinkage.max(initial=0.0) < SPURIOUS:
        raise Breakdown("the state equation has no regular solution")
    if model.variables.any(
        np.abs(solved - x) > MARGIN * components.spread(components.sizes(solved))
    ):
        x = model.box.keep_inside(phase_one(Program(model, units, factorize), solved).x)
        units = units_of(model, x, factorize=factorize)
    return x, units
