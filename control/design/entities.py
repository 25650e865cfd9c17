"""Sets of a mesh's cells, facets or nodes, as masks on which the ranks agree."""

import numpy as np
from dolfinx import fem, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import ArrayLike, NDArray

from ..solvers.space import Mask, Vector

type Indices = NDArray[np.integer]


def summed(index_map: IndexMap, indices: Indices, values: ArrayLike = 1.0) -> Vector:
    """For each local entity, ghosts included, the sum of the values that all ranks give it."""
    total = la.vector(index_map)
    np.add.at(total.array, indices, values)
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return total.array.copy()


def marked(index_map: IndexMap, indices: Indices) -> Mask:
    return summed(index_map, indices) > 0


def exterior_facets(mesh: Mesh) -> Mask:
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return marked(topology.index_map(topology.dim - 1), exterior_facet_indices(topology))


def facets_of_cells(mesh: Mesh) -> NDArray[np.int32]:
    """A row for each local cell."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = topology.connectivity(topology.dim, topology.dim - 1).array
    return facets.reshape(-1, mesh.ufl_cell().num_facets)


def dofs_on(space: fem.FunctionSpace, dimension: int, entities: Mask) -> Mask:
    """The nodes of a space that lie on these entities."""
    space.mesh.topology.create_connectivity(dimension, space.mesh.topology.dim)
    indices = np.flatnonzero(entities).astype(np.int32)
    return marked(space.dofmap.index_map, fem.locate_dofs_topological(space, dimension, indices))
