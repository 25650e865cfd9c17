"""Groups of ranks that take different scenarios, each on its own copy of the mesh."""

import hashlib
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..errors import ModelError, refuse_if
from ..solvers.space import Vector, reduced
from ..unknowns.trajectory import Trajectory


class Groups:
    """The first group owns the control. Its entries lie alike in all groups, so a rank talks
    only to its counterparts: the ranks that hold the same part of the mesh.
    """

    def __init__(self, mesh: Mesh, comm: MPI.Comm | None) -> None:
        if comm is not None and not isinstance(comm, MPI.Intracomm):
            raise ModelError(f"comm must be an MPI communicator, not {comm!r:.80}.")
        self.comm = mesh.comm if comm is None else comm
        self._across = MPI.COMM_SELF if comm is None else _counterparts(mesh, comm)
        if comm is not None:
            weakref.finalize(self, self._across.free)  # MPI has room for about two thousand
        self.index, self.count = self._across.rank, self._across.size
        self.is_first = self.index == 0

    def share(self, total: int) -> range:
        """This group's scenarios. Neighbours stay together, as they may share an operator."""
        if total < self.count:
            raise ModelError(
                f"{self.count} groups of ranks need at least as many scenarios, not {total}."
            )
        return range(self.index * total // self.count, (self.index + 1) * total // self.count)

    def spread(self, owned: Vector, size: int) -> Vector:
        """The first group's entries, of which this rank has so many, in every group."""
        entries = np.ascontiguousarray(owned) if self.is_first else np.empty(size, owned.dtype)
        self._across.Bcast(entries)
        return entries

    def sum(self, values: Vector, operation: MPI.Op = MPI.SUM) -> Vector:
        return reduced(self._across, values, operation)

    def joined(self, items: list[Any]) -> list[Any]:
        """The lists of all groups, one after the other."""
        return [item for part in self._across.allgather(items) for item in part]

    def joined_fields(self, fields: list[Any]) -> list[Any]:
        """The same for Functions, Trajectories, arrays or lists of them, all of one kind."""
        if self.count == 1:
            return fields
        return [
            field
            for index, sent in enumerate(self._across.allgather(_values(fields)))
            for field in (fields if index == self.index else map(partial(_filled, fields[0]), sent))
        ]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run code that is collective within each group. If it fails in one, it fails in all."""
        failure = None
        try:
            yield
        except (ArithmeticError, ValueError) as error:
            if self.count == 1:
                raise
            failure = error
        if self.count > 1 and reduced(self._across, failure is not None):
            raise self.joined([failure] if failure else [])[0]


def _values(field: Any) -> Any:
    if isinstance(field, list):
        return list(map(_values, field))
    if isinstance(field, fem.Function):
        return field.x.array
    return field.array if isinstance(field, Trajectory) else field


def _filled(like: Any, values: Any) -> Any:
    if isinstance(like, list):
        return list(map(_filled, like, values))
    if isinstance(like, fem.Function):
        function = fem.Function(like.function_space, name=like.name)
        function.x.array[:] = values
        return function
    if isinstance(like, Trajectory):
        trajectory = Trajectory(like._field, like.times, like._rows, like._name)
        trajectory.array = values
        return trajectory
    return values


def _counterparts(mesh: Mesh, comm: MPI.Comm) -> MPI.Comm:
    members = mesh.comm.allgather(comm.rank)
    if MPI.UNDEFINED in mesh.comm.group.Translate_ranks(None, comm.group):
        raise ModelError("The scenarios' comm must hold all ranks of the mesh's communicator.")
    if len(set(comm.allgather(len(members)))) > 1:
        raise ModelError("All groups of ranks must have the same size.")
    across = comm.Split(mesh.comm.rank, min(members))
    part = hashlib.sha256(mesh.geometry.x[mesh.geometry.dofmaps[0]].tobytes()).digest()
    message = "Every group of ranks must hold the same mesh, partitioned in the same way."
    refuse_if(comm, across.bcast(part) != part, message)
    return across
