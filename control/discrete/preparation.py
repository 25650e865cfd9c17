"""What a solve does first."""

import numpy as np

from ..compiled.problem import System
from ..linear.matrices import BlockOperator, Resources
from ..solvers.space import Vector
from .equation import Residual
from .functional import Functional
from .misfit import Misfit
from .workspace import Workspace


def prepare(system: System, resources: Resources) -> Vector:
    """Take in the user's present data, fix the gauges, and return the start."""
    system.dirichlet.pin(np.empty(0, dtype=int))
    system.refresh()
    start, taken = system.read(), np.zeros(system.layout.step_size)
    taken[system.dirichlet.step_rows] = 1.0
    if candidates := system.gauges.candidates(taken):
        _test_gauges(system, resources, start, candidates)
    system.dirichlet.pin(system.gauges.pinned_rows)
    return system.gauges.pinned(start)


def _test_gauges(
    system: System, resources: Resources, start: Vector, candidates: list[Vector]
) -> None:
    layout, rows, box = system.layout, system.dirichlet.rows, system.box()
    residual = Residual(system, resources)
    imposed = BlockOperator((layout.state_size, layout.size), residual.imposed)
    size = max(layout.comm.allgather(np.abs(start).max(initial=0.0))) or 1.0
    noise = np.random.default_rng(layout.comm.rank).random(layout.size)
    points = [start.copy(), start + 0.01 * size * noise]
    for x in points:
        x[rows] = system.dirichlet.data() + imposed.apply(x)[rows]

    workspace = Workspace(resources)

    def scalars(x: Vector) -> Vector:
        misfits = [Misfit(each, resources) for each in system.observations]
        terms = [(system.objective, misfits), *((each, []) for each in system.integrals)]
        return np.array([Functional(layout, k, workspace, m).value(x) for k, m in terms])

    bounded = box[: layout.step_size].is_bounded
    for level in candidates:
        if not layout.comm.allreduce(level @ bounded):
            system.gauges.test(level, points[0], points[1], residual, scalars)
