"""Finding points in a distributed mesh."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..solvers.space import Vector

NEWTON_STEPS = 20
LAST_STEP = 1e-8  # after a Newton step this short, the error is its square
ENLARGEMENT = 1.5  # Newton's iterates stay in the reference cell, enlarged by this factor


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
        is_affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        reach = padding if is_affine else padding + _bulge(mesh)
        tree = geometry.bb_tree(mesh, dimension, entities=owned, padding=reach)
        near = geometry.compute_collisions_points(tree, padded)
        # DOLFINx's own collision test has an absolute tolerance, which suits only some units.
        asked = np.repeat(np.arange(len(points)), np.diff(near.offsets))
        if asked.size:
            if is_affine:
                distance = geometry.squared_distance(mesh, dimension, near.array, padded[asked])
            else:  # DOLFINx would measure the distance to the convex hull of the cell's nodes
                distance = _squared_distance(mesh, near.array, padded[asked])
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


def _coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def _bulge(mesh: Mesh) -> float:
    """A bound on how far a curved cell reaches beyond the hull of its vertices."""
    element = _coordinate_element(mesh)
    if element.degree == 1:
        return 0.0
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    straight = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    shares = straight.tabulate(0, element.points)[0, :, :, 0]
    offsets = nodes - shares @ nodes[:, : straight.dim]
    lattice = basix.create_lattice(
        element.cell_type, 4 * element.degree, basix.LatticeType.equispaced, True
    )
    lebesgue_constant = np.abs(element.tabulate(0, lattice)[0, :, :, 0]).sum(axis=1).max()
    return float(lebesgue_constant * np.abs(offsets).max(initial=0.0))


def _squared_distance(mesh: Mesh, cells: NDArray[np.int32], points: Vector) -> Vector:
    """Zero for a point in its cell, and otherwise at least that to the cell."""
    element = _coordinate_element(mesh)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] - points[:, np.newaxis]
    vertices = basix.geometry(element.cell_type)
    centre, normals = vertices.mean(axis=0), basix.cell.facet_outward_normals(element.cell_type)
    heights = ((vertices - centre) @ normals.T).max(axis=0)

    def within(reference: Vector, factor: float) -> Vector:
        reach = ((reference - centre) @ normals.T / heights).max(axis=1, keepdims=True)
        return centre + (reference - centre) / np.maximum(reach / factor, 1.0)

    def offset_and_jacobian(reference: Vector, nodes: Vector) -> tuple[Vector, Vector]:
        images = np.einsum("dpn,pnx->pxd", element.tabulate(1, reference)[..., 0], nodes)
        return images[..., :1], images[..., 1:]

    reference = np.tile(centre, (len(points), 1))
    moving = np.arange(len(points))
    for _ in range(NEWTON_STEPS):
        before = reference[moving]
        offset, jacobian = offset_and_jacobian(before, nodes[moving])
        reference[moving] = within(
            before - (np.linalg.pinv(jacobian) @ offset)[..., 0], ENLARGEMENT
        )
        moving = moving[np.abs(reference[moving] - before).max(axis=1) > LAST_STEP]
        if not moving.size:
            break
    offset, _ = offset_and_jacobian(within(reference, 1.0), nodes)
    return np.sum(offset[..., 0] ** 2, axis=1)
