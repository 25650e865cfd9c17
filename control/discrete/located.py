"""Where the unknowns of the whole augmented matrix lie, for its multigrid cycle."""

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.augmented.composite_grid import Role, Unknowns
from ..linear.multigrid.lattice import Points, lattice_over
from .splits import nodes_of


def unknowns_of(compiled: CompiledProblem) -> Unknowns:
    """Those without a position, such as Constants, are on all grids."""
    layout, comm = compiled.layout, compiled.layout.comm
    parts = [
        (role, first + variable.slots[0].start + rows, points)
        for role, first, variables in (
            (Role.STATE, 0, layout.states),
            (Role.CONTROL, 0, layout.controls),
            (Role.MULTIPLIER, layout.size, layout.states),
        )
        for variable in variables
        for rows, points in nodes_of(variable.field)
    ]
    of_states = [points for role, _, points in parts if role is Role.STATE and points is not None]
    to_lattice, cells = lattice_over(comm, max(of_states, key=lambda p: comm.allreduce(len(p))))
    size, labels = layout.size + layout.state_size, list[tuple[Role, int]]()
    positions, component = np.zeros((len(cells), size)), np.zeros(size, dtype=np.int64)
    is_free, is_kept = np.ones(size, dtype=bool), np.zeros(size, dtype=bool)
    for field, (role, rows, points) in enumerate(parts):
        if points is None:
            is_kept[rows] = True
        else:
            positions[:, rows] = to_lattice(points)[:, :, None]
        component[rows] = len(labels) + np.arange(rows.shape[1])
        labels += [(role, field)] * rows.shape[1]
    is_free[compiled.dirichlet.rows] = is_free[layout.size + compiled.dirichlet.rows] = False
    roles, fields = np.transpose(labels)
    grid = Points(comm, positions, cells, component, len(labels))
    return Unknowns(grid, roles, fields, is_free, is_kept)
