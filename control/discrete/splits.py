"""What the linear solvers need to know about function spaces."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations

import basix
import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from ..linear.context import Family, Split
from ..linear.matrices import Resources
from ..linear.sparser import without_entries
from ..solvers.space import Vector
from ..unknowns.field import Field, holds_point_values

NEGLIGIBLE_WEIGHT = 1e-12  # round-off in an interpolation

type Rows = NDArray[np.int32]


def splits_of(fields: Sequence[Field]) -> list[Split]:
    """For unknowns that hold these fields one after the other.

    A split has its Function's name if that is a word of its own, and otherwise its number.
    """
    names, first = [field.function.name for field in fields], 0
    splits: list[Split] = []
    for field, name in zip(fields, names, strict=True):
        parts = list(_unmixed(field.space, np.arange(field.size, dtype=np.int32)))
        is_word = name != "f" and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)
        is_own = is_word and len(parts) == names.count(name) == 1
        for space, rows in parts:
            splits.append(_split(name if is_own else str(len(splits)), space, first + rows))
        first += field.size
    return splits


def nodes_of(field: Field) -> Iterator[tuple[Rows, Vector | None]]:
    """For each part: its rows by node and component, and where those nodes lie, if anywhere."""
    for space, rows in _unmixed(field.space, np.arange(field.size, dtype=np.int32)):
        element = space.ufl_element()
        is_nodal = holds_point_values(space) and not element.is_real
        yield (
            rows.reshape(-1, space.dofmap.index_map_bs),
            _owned_points(space) if is_nodal else None,
        )


def _unmixed(space: fem.FunctionSpace, rows: Rows) -> Iterator[tuple[fem.FunctionSpace, Rows]]:
    """The parts of a mixed space, each with the rows of the values that it owns."""
    if not space.ufl_element().is_mixed:
        yield space, rows
        return
    for index in range(space.num_sub_spaces):
        part, entries = space.sub(index).collapse()
        owned = part.dofmap.index_map.size_local * part.dofmap.index_map_bs
        yield from _unmixed(part, rows[np.ravel(entries)[:owned].astype(int)])


def _split(name: str, space: fem.FunctionSpace, rows: Rows) -> Split:
    family, mesh, element = _family(space), space.mesh, space.ufl_element()
    is_nodal, dimension = family is Family.LAGRANGE, mesh.geometry.dim
    is_vector = tuple(space.value_shape) == (dimension,) and not element.is_real
    has_lattices = is_nodal and mesh.topology.dim == dimension > 1
    is_higher = is_nodal and element.degree > 1 and len(space.value_shape) <= 1
    return Split(
        name,
        rows.reshape(-1, space.dofmap.index_map_bs),
        family,
        space.dofmap.index_map.size_global,
        is_vector or family is Family.DIV,
        points=partial(_owned_points, space) if has_lattices else None,
        rigid_body_modes=partial(_rigid_body_modes, space) if is_nodal and is_vector else list,
        linear=partial(_from_linear_elements, space) if is_higher else None,
    )


def _family(space: fem.FunctionSpace) -> Family:
    element = space.ufl_element()
    if element.is_mixed or element.is_real or element.is_quadrature or element.discontinuous:
        return Family.OTHER
    if element.element_family == basix.ElementFamily.P and space.element.interpolation_ident:
        return Family.LAGRANGE
    by_space = {"HDiv": Family.DIV, "HCurl": Family.CURL}
    return by_space.get(element.sobolev_space.name, Family.OTHER)


def _owned_points(space: fem.FunctionSpace) -> Vector:
    owned, dimension = space.dofmap.index_map.size_local, space.mesh.geometry.dim
    return space.tabulate_dof_coordinates()[:owned, :dimension]


def _rigid_body_modes(space: fem.FunctionSpace) -> list[Vector]:
    points = _owned_points(space)
    dimension = points.shape[1]
    modes = [np.tile(unit, len(points)) for unit in np.eye(dimension)]
    for i, j in combinations(range(dimension), 2):
        rotation = np.zeros_like(points)
        rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
        modes.append(rotation.ravel())
    return modes


def _from_linear_elements(space: fem.FunctionSpace) -> tuple[PETSc.Mat, Split]:
    linear = fem.functionspace(space.mesh, ("Lagrange", 1, tuple(space.value_shape)))
    with Resources() as scratch:
        whole = scratch.own(petsc.interpolation_matrix(linear, space))
        whole.assemble()
        mat = without_entries(whole, -NEGLIGIBLE_WEIGHT, NEGLIGIBLE_WEIGHT)
    return mat, _split("", linear, np.arange(mat.getLocalSize()[1], dtype=np.int32))
