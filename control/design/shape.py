"""The shape of a domain, as a control."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..errors import ModelError, refuse_if
from .entities import exterior_facets, marked
from .moved import displaced_points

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
        """The displacement of each node of the mesh, as the last solve left it."""
        # The two sides of an interface have no names, so there a vector must give the direction.
        has_interface = domain.comm.allreduce(int((self._moving & ~exterior_facets(domain)).any()))
        scalars = fem.functionspace(domain, space.ufl_element().sub_elements[0])
        self._traction = fem.Function(space.clone() if has_interface else scalars, name="traction")

    @property
    def quality(self) -> float:
        """The quality of the worst displaced cell: 1 if it is regular, 0 if flat. Collective.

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
            for x in (geometry.x, displaced_points(self.domain, self.displacement))
        )
        volumes = np.maximum(np.linalg.det(after) * np.sign(np.linalg.det(before)), 0.0)
        ratios = dimension * volumes ** (2 / dimension) / (after**2).sum(axis=(2, 3))
        return float(self.domain.comm.allreduce(ratios.min(initial=1.0), MPI.MIN))

    def move(self, displacement: fem.Function | None = None) -> None:
        """Move the mesh to this shape, which then has no displacement left. Collective.

        Functions keep their values at the nodes. Solve again to go on, or refine or remesh first.

        Args:
            displacement: That of a result, such as a loaded one, in place of the last solve's.
        """
        displacement = self.displacement if displacement is None else displacement
        space, own = getattr(displacement, "function_space", None), self.displacement.function_space
        if (
            space is None
            or space.ufl_element() != own.ufl_element()
            or space.mesh.topology._cpp_object is not own.mesh.topology._cpp_object
        ):
            raise ModelError("move takes the displacement from a result for this Shape's mesh.")
        self.domain.geometry.x[:] = displaced_points(self.domain, displacement)
        self.displacement.x.array[:] = 0.0
        self._traction.x.array[:] = 0.0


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
