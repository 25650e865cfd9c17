"""The mesh that a displacement gives, and the fields of a result on it."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_geometry

from ..solvers.space import Vector
from ..unknowns.field import Field
from ..unknowns.trajectory import Trajectory


def displaced_points(mesh: Mesh, displacement: fem.Function) -> Vector:
    """The displacement is in the element of the mesh's coordinates, but numbers its nodes apart."""
    geometry, shifts = mesh.geometry, np.zeros_like(mesh.geometry.x)
    values = displacement.x.array.reshape(-1, geometry.dim)
    shifts[geometry.dofmaps[0], : geometry.dim] = values[displacement.function_space.dofmap.list]
    return geometry.x + shifts


class MovedMesh:
    """A copy of a mesh with its points displaced. It shares the topology."""

    def __init__(self, displacement: fem.Function) -> None:
        fixed = displacement.function_space.mesh
        old = fixed.geometry
        points = np.ascontiguousarray(displaced_points(fixed, displacement)[:, : old.dim])
        geometry = create_geometry(
            old.index_map(), old.dofmaps[0], old.cmaps[0], points, old.input_global_indices
        )
        parts = fixed.comm, fixed.topology._cpp_object, geometry._cpp_object
        domain = ufl.Mesh(fixed.ufl_domain().ufl_coordinate_element())
        self._mesh = Mesh(type(fixed._cpp_object)(*parts), domain)
        self._mesh.unmoved_nodes = old.x.copy()  # by which a saved result finds its problem
        self._spaces: dict[int, fem.FunctionSpace] = {}

    def carry(self, value: Any) -> Any:
        """The same coefficients on this mesh: of a Function, a `Trajectory`, or lists of them."""
        if isinstance(value, list):
            return [self.carry(each) for each in value]
        if isinstance(value, Trajectory) and not value._field.is_uniform:
            field = Field(self.carry(value._field.function), self._mesh)
            return Trajectory(field, value.times, value.array, value._name)
        if not isinstance(value, fem.Function):
            return value
        space = value.function_space
        if id(space) not in self._spaces:
            old: Any = space._cpp_object
            new = type(old)(self._mesh._cpp_object, old.element, old.dofmap)
            self._spaces[id(space)] = fem.FunctionSpace(self._mesh, space.ufl_element(), new)
        copy = fem.Function(self._spaces[id(space)], name=value.name)
        copy.x.array[:] = value.x.array
        return copy
