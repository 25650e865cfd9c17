"""Folders that all ranks write to, and the manifests that list what they hold."""

import hashlib
import json
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import numpy as np

from ..errors import together


@dataclass(frozen=True)
class Format:
    noun: str
    version: int
    first_with_checksum: int
    error: type[ValueError]

    @property
    def name(self) -> str:
        return f"pdecontrol {self.noun}"

    @property
    def manifest(self) -> str:
        return f"{self.noun}.json"

    def manifest_text(self, contents: Mapping[str, Any], indent: int | None = None) -> str:
        text = json.dumps(contents, default=lambda number: number.tolist())
        head = {"format": self.name, "format_version": self.version, "sha256": _digest(text)}
        return json.dumps(head | json.loads(text), indent=indent) + "\n"


@dataclass(frozen=True)
class Archive:
    """A folder that holds a checkpoint or a result."""

    folder: Path
    comm: MPI.Comm
    format: Format

    def require(self, condition: object, otherwise: str) -> None:
        if not condition:
            raise self.format.error(f"The {self.format.noun} in {self.folder} {otherwise}.")

    def require_everywhere(self, condition: object, otherwise: str) -> None:
        self.require(self.comm.allreduce(bool(condition), MPI.LAND), otherwise)

    def require_intact(self, name: str, checksum: str) -> None:
        path = self.folder / name
        self.require(_is_inside(name) and path.is_file(), f"is damaged: {name} is missing")
        matches = checksum_of(path) == checksum
        self.require(matches, f"is damaged: {name} does not match its checksum")

    def manifest(self) -> dict[str, Any] | None:
        """Checked, and the same on all ranks. None if there is none."""
        with together(self.comm):
            manifest = self._read_manifest() if self.comm.rank == 0 else None
        return self.comm.bcast(manifest)

    def _read_manifest(self) -> dict[str, Any] | None:
        name = self.format.manifest
        try:
            contents = json.loads((self.folder / name).read_bytes())
            kind, version = (contents.pop(key) for key in ("format", "format_version"))
            is_ours, is_newer = kind == self.format.name, version > self.format.version
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            is_ours = is_newer = False
        self.require(is_ours, f"is damaged, or {name} is somebody else's file")
        self.require(not is_newer, "has a newer format than this release reads. Upgrade pdecontrol")
        if version >= self.format.first_with_checksum or "sha256" in contents:
            intact = contents.pop("sha256", None) == _digest(json.dumps(contents))
            self.require(intact, f"is damaged: {name} does not match its checksum")
        return {"format_version": version, **contents}


def require_writable(folder: Path, comm: MPI.Comm) -> None:
    """Create the folder if need be."""
    with together(comm):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(f"Cannot write in {folder}: {error.strerror}.") from None


def write_pieces(
    folder: Path, stem: str, arrays: Mapping[str, Any], comm: MPI.Comm
) -> list[list[str]]:
    """Each rank writes its arrays. Returns the name and the checksum of each rank's file."""
    name = f"{stem}-{comm.rank}.npz"
    with together(comm):
        with (folder / name).open("xb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            sync(file)
        checksum = checksum_of(folder / name)
    return comm.allgather([name, checksum])


def sync(file: IO[Any]) -> None:
    file.flush()
    os.fsync(file.fileno())


def checksum_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_inside(name: str) -> bool:
    """Whether a name from a manifest stays within its folder."""
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
