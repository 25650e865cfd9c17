"""A result's fields, stored exactly. The format is described in docs/formats.md."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..solvers.space import Vector
from ..unknowns.field import Field
from ..unknowns.trajectory import Trajectory
from .files import Archive, write_pieces
from .pieces import Pieces
from .spaces import Numbering, StoredSpaces

FIELDS = ("state", "control", "adjoint", "state_multiplier")

type Target = tuple[Field, Vector]
"""A state or a control, and the times at which it has values: none if it is constant in time."""


@dataclass(frozen=True)
class Targets:
    states: list[Target]
    controls: list[Target]


def write_fields(
    fields: Mapping[str, Any], folder: Path, stem: str, comm: MPI.Comm
) -> dict[str, Any]:
    """Each is None, a Function, a Constant's array, a `Trajectory`, or a list of such.

    Returns what `StoredFields` needs to be told. Collective.
    """
    numbering, arrays = Numbering(), {}

    def entry(value: Any, key: str) -> Any:
        if value is None:
            return None
        if isinstance(value, list):
            return [entry(each, f"{key}/{index}") for index, each in enumerate(value)]
        if isinstance(value, Trajectory):
            space, arrays[key] = value._field.space, value._rows
            details = {"name": value._name, "times": value.times}
        elif isinstance(value, fem.Function):
            space, arrays[key] = (
                value.function_space,
                Field(value, value.function_space.mesh).read(),
            )
            details = {"name": value.name}
        else:
            return {"value": np.asarray(value)}
        return {"array": key, "space": numbering.add(space), **details}

    return {
        **{name: entry(fields[name], name) for name in FIELDS},
        "files": write_pieces(folder, stem, arrays, comm),
        "numbering": {
            **numbering.description,
            "files": write_pieces(folder, f"{stem}-spaces", numbering.arrays, comm),
        },
    }


class StoredFields:
    """All calls are collective."""

    def __init__(self, archive: Archive, description: dict[str, Any]) -> None:
        self._archive, self._description = archive, description
        self._pieces = Pieces(archive, description["files"])
        self._spaces = StoredSpaces(archive, description["numbering"])

    def read(self, targets: Targets, on_stored_mesh: bool) -> dict[str, Any]:
        """In the targets' spaces and steps, or else in their elements on the stored mesh."""
        fields = {}
        for name in FIELDS:
            ours = targets.controls if name == "control" else targets.states
            count = len(list(leaves(self._description[name])))
            # With scenarios, the states come once for each.
            fits = count == len(ours) or (name != "control" and count % len(ours) == 0)
            self._archive.require(
                fits or self._description[name] is None,
                f"is from another problem: it has {count} {name}s, not {len(ours)}",
            )
            fields[name] = self._tree(self._description[name], cycle(ours), on_stored_mesh)
        return fields

    def _tree(self, entry: Any, targets: Iterator[Target], on_stored_mesh: bool) -> Any:
        if isinstance(entry, list):
            return [self._tree(each, targets, on_stored_mesh) for each in entry]
        field, times = next(targets)
        if entry is None:
            return None
        if not on_stored_mesh:
            self._require_times(entry.get("times", []), times)
        if "value" in entry:
            value = np.array(entry["value"], dtype=float)
            self._archive.require(
                isinstance(field.source, fem.Constant) and value.shape == field.source.ufl_shape,
                f"is for other spaces: one of its controls is a Constant of shape {value.shape}",
            )
            return value
        if on_stored_mesh and not field.is_uniform:
            space = self._spaces.rebuilt(entry["space"], field.space)
            field = Field(fem.Function(space), space.mesh)
        values = self._spaces.lookup(entry["space"], field.space).read(self._pieces, entry["array"])
        if "times" in entry:
            return Trajectory(field, np.array(entry["times"]), values, entry["name"])
        return field.snapshot(values, entry["name"])

    def _require_times(self, stored: Sequence[float], ours: Vector) -> None:
        self._archive.require(
            len(stored) == len(ours),
            f"is for other times: it has {len(stored)} steps, and the problem has {len(ours)}",
        )
        round_off = 1e-12 * np.abs(ours).max(initial=0.0)
        is_same = np.allclose(stored, ours, rtol=0.0, atol=round_off)
        self._archive.require(is_same, "is for other times: it has as many steps, but not these")


def leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, list | tuple):
        for branch in tree:
            yield from leaves(branch)
    else:
        yield tree
