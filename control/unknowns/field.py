"""A user's Function or Constant, seen as the numbers that this rank owns."""

from collections.abc import Iterator
from functools import cached_property

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..solvers.space import Vector
from .lifetime import delay_freeing

type Source = fem.Function | fem.Constant
type Component = tuple[fem.FunctionSpace, NDArray[np.int32]]


class Field:
    """UFL cannot differentiate by a Constant, so one in the real space stands in for it."""

    def __init__(self, source: Source, mesh: Mesh) -> None:
        self.source = source
        if isinstance(source, fem.Constant):
            element = basix.ufl.real_element(mesh.basix_cell(), source.ufl_shape)
            self.function = fem.Function(fem.functionspace(mesh, element))
        else:
            self.function = source
        self.space = self.function.function_space
        self.comm = self.space.mesh.comm
        delay_freeing(self.space.mesh)
        dofmap = self.space.dofmap
        self.size: int = dofmap.index_map.size_local * dofmap.index_map_bs

    @property
    def is_uniform(self) -> bool:
        """Whether it is a number or a short vector rather than a function of position."""
        return bool(self.space.ufl_element().is_real)

    def read(self) -> Vector:
        if isinstance(self.source, fem.Constant):
            return np.ravel(self.source.value)[: self.size].astype(float)
        return self.function.x.array[: self.size].copy()

    def write(self, values: Vector) -> None:
        """Set the function that the compiled forms read."""
        self.function.x.array[: self.size] = values
        self.function.x.scatter_forward()

    def publish(self, values: Vector) -> None:
        """Set the user's object as well."""
        self.write(values)
        if isinstance(self.source, fem.Constant):
            self.source.value[...] = self.replicated(values)

    def replicated(self, values: Vector) -> Vector:
        """The values of a uniform field on every rank, in its shape, along the last axis."""
        whole = np.concatenate(self.comm.allgather(values), axis=-1)
        return whole.reshape(values.shape[:-1] + self.function.ufl_shape)

    def snapshot(self, values: Vector, name: str) -> fem.Function | Vector:
        """An independent copy for the user: a Function, or an array for a Constant."""
        if isinstance(self.source, fem.Constant):
            return self.replicated(values)
        copy = fem.Function(self.space, name=name)
        copy.x.array[: self.size] = values
        copy.x.scatter_forward()
        return copy

    @cached_property
    def components(self) -> list[Component]:
        """The smallest subspaces, and where their local values lie in the whole function."""
        return list(_components(self.space))


def _components(space: fem.FunctionSpace) -> Iterator[Component]:
    if space.num_sub_spaces:
        for index in range(space.num_sub_spaces):
            yield from _components(space.sub(index))
    elif space.component():
        collapsed, entries = space.collapse()
        yield collapsed, np.ravel(np.asarray(entries, dtype=np.int32))
    else:
        index_map = space.dofmap.index_map
        yield space, np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
