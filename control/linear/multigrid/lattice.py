"""Coarse grids for any mesh: Cartesian lattices, each half as fine, laid over its points.

Unlike the aggregates of algebraic multigrid, they reproduce linear functions. So one cycle solves
a smooth problem to several digits.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...solvers.space import Mask, Vector, first_index, reduced

COARSEST = {2: 5000, 3: 1000}  # unknowns that every rank factorises, by dimension

LEAST_WEIGHT = 1e-6  # a point that lies on a lattice's plane takes nothing from the next
MOST_STRETCH = 1.3  # of a lattice's spacing, to meet the mesh's. Coarser, it would miss errors.
SPARSEST_TABLE = 4  # entries for each key

type Keys = NDArray[np.int64]
type Rows = NDArray[np.int32]


def interpolations(
    comm: MPI.Comm, points: Vector, free: Mask, rows: Rows | None = None
) -> Iterator[PETSc.Mat]:
    """From each lattice to the next finer grid, finest first.

    `free` has a row for each point and a column for each component of the values there. `rows` is
    shaped like `free`, and numbers the values if they do not follow each other point by point.
    """
    components = free.shape[1]
    to_lattice, cells = lattice_over(comm, points)
    positions = np.repeat(to_lattice(points), components, axis=1)
    component, is_free = np.tile(np.arange(components), len(points)), free.ravel()
    if rows is not None:
        order = np.argsort(rows, axis=None)
        positions, component, is_free = positions[:, order], component[order], is_free[order]
    grid = Points(comm, positions, cells, component, components)
    while True:
        mat, grid = grid.coarsened(is_free, np.zeros_like(is_free))
        yield mat
        if grid.are_few(is_free := np.ones(len(grid.component), bool)):
            return


@dataclass(frozen=True)
class Points:
    """Where this rank's values of a grid lie on the next coarser lattice."""

    comm: MPI.Comm
    positions: Vector
    """By axis, in that lattice's cells."""
    cells: Keys
    """Its number on each axis."""
    component: Keys
    components: int
    is_last: bool = False
    """Whether this grid is a lattice of one cell."""

    @property
    def spacing(self) -> float:
        """Against the domain's size."""
        return float(self.cells.prod() ** (-1 / len(self.cells)) / 2)

    def are_few(self, counted: Mask) -> bool:
        """Enough for a coarsest grid."""
        return self.is_last or self.comm.allreduce(counted.sum()) <= COARSEST[len(self.cells)]

    def coarsened(self, free: Mask, kept: Mask) -> tuple[PETSc.Mat, "Points"]:
        """The interpolation from the coarser grid, and that grid.

        It has the lattice's nodes around the `free` values, followed by the `kept` values.
        """
        comm, shape = self.comm, (*(self.cells + 2), self.components)
        keys, (pointers, indices, weights) = _weights(self.positions, self.component, free, shape)
        owned = _least_over_ranks(comm, keys, np.full(len(keys), comm.rank)) == comm.rank
        count, before = int(owned.sum()), np.append(0, np.cumsum(kept))
        first = first_index(comm, size := count + int(before[-1]))
        numbers = np.where(owned, first + np.cumsum(owned) - 1, 2**62)
        columns = _least_over_ranks(comm, keys, numbers).astype(PETSc.IntType)[indices]
        places = pointers[:-1][kept]
        csr = (
            (pointers + before).astype(PETSc.IntType),
            np.insert(columns, places, first + np.arange(count, size)),
            np.insert(weights, places, 1.0),
        )
        mat = PETSc.Mat().createAIJ(((len(free), None), (size, None)), csr=csr, comm=comm)
        *nodes, component = np.unravel_index(keys[owned], shape)
        return mat, replace(
            self,
            positions=np.hstack([nodes, self.positions[:, kept]]) / 2,
            cells=(self.cells + 1) // 2,
            component=np.concatenate([component, self.component[kept]]),
            is_last=bool((self.cells == 1).all()),
        )


def lattice_over(comm: MPI.Comm, points: Vector) -> tuple[Callable[[Vector], Vector], Keys]:
    """One half as dense as the points: the map to coordinates in it, and its cells per axis."""
    axes = np.ascontiguousarray(points.T)
    low = reduced(comm, axes.min(axis=1, initial=np.inf), MPI.MIN)
    extent = reduced(comm, axes.max(axis=1, initial=-np.inf), MPI.MAX) - low
    relative = (axes - low[:, None]) / extent[:, None]
    count = comm.allreduce(len(points))

    def cells_for(volume: float) -> Keys:
        spacing = 2 * (volume / count) ** (1 / len(axes))
        return np.maximum(extent // spacing, 1).astype(np.int64)

    # The domain may fill little of its bounding box.
    cells = cells_for(extent.prod())
    holding = np.ravel_multi_index((relative * cells[:, None]).astype(int), cells, mode="clip")
    filled = min(comm.allreduce(len(_renumbered(holding)[0])) / cells.prod(), 1.0)
    cells = cells_for(filled * extent.prod())
    # Through the points of a uniform mesh, interpolations and coarse matrices are far sparser.
    first_gap = relative.min(axis=1, initial=1.0, where=relative > LEAST_WEIGHT)
    aligned = 0.5 / reduced(comm, first_gap, MPI.MIN)
    spanned = np.where(np.abs(np.log(aligned / cells)) < np.log(MOST_STRETCH), aligned, cells)

    def to_lattice(points: Vector) -> Vector:
        return np.clip((points.T - low[:, None]) / extent[:, None], 0, 1) * spanned[:, None]

    return to_lattice, np.ceil(spanned - LEAST_WEIGHT).astype(np.int64)


def _weights(
    positions: Vector, component: Keys, free: Mask, shape: tuple[int, ...]
) -> tuple[Keys, tuple[Keys, Keys, Vector]]:
    """Multilinear interpolation: the flat indices of the nodes that it uses, and its CSR matrix."""
    corner = np.floor(positions + 1e-9)
    weights = [free.astype(float)]
    for share in positions - corner:
        weights = [each * factor for each in weights for factor in (1 - share, share)]
    offsets = [
        np.ravel_multi_index((*step, 0), shape) for step in product((0, 1), repeat=len(corner))
    ]
    table = np.column_stack(weights)
    kept = table >= LEAST_WEIGHT
    cells = np.ravel_multi_index((*corner.astype(int), component), shape)
    keys, indices = _renumbered((cells[:, None] + offsets)[kept])
    return keys, (np.append(0, np.cumsum(kept.sum(axis=1))), indices, table[kept])


def _renumbered(keys: Keys) -> tuple[Keys, Keys]:
    """The distinct keys, and each one's index among them. A table is quicker than sorting."""
    if not len(keys) or np.ptp(keys) > SPARSEST_TABLE * len(keys):
        return np.unique_inverse(keys)
    first = keys.min()
    is_used = np.bincount(keys - first) > 0
    return first + np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys - first]


def _least_over_ranks(comm: MPI.Comm, keys: Keys, values: Keys) -> Keys:
    """For each of this rank's keys, the least value that any rank has for it."""
    if comm.size == 1:
        return values
    home = keys % comm.size
    order = np.argsort(home, kind="stable")
    ends = np.cumsum(np.bincount(home, minlength=comm.size))
    asked = comm.alltoall(np.split(np.array([keys, values])[:, order], ends[:-1], axis=1))
    their_keys, their_values = np.hstack(asked)
    distinct, index = np.unique_inverse(their_keys)
    least = np.full(len(distinct), np.iinfo(np.int64).max)
    np.minimum.at(least, index, their_values)
    ends = np.cumsum([each.shape[1] for each in asked])
    answers = np.empty_like(values)
    answers[order] = np.concatenate(comm.alltoall(np.split(least[index], ends[:-1])))
    return answers
