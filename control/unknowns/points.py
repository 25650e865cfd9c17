"""Finding points in a distributed mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..solvers.space import Vector


class PointSet:
    """Points that all ranks know, each assigned to one cell of one rank."""

    def __init__(self, mesh: Mesh, points: Vector) -> None:
        comm, dimension = mesh.comm, mesh.topology.dim
        padded = np.zeros((len(points), 3))
        padded[:, : points.shape[1]] = points
        cells = np.full(len(points), -1, dtype=np.int32)
        owned = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
        lower, upper = bounding_box(mesh)
        padding = 1e-10 * float(np.linalg.norm(upper - lower))
        tree = geometry.bb_tree(mesh, dimension, entities=owned, padding=padding)
        near = geometry.compute_collisions_points(tree, padded)
        # DOLFINx's own collision test has an absolute tolerance, which suits only some units.
        asked = np.repeat(np.arange(len(points)), np.diff(near.offsets))
        if asked.size:
            distance = geometry.squared_distance(mesh, dimension, near.array, padded[asked])
            inside = distance <= padding**2
            cells[asked[inside]] = near.array[inside]
        owners = np.where(cells >= 0, comm.rank, comm.size).astype(np.int32)
        comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
        self.count = len(points)
        self.outside: NDArray[np.intp] = np.flatnonzero(owners == comm.size)
        self.mine: NDArray[np.intp] = np.flatnonzero(owners == comm.rank)
        self.points, self.cells = padded[self.mine], cells[self.mine]


def bounding_box(mesh: Mesh) -> tuple[Vector, Vector]:
    x = mesh.geometry.x
    lower = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    return lower, upper
