"""Where a full-space method starts: off the bounds, and if possible on the state equation."""

import numpy as np

from ..protocol import Breakdown
from ..space import Vector
from ..standard.program import Program
from ..standard.units import Units, units_of
from .phase_one import phase_one

MARGIN = 1e-2  # the share of its natural size by which a start keeps from a bound, as in Ipopt
# Of the excess: how far inside a broken bound phase 1 aims. To end just on it is an ill-posed fit,
# which takes many steps and leaves a wild control.
INSET = 0.3
FORWARD_TOL = 1e-4  # the next step squares it
SPURIOUS = 1e6  # a state that changes a natural size by so much is no solution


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
    excess = np.abs(solved - x)
    if model.variables.any(excess > MARGIN * components.spread(components.sizes(solved))):
        # The start keeps that margin from its bounds, so a smaller violation is lost anyway.
        room = np.minimum(components.spread(components.sizes(x)), model.box.upper - model.box.lower)
        inset = INSET * np.minimum(excess, room)
        restored = phase_one(Program(model, units, factorize), solved, MARGIN**2, inset)
        x = model.box.keep_inside(restored.x)
        units = units_of(model, x, factorize=factorize)
    return x, units
