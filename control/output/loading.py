"""Reads the folder that `Result.save` wrote."""

import csv
import math
import os
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import together
from ..solvers.driver import Iteration, Status
from ..storage.fields import FIELDS, StoredFields, Targets
from ..storage.files import Archive
from .folder import FORMAT, HISTORY

COLUMNS: dict[str, Any] = {
    "iteration": int,
    "objective": float,
    "optimality": float,
    "infeasibility": float,
    "step": float,
    "accepted": {"True": True, "False": False}.__getitem__,
    "inner_iterations": int,
    "seconds": float,
    "method": str,
}


def read_folder(
    directory: str | os.PathLike[str], targets: Targets, comm: MPI.Comm, on_stored_mesh: bool
) -> dict[str, Any]:
    """The attributes of an `Outcome`. Collective."""
    archive = Archive(Path(directory), comm, FORMAT)
    if (manifest := archive.manifest()) is None:
        raise FileNotFoundError(
            f"{directory} holds no result: there is no {FORMAT.manifest} in it."
        )
    with together(comm):
        summary = _summary(archive, manifest) if comm.rank == 0 else None
    attributes = comm.bcast(summary) | {"_comm": comm}
    if manifest["format_version"] > 1:
        return attributes | StoredFields(archive, manifest["fields"]).read(targets, on_stored_mesh)
    with together(comm):
        if comm.rank == 0:
            warnings.warn(
                f"The result in {directory} has no fields, only its summary and history: format 1 "
                "stored them for ParaView alone. Solve and save again to get them.",
                stacklevel=4,
            )
    return attributes | dict.fromkeys(FIELDS)


def _summary(archive: Archive, manifest: dict[str, Any]) -> dict[str, Any]:
    if "history_sha256" in manifest:
        archive.require_intact(HISTORY, manifest["history_sha256"])
    try:
        with (archive.folder / HISTORY).open(newline="") as file:
            history = tuple(
                Iteration(**{name: read(row[name]) for name, read in COLUMNS.items()})
                for row in csv.DictReader(file)
            )
        nulls = {"objective": math.nan, "optimality": math.inf, "infeasibility": math.inf}
        names = "message", "method", "iterations", "seconds", "counts"
        objectives = manifest.get("objectives")
        summary = {
            **{name: manifest[name] for name in names},
            **{
                name: null if manifest[name] is None else manifest[name]
                for name, null in nulls.items()
            },
            "status": Status(manifest["status"]),
            "history": history,
            "multipliers": np.array(manifest.get("multipliers", []), dtype=float),
            "objectives": None if objectives is None else np.array(objectives, dtype=float),
            "mesh_quality": manifest.get("mesh_quality"),
        }
        is_whole = history[-1].iteration == manifest["iterations"]
    except (OSError, ValueError, LookupError, TypeError) as error:
        archive.require(False, f"is damaged: its summary or its history cannot be read ({error!r})")
    archive.require(is_whole, f"is damaged: {HISTORY} is cut short")
    return summary
