"""What a solve does first."""

from collections.abc import Sequence

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.matrices import Block, BlockOperator
from ..solvers.box import Box
from ..solvers.space import Space, Vector
from .free_levels import free_levels

TOUCHING = 1e-12  # of the largest bound or Dirichlet value: round-off, as in sin(pi x) at 1


def prepare(compiled: CompiledProblem) -> tuple[CompiledProblem, Vector]:
    """Take in the user's present data. Returns the problem with its free levels pinned, and the
    start. The problem that was given stays as it is, for other solves.
    """
    compiled.refresh()
    start = compiled.read()
    levels = free_levels(compiled, start) if compiled.pins_levels else []
    if not levels:
        return compiled, start
    pinned = compiled.with_levels(levels)
    x = np.concatenate([start, np.zeros(pinned.layout.size - len(start))])
    return pinned, pinned.levels.pinned(x)


def lift_met_bounds(compiled: CompiledProblem, box: Box, imposed: Sequence[Block]) -> str:
    """Dirichlet data may lie on a state bound, where a barrier would have no room.

    Returns a sentence on the first bound that they break, or nothing.
    """
    if not compiled.state_bounds:
        return ""
    layout, dirichlet = compiled.layout, compiled.dirichlet
    space, data = Space(layout.comm, np.ones(layout.size)), np.full(layout.size, np.nan)
    by_control = BlockOperator((layout.state_size, layout.size), imposed).apply(space.random())
    data[dirichlet.rows] = np.where(by_control[dirichlet.rows] == 0, dirichlet.data(), np.nan)
    for bound in compiled.state_bounds:
        own = np.concatenate([np.arange(s.start, s.stop) for s in bound.variable.slots.values()])
        given = own[~np.isnan(data[own])]
        sources = [c.source for c in dirichlet.conditions if bound.variable in c.states(layout)]
        for sign, side in ((-1, box.lower), (1, box.upper)):
            # The loosest value may stand for no bound, as 1e20 does.
            limits = side[own][sign * side[own] < space.max(sign * side[own], -np.inf)]
            largest = space.max(np.abs(np.concatenate([limits, data[given], *sources])))
            if (excess := space.max(sign * (data[given] - side[given]))) > TOUCHING * largest:
                return f"the Dirichlet data break the {bound.name} by up to {excess:.2g}"
        box.lower[given], box.upper[given] = -np.inf, np.inf
    return ""
