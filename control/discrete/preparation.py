"""What a solve does first."""

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.matrices import BlockOperator, Resources
from ..solvers.space import Vector
from .equation import Residual
from .functional import Functional
from .misfit import Misfit
from .workspace import Workspace


def prepare(compiled: CompiledProblem, resources: Resources) -> Vector:
    """Take in the user's present data, fix the gauges, and return the start."""
    compiled.dirichlet.pin(np.empty(0, dtype=int))
    compiled.refresh()
    start, taken = compiled.read(), np.zeros(compiled.layout.step_size)
    taken[compiled.dirichlet.step_rows] = 1.0
    if candidates := compiled.gauges.candidates(taken):
        _test_gauges(compiled, resources, start, candidates)
    compiled.dirichlet.pin(compiled.gauges.pinned_rows)
    return compiled.gauges.pinned(start)


def _test_gauges(
    compiled: CompiledProblem, resources: Resources, start: Vector, candidates: list[Vector]
) -> None:
    layout, rows, box = compiled.layout, compiled.dirichlet.rows, compiled.box()
    residual = Residual(compiled, resources)
    imposed = BlockOperator((layout.state_size, layout.size), residual.imposed)
    size = max(layout.comm.allgather(np.abs(start).max(initial=0.0))) or 1.0
    noise = np.random.default_rng(layout.comm.rank).random(layout.size)
    points = [start.copy(), start + 0.01 * size * noise]
    for x in points:
        x[rows] = compiled.dirichlet.data() + imposed.apply(x)[rows]

    workspace = Workspace(resources)

    def scalars(x: Vector) -> Vector:
        misfits = [Misfit(each, resources) for each in compiled.observations]
        terms = [(compiled.objective, misfits), *((each, []) for each in compiled.integrals)]
        return np.array([Functional(layout, k, workspace, m).value(x) for k, m in terms])

    bounded = box[: layout.step_size].is_bounded
    for level in candidates:
        if not layout.comm.allreduce(level @ bounded):
            compiled.gauges.test(level, points[0], points[1], residual, scalars)
