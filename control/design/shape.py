"""The shape of a domain, as a control."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, create_geometry
from numpy.typing import ArrayLike

from ..errors import ModelError, refuse_if
from ..solvers.space import Vector
from .entities import exterior_facets, marked

# The edges from one corner of the regular triangle and tetrahedron, as columns.
REGULAR_SIMPLEX = np.linalg.cholesky((np.eye(3) + 1) / 2).T


class Shape:
    """A control that moves some facets of a mesh. The forms are written as on a fixed mesh.

    Args:
        domain: The mesh of the states. A solve leaves it as it is; see `move`.
        facets: The facets that may move, on the boundary or on an interface, as this rank's
            indices from `locate_entities_boundary` or `MeshTags.find`.
    """

    def __init__(self, domain: Mesh, facets: ArrayLike) -> None:
        if not isinstance(domain, Mesh):
            raise ModelError(f"Shape takes a DOLFINx mesh, not {domain!r:.80}.")
        dimension = domain.topology.dim
        if dimension < 2 or dimension != domain.geometry.dim:
            raise ModelError("A Shape needs a flat mesh in two dimensions, or one in three.")
        self.domain = domain
        self._moving = _facet_mask(domain, facets)
        space = fem.functionspace(domain, domain.ufl_domain().ufl_coordinate_element())
        self.displacement = fem.Function(space, name="displacement")
        """Of each point of the mesh, as the last solve left it."""
        # The two sides of an interface have no names, so there a vector must give the direction.
        has_interface = domain.comm.allreduce(int((self._moving & ~exterior_facets(domain)).any()))
        scalars = fem.functionspace(domain, space.ufl_element().sub_elements[0])
        self._traction = fem.Function(space.clone() if has_interface else scalars, name="traction")

    @property
    def quality(self) -> float:
        """That of the worst displaced cell: 1 if it is regular, 0 if it is flat. Collective.

        It is Knupp's mean ratio, taken at each node of the cell.
        """
        geometry, dimension = self.domain.geometry, self.domain.geometry.dim
        element = self.displacement.function_space.element.basix_element
        slopes = element.tabulate(1, element.points)[1:, :, :, 0]
        if len(basix.geometry(element.cell_type)) == dimension + 1:
            to_regular = np.linalg.inv(REGULAR_SIMPLEX[:dimension, :dimension])
            slopes = np.einsum("jk,jpn->kpn", to_regular, slopes)
        before, after = (
            np.einsum("cni,jpn->cpij", x[geometry.dofmaps[0], :dimension], slopes)
            for x in (geometry.x, self._displaced_points())
        )
        volumes = np.maximum(np.linalg.det(after) * np.sign(np.linalg.det(before)), 0.0)
        ratios = dimension * volumes ** (2 / dimension) / (after**2).sum(axis=(2, 3))
        return float(self.domain.comm.allreduce(ratios.min(initial=1.0), MPI.MIN))

    def move(self) -> None:
        """Move the mesh to this shape, and set the displacement to zero.

        Functions keep their values at the nodes. Then solve again, or refine or remesh first.
        """
        self.domain.geometry.x[:] = self._displaced_points()
        self.displacement.x.array[:] = 0.0
        self._traction.x.array[:] = 0.0

    def _displaced_points(self) -> Vector:
        geometry, dofmap = self.domain.geometry, self.displacement.function_space.dofmap
        shifts = np.zeros_like(geometry.x)
        values = self.displacement.x.array.reshape(-1, geometry.dim)
        shifts[geometry.dofmaps[0], : geometry.dim] = values[dofmap.list]
        return geometry.x + shifts


class MovedMesh:
    """A copy of a shape's mesh with the points displaced. It shares the topology."""

    def __init__(self, shape: Shape) -> None:
        domain, old = shape.domain, shape.domain.geometry
        points = np.ascontiguousarray(shape._displaced_points()[:, : old.dim])
        geometry = create_geometry(
            old.index_map(), old.dofmaps[0], old.cmaps[0], points, old.input_global_indices
        )
        parts = domain.comm, domain.topology._cpp_object, geometry._cpp_object
        element = domain.ufl_domain().ufl_coordinate_element()
        self.mesh = Mesh(type(domain._cpp_object)(*parts), type(domain.ufl_domain())(element))
        self._spaces: dict[int, fem.FunctionSpace] = {}

    def carry(self, function: fem.Function) -> fem.Function:
        """The function with the same coefficients on this mesh."""
        space = function.function_space
        if id(space) not in self._spaces:
            old: Any = space._cpp_object
            new = type(old)(self.mesh._cpp_object, old.element, old.dofmap)
            self._spaces[id(space)] = fem.FunctionSpace(self.mesh, space.ufl_element(), new)
        copy = fem.Function(self._spaces[id(space)], name=function.name)
        copy.x.array[:] = function.x.array
        return copy


def _facet_mask(domain: Mesh, given: ArrayLike) -> np.ndarray:
    topology, facets = domain.topology, np.asarray(given)
    topology.create_entities(topology.dim - 1)
    index_map = topology.index_map(topology.dim - 1)
    is_valid = facets.ndim == 1 and (
        not facets.size
        or (
            np.issubdtype(facets.dtype, np.integer)
            and facets.min() >= 0
            and facets.max() < index_map.size_local + index_map.num_ghosts
        )
    )
    message = "A Shape takes an array of facet indices, as from locate_entities_boundary."
    refuse_if(domain.comm, not is_valid, message)
    if not domain.comm.allreduce(facets.size):
        raise ModelError("A Shape needs at least one facet that may move.")
    return marked(index_map, facets.astype(np.int32))
