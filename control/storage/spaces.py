"""Function spaces as they were numbered when values were stored, and the map to ours.

Values are written as each rank holds them. With them go the mesh and the dofmap, from which a
reader on any partition works out where its own values lie.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh
from numpy.typing import NDArray

from ..solvers.space import Vector
from . import elements
from .cells import CellMatch, match_cells, share_of
from .files import Archive
from .pieces import Indices, Pieces, Places, groups, places_of


class Numbering:
    """Collects what a reader needs to know of some spaces. All calls are collective."""

    def __init__(self) -> None:
        self._meshes: list[Mesh] = []
        self._spaces: list[fem.FunctionSpace] = []
        self.description: dict[str, list[dict[str, Any]]] = {"meshes": [], "spaces": []}
        self.arrays: dict[str, NDArray[Any]] = {}

    def add(self, space: fem.FunctionSpace) -> int:
        """Returns the space's number."""
        if space not in self._spaces:
            if space.mesh not in self._meshes:
                self._meshes.append(space.mesh)
                self.description["meshes"].append(_describe_mesh(space.mesh))
            mesh = self._meshes.index(space.mesh)
            self.arrays |= _arrays(space, mesh, len(self._spaces))
            self._spaces.append(space)
            self.description["spaces"].append(
                {
                    "mesh": mesh,
                    "element": elements.describe(space.ufl_element()),
                    "sizes": space.mesh.comm.allgather(_owned_size(space)),
                }
            )
        return self._spaces.index(space)


@dataclass(frozen=True)
class Lookup:
    """This rank's values are `matrix` times the stored values at `places`."""

    places: Places
    matrix: "scipy.sparse.csr_array"

    def read(self, pieces: Pieces, name: str) -> Vector:
        return (self.matrix @ pieces.take(name, self.places).T).T


class StoredSpaces:
    """Reads what a `Numbering` wrote. All calls are collective."""

    def __init__(self, archive: Archive, description: dict[str, Any]) -> None:
        self._archive, self._pieces = archive, Pieces(archive, description["files"])
        self._meshes, self._spaces = description["meshes"], description["spaces"]
        self._matches: dict[tuple[int, Mesh], CellMatch] = {}
        self._lookups: dict[tuple[int, int], Lookup] = {}
        self._rebuilt_meshes: dict[int, Mesh] = {}
        self._rebuilt: dict[int, fem.FunctionSpace] = {}

    def is_numbered_as(self, number: int, space: fem.FunctionSpace) -> bool:
        """Whether each rank's stored values are its values in `space`, as they stand."""
        self._require_element(number, space)
        comm = space.mesh.comm
        if len(self._pieces) != comm.size:
            return False
        stored = dict(self._pieces.arrays(comm.rank))
        ours = _arrays(space, self._spaces[number]["mesh"], number)
        is_same = all(np.array_equal(stored[name], array) for name, array in ours.items())
        is_same &= self._spaces[number]["sizes"][comm.rank] == _owned_size(space)
        return bool(comm.allreduce(is_same, MPI.LAND))

    def lookup(self, number: int, space: fem.FunctionSpace) -> Lookup:
        if (key := (number, id(space))) not in self._lookups:
            size, sizes = _owned_size(space), self._spaces[number]["sizes"]
            if self.is_numbered_as(number, space) or space.ufl_element().is_real:
                first = space.dofmap.index_map.local_range[0] * space.dofmap.index_map_bs
                rows: Indices = np.arange(size)
                columns, entries = first + rows, np.ones(size)
            else:
                rows, columns, entries = self._renumbering(number, space)
            needed, columns = np.unique(columns, return_inverse=True)
            matrix = scipy.sparse.csr_array((entries, (rows, columns)), shape=(size, len(needed)))
            self._lookups[key] = Lookup(places_of(needed, sizes), matrix)
        return self._lookups[key]

    def rebuilt(self, number: int, like: fem.FunctionSpace) -> fem.FunctionSpace:
        """The stored space on its own mesh, given one with the same element."""
        self._require_element(number, like)
        mesh = self._spaces[number]["mesh"]
        if mesh not in self._rebuilt_meshes:
            self._rebuilt_meshes[mesh] = self._rebuilt_mesh(mesh, like.mesh)
        if number not in self._rebuilt:
            self._rebuilt[number] = fem.functionspace(
                self._rebuilt_meshes[mesh], like.ufl_element()
            )
        return self._rebuilt[number]

    def _rebuilt_mesh(self, number: int, like: Mesh) -> Mesh:
        stored, ours = self._meshes[number], _describe_mesh(like)
        is_alike = all(stored[key] == ours[key] for key in ("cell_type", "dimension"))
        self._archive.require(is_alike, _another_mesh(stored, ours))
        cells, nodes = (
            self._pieces.take_global(name, share_of(sum(self._pieces.lengths(name)), like.comm)).T
            for name in (f"mesh{number}/cells", f"mesh{number}/nodes")
        )
        variant, shape = basix.LagrangeVariant[stored["variant"]], (stored["dimension"],)
        element = basix.ufl.element(
            "P", stored["cell_type"], stored["degree"], variant, shape=shape
        )
        cells, nodes = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(nodes)
        return create_mesh(like.comm, cells, ufl.Mesh(element), nodes, max_facet_to_cell_links=None)

    def _require_element(self, number: int, space: fem.FunctionSpace) -> None:
        stored, ours = self._spaces[number]["element"], elements.describe(space.ufl_element())
        self._archive.require(
            stored == ours, f"is for other spaces: its element is {stored}, the problem's is {ours}"
        )

    def _match(self, number: int, mesh: Mesh) -> CellMatch:
        if (number, mesh) not in self._matches:
            stored, ours = self._meshes[number], _describe_mesh(mesh)
            is_alike = all(stored[key] == ours[key] for key in ours.keys() - {"variant"})
            self._archive.require(is_alike, _another_mesh(stored, ours))
            match = self._matches[number, mesh] = match_cells(mesh, self._pieces, f"mesh{number}")
            self._archive.require_everywhere(
                (match.cells >= 0).all(),
                "is for another mesh: it has as many cells, but not at the same coordinates",
            )
        return self._matches[number, mesh]

    def _renumbering(
        self, number: int, space: fem.FunctionSpace
    ) -> tuple[Indices, Indices, Vector]:
        """Rows, global stored columns and entries. Each owned dof is read from one of its cells."""
        mesh, element, size = self._spaces[number]["mesh"], space.ufl_element(), _owned_size(space)
        match = self._match(mesh, space.mesh)
        is_as_large = sum(self._spaces[number]["sizes"]) == space.mesh.comm.allreduce(size)
        self._archive.require(is_as_large, "is for another mesh: its cells are joined otherwise")
        ours = unrolled(space.dofmap.list, space.dofmap.bs)
        cells, within = np.divmod(np.unique(ours, return_index=True)[1][:size], ours.shape[1])
        stored = self._pieces.take_global(f"space{number}/dofs", match.cells).T
        stored = unrolled(stored.astype(np.int64), space.dofmap.bs)
        infos = np.zeros((2, len(ours)), int)
        if elements.is_oriented(element):
            infos[0] = self._pieces.take_global(f"mesh{mesh}/permutations", match.cells)
            infos[1] = _permutations(space.mesh)
        cases, labels = np.unique(
            np.column_stack([*infos, match.vertices]), axis=0, return_inverse=True
        )
        parts: list[tuple[Any, ...]] = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for case, dofs in groups(labels[cells]):
            matrix = elements.cell_matrix(element, cases[case, 2:], *cases[case, :2])
            used = scipy.sparse.csr_array(matrix)[within[dofs]].tocoo()
            parts.append((dofs[used.row], stored[cells[dofs[used.row]], used.col], used.data))
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        self._archive.require_everywhere(
            np.isfinite(entries).all(),
            "has other quadrature points: its cells list their vertices in another order",
        )
        return rows, columns, entries


def _describe_mesh(mesh: Mesh) -> dict[str, Any]:
    cmap = mesh.geometry.cmaps[0]
    return {
        "cell_type": mesh.basix_cell().name,
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "dimension": mesh.geometry.dim,
        "degree": cmap.degree,
        "variant": basix.LagrangeVariant(cmap.variant).name,
    }


def _another_mesh(*descriptions: dict[str, Any]) -> str:
    text = "{cells} cells ({cell_type}, degree {degree}, in {dimension}D)"
    stored, ours = (text.format(**description) for description in descriptions)
    return f"is for another mesh: it has {stored}, and the problem has {ours}"


def _arrays(space: fem.FunctionSpace, mesh_number: int, number: int) -> dict[str, NDArray[Any]]:
    """The coordinates and dofmaps of the owned nodes and cells, which run along the last axis."""
    mesh, name = space.mesh, f"mesh{mesh_number}"
    cells, nodes = mesh.topology.index_map(mesh.topology.dim).size_local, mesh.geometry.index_map()
    # A Shape's result lives on a moved copy of the mesh, and is stored for the mesh itself.
    x = getattr(mesh, "unmoved_nodes", mesh.geometry.x)
    arrays = {
        f"{name}/nodes": x[: nodes.size_local, : mesh.geometry.dim].T,
        f"{name}/cells": _global(mesh.geometry.dofmaps[0][:cells], nodes).T,
    }
    if not space.ufl_element().is_real:
        dofs = _global(space.dofmap.list[:cells], space.dofmap.index_map)
        arrays[f"space{number}/dofs"] = dofs.T
    if elements.is_oriented(space.ufl_element()):
        arrays[f"{name}/permutations"] = _permutations(mesh)[:cells]
    return arrays


def _global(local: Indices, index_map: Any) -> Indices:
    indices = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return indices.astype(np.min_scalar_type(-index_map.size_global))[local]


def _permutations(mesh: Mesh) -> Indices:
    mesh.topology.create_entity_permutations()
    return mesh.topology.get_cell_permutation_info()


def unrolled(blocks: Indices, size: int) -> Indices:
    dofs = size * blocks[..., np.newaxis] + np.arange(size)
    return dofs.reshape(len(blocks), size * blocks.shape[1])


def _owned_size(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)
