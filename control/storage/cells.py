"""Finds a mesh's cells among stored ones, however either is numbered and partitioned.

Cells are identified by their nodes' coordinates. DOLFINx's original cell indices would not do: they
depend on the partition after `refine`, and submeshes have none.
"""

from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..solvers.space import Vector
from .pieces import Indices, Pieces

type Keys = NDArray[np.uint64]

RESOLUTION = 1e-4  # of the shortest edge: coarse enough to hide another machine's round-off
OFFSET = 0.381966  # keeps the coordinates of regular meshes off the rounding boundaries


@dataclass(frozen=True)
class CellMatch:
    """For each local cell, ghosts included."""

    cells: Indices
    """The stored cell's global index, or -1 unless exactly one has these coordinates."""
    vertices: Indices
    """For each of the cell's vertices, its number in the stored cell."""


def match_cells(mesh: Mesh, pieces: Pieces, name: str) -> CellMatch:
    """Each rank reads a share of the stored cells, and those with equal keys meet on one rank."""
    comm, count = mesh.comm, mesh.ufl_cell().num_vertices
    mine = mesh.geometry.x[:, : mesh.geometry.dim].T[:, mesh.geometry.dofmaps[0].T]
    spacing = RESOLUTION * comm.allreduce(_shortest_edge(mine[:, :count]), MPI.MIN)
    share = share_of(sum(pieces.lengths(f"{name}/cells")), comm)
    stored = pieces.take_global(f"{name}/nodes", pieces.take_global(f"{name}/cells", share))
    stored_keys, stored_order = _keys(stored, spacing, count)
    keys, order = _keys(mine, spacing, count)
    found = _look_up(comm, stored_keys, np.column_stack([share, stored_order]), keys)
    vertices = np.empty_like(order)
    np.put_along_axis(vertices, order, found[:, 1:], axis=1)
    return CellMatch(found[:, 0], vertices)


def share_of(count: int, comm: MPI.Comm) -> Indices:
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _shortest_edge(vertices: Vector) -> float:
    pairs = combinations(vertices.transpose(1, 0, 2), 2)
    return min(float(np.linalg.norm(a - b, axis=0).min(initial=np.inf)) for a, b in pairs)


def _keys(nodes: Vector, spacing: float, vertices: int) -> tuple[Keys, Indices]:
    """From coordinates by axis, node and cell: each cell's key, and an order of its vertices.

    Neither depends on the order in which the cell lists its nodes.
    """
    hashes: Keys = np.zeros(nodes.shape[1:], np.uint64)
    for coordinates in np.floor(nodes / spacing + OFFSET).astype(np.int64):
        hashes = _mixed(hashes + coordinates.view(np.uint64))
    return hashes.sum(axis=0, dtype=np.uint64), np.argsort(hashes[:vertices].T, axis=1)


def _mixed(bits: Keys) -> Keys:
    """Steele, Lea and Flood's SplitMix64, with its usual constants."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def _look_up(comm: MPI.Comm, keys: Keys, rows: Indices, wanted: Keys) -> Indices:
    """The row of each wanted key, on whichever rank it is. -1 if it is missing or repeated."""

    def by_rank(keys: Keys) -> list[Indices]:
        ranks = (keys % np.uint64(comm.size)).astype(int)
        ends = np.cumsum(np.bincount(ranks, minlength=comm.size))
        return np.split(np.argsort(ranks, kind="stable"), ends[:-1])

    offered = comm.alltoall([(keys[part], rows[part]) for part in by_rank(keys)])
    keys, rows = (np.concatenate(column) for column in zip(*offered, strict=True))
    order = np.argsort(keys)
    keys, rows = keys[order], np.vstack([rows[order], np.full(rows.shape[1], -1)])

    def answer(asked: Keys) -> Indices:
        first, end = (np.searchsorted(keys, asked, side) for side in ("left", "right"))
        return rows[np.where(end == first + 1, first, -1)]

    parts = by_rank(wanted)
    answers = comm.alltoall([answer(asked) for asked in comm.alltoall([wanted[p] for p in parts])])
    found = np.empty((len(wanted), rows.shape[1]), rows.dtype)
    found[np.concatenate(parts)] = np.concatenate(answers)
    return found
