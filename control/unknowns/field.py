"""A user's Function or Constant, seen as the numbers that this rank owns."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..solvers.space import Vector
from .lifetime import delay_freeing

type Source = fem.Function | fem.Constant
type Path = tuple[int, ...]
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
        # Each time step writes them, and on a small mesh DOLFINx's look-ups cost more than that.
        self._owned, self._is_distributed = self.function.x.array[: self.size], self.comm.size > 1

    @property
    def is_uniform(self) -> bool:
        """Whether it is a number or a short vector rather than a function of position."""
        return bool(self.space.ufl_element().is_real)

    def read(self) -> Vector:
        if isinstance(self.source, fem.Constant):
            return np.ravel(self.source.value)[: self.size].astype(float)
        return self._owned.copy()

    def write(self, values: Vector) -> None:
        """Set the function that the compiled forms read."""
        self._owned[:] = values
        if self._is_distributed:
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
    def paths(self) -> list[Path]:
        """For each of the smallest subspaces, the indices that `sub` takes to reach it."""
        return list(_paths(self.space.ufl_element()))

    @cached_property
    def components(self) -> list[Component]:
        """Those subspaces, collapsed, and where their local values lie in the whole function."""
        if self.paths == [()]:
            return [(self.space, np.arange(len(self.function.x.array), dtype=np.int32))]
        collapsed = (
            reduce(fem.FunctionSpace.sub, path, self.space).collapse() for path in self.paths
        )
        return [(space, np.ravel(np.asarray(entries, np.int32))) for space, entries in collapsed]


def value_indices(space: fem.FunctionSpace, path: Sequence[int]) -> list[int]:
    """Where the values of a subspace lie in the flattened value of a function in `space`."""
    domain, element = space.ufl_domain(), space.ufl_element()

    def size(element: Any) -> int:
        return int(ufl.FunctionSpace(domain, element).value_size)

    indices = list(range(size(element)))
    for index in path:
        parts = element.sub_elements
        if isinstance(element.pullback, ufl.pullback.SymmetricPullback):
            stored = ufl.FunctionSpace(domain, element).components
            first = [stored[place] for place in sorted(stored)].index(index)
        else:
            first = sum(map(size, parts[:index]))
        element = parts[index]
        indices = indices[first : first + size(element)]
    return indices


def holds_point_values(space: fem.FunctionSpace) -> bool:
    """Whether all coefficients are values at points, so that equal ones make a constant."""
    if space.ufl_element().is_mixed:
        return all(holds_point_values(space.sub(index)) for index in range(space.num_sub_spaces))
    element = space.ufl_element()
    return bool(element.is_quadrature or element.is_real or space.element.interpolation_ident)


def _paths(element: Any) -> Iterator[Path]:
    if not element.sub_elements:
        yield ()
    for index, part in enumerate(element.sub_elements):
        yield from ((index, *path) for path in _paths(part))
