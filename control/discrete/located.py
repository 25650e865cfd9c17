"""Where the unknowns of the whole augmented matrix lie, for its multigrid cycle."""

from collections.abc import Iterator

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.augmented.composite_grid import Role, Unknowns
from ..linear.multigrid.lattice import Points, lattice_over
from ..solvers.space import Labels, Vector
from ..unknowns.layout import Layout, Variable
from .splits import nodes_of


def unknowns_of(compiled: CompiledProblem) -> Unknowns:
    """Those without a position, such as Constants, are on all grids."""
    layout, comm = compiled.layout, compiled.layout.comm
    states = [(Role.STATE, *part) for part in _parts(layout, layout.states)]
    controls = [(Role.CONTROL, *part) for part in _parts(layout, layout.controls)]
    multipliers = [(Role.MULTIPLIER, layout.size + rows, points) for _, rows, points in states]
    of_states = [points for _, _, points in states if points is not None]
    to_lattice, cells = lattice_over(comm, max(of_states, key=lambda p: comm.allreduce(len(p))))
    size, labels = layout.size + layout.state_size, list[tuple[Role, int, int]]()
    positions, component = np.zeros((len(cells), size)), np.zeros(size, dtype=np.int64)
    is_free, is_kept = np.ones(size, dtype=bool), np.zeros(size, dtype=bool)
    for field, (role, rows, points) in enumerate(states + controls + multipliers):
        if points is None:
            is_kept[rows] = True
        else:
            positions[:, rows] = to_lattice(points)[:, :, None, None]
        _, count, steps = rows.shape
        component[rows] = len(labels) + np.arange(count * steps).reshape(count, steps)
        labels += [(role, field, step) for step in range(steps)] * count
    is_free[compiled.dirichlet.rows] = is_free[layout.size + compiled.dirichlet.rows] = False
    roles, fields, in_time = np.transpose(labels)
    grid = Points(comm, positions, cells, component, len(labels))
    return Unknowns(grid, roles, fields, in_time, is_free, is_kept)


def _parts(layout: Layout, variables: list[Variable]) -> Iterator[tuple[Labels, Vector | None]]:
    """Of each field: its rows by node, component and step, and where the nodes lie."""
    for variable in variables:
        starts = [slot.start for slot in variable.slots.values()]
        starts = starts[:1] if variable.field in layout.static else starts
        for rows, points in nodes_of(variable.field):
            yield np.add.outer(rows, starts), points
