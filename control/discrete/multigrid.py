"""What multigrid needs to know about a function space."""

from itertools import combinations

import basix
import numpy as np

from ..linear.settings import LATTICE_FROM
from ..solvers.space import Space, Vector
from ..unknowns.field import Field


def multigrid_suits(field: Field) -> bool:
    """Both kinds are made for continuous Lagrange elements."""
    element = field.space.ufl_element()
    if element.is_mixed or element.is_real:
        return False
    return element.element_family == basix.ElementFamily.P and not element.discontinuous


def lattice_suits(field: Field) -> bool:
    mesh = field.space.mesh
    is_large = field.comm.allreduce(field.size) > LATTICE_FROM.get(mesh.topology.dim, np.inf)
    return is_large and mesh.topology.dim == mesh.geometry.dim and multigrid_suits(field)


def owned_points(field: Field) -> Vector:
    space = field.space
    owned, dimension = space.dofmap.index_map.size_local, space.mesh.geometry.dim
    return space.tabulate_dof_coordinates()[:owned, :dimension]


def rigid_body_modes(field: Field) -> list[Vector]:
    """Orthonormal translations and rotations, if the field could be a displacement."""
    dimension = field.space.mesh.geometry.dim
    if not multigrid_suits(field) or field.function.ufl_shape != (dimension,):
        return []
    points = owned_points(field)
    modes = [np.tile(unit, len(points)) for unit in np.eye(dimension)]
    for i, j in combinations(range(dimension), 2):
        rotation = np.zeros_like(points)
        rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
        modes.append(rotation.ravel())
    space = Space(field.comm, np.ones(field.size))
    for index, mode in enumerate(modes):
        for earlier in modes[:index]:
            mode -= space.dot(earlier, mode) * earlier
        mode /= space.norm(mode)
    return modes
