"""What a solve does first."""

import numpy as np

from ..compiled.problem import CompiledProblem
from ..solvers.space import Vector
from .free_levels import free_levels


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
