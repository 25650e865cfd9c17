"""Checkpoints. Their format is described in docs/formats.md."""

import dataclasses
import os
import re
import secrets
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import CheckpointError, together
from ..solvers.driver import Iteration, MethodState
from ..solvers.memory import from_arrays, source_digest, to_arrays
from ..solvers.methods import OPTIONS, MethodOptions
from ..solvers.space import Vector
from . import fingerprint
from .files import Archive, Format, require_writable, sync, write_pieces
from .pieces import Pieces
from .repartition import BOUND_NUMBERS, BY_BOUND, bound_numbers, carried_memory
from .spaces import Numbering, StoredSpaces
from .vector import VectorLayout

FORMAT = Format("checkpoint", version=2, first_with_checksum=1, error=CheckpointError)
OUR_FILE = re.compile(r"checkpoint-[0-9a-f]{16}((-spaces)?-\d+\.npz|\.json)")
ITERATE = "memory/x"
ROUND_OFF = 1e-12  # of an objective near zero, relative to its size elsewhere

type Manifest = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Saved:
    options: MethodOptions
    memory: Any
    """None if the method starts afresh, from the stored iterate."""
    history: list[Iteration]


class Checkpoints:
    """Each rank writes a new file. Renaming the manifest then commits them all at once.

    All calls are collective.
    """

    def __init__(self, directory: str | os.PathLike[str], model: Any) -> None:
        """`model` is the one that the problem opened for this solve."""
        self._folder, self._model, self._comm = Path(directory), model, model.variables.comm
        self._archive = Archive(self._folder, self._comm, FORMAT)
        require_writable(self._folder, self._comm)
        self._sizes = self._comm.allgather([model.states.local_size, model.variables.local_size])
        is_one_group = model.compiled.layout.comm.size == self._comm.size
        self._vector = VectorLayout(model) if is_one_group else None
        self._take_fingerprints()
        self._numbering: dict[str, Any] | None = None
        self.is_current = False
        """Whether the last iterate was saved."""

    def load(self, wanted: MethodOptions | None) -> Saved | None:
        """What the folder holds, if anything. Its iterate becomes the model's start."""
        if (manifest := self._archive.manifest()) is None:
            return None
        model, pieces = self._model, Pieces(self._archive, manifest["files"])
        x, arrays = self._read(manifest, pieces)
        options = OPTIONS[manifest["method"]](**manifest["options"])
        self._archive.require(
            wanted in (None, options), f"was written with {options}, not {wanted}"
        )
        model.settings = manifest.get("settings")
        history = [Iteration(**row) for row in manifest["history"]]
        saved = manifest.get("objective", history[-1].objective)
        typical = max(abs(history[0].objective), abs(self._fingerprint["objectives"] or 0.0))
        allowed = fingerprint.AGREEMENT * abs(saved) + ROUND_OFF * typical
        self._require_same(abs(model.evaluate(x).objective - saved) <= allowed, "data")
        model.start[:] = x
        self.is_current = True
        if arrays is None or manifest.get("solvers") != source_digest():
            return Saved(options, None, history)
        arrays[ITERATE][: len(x)] = x
        return Saved(options, from_arrays(arrays), history)

    def save(self, method: MethodState, options: MethodOptions, history: list[Iteration]) -> None:
        """A failure leaves the last checkpoint as it is, and does not cost the solve."""
        self.is_current, comm = False, self._comm
        if method.memory is None:
            return
        stem = comm.bcast(f"checkpoint-{secrets.token_hex(8)}")
        arrays = dict(to_arrays(method.memory))
        if any(name.endswith(BY_BOUND) for name in arrays):
            arrays[BOUND_NUMBERS] = bound_numbers(self._model)
        try:
            manifest = {
                "method": method.name,
                "options": dataclasses.asdict(options),
                "solvers": source_digest(),
                "settings": self._model.settings,
                "sizes": self._sizes,
                "fingerprint": self._fingerprint,
                "fingerprint_settings": self._fingerprint_settings,
                "objective": method.measures.objective,
                "numbering": self._written_numbering(stem),
                "files": write_pieces(self._folder, stem, arrays, comm),
                "history": [dataclasses.asdict(row) for row in history],
            }
            with together(comm):
                if comm.rank == 0:
                    self._commit(stem, manifest)
            self.is_current = True
        except OSError as error:
            if comm.rank == 0:
                warnings.warn(f"No checkpoint could be saved: {error}", stacklevel=2)
        with suppress(OSError, CheckpointError):
            self._remove_unlisted()

    def _take_fingerprints(self) -> None:
        """They depend on the round that the model is in."""
        model = self._model
        self._fingerprint_settings = model.settings
        self._fingerprint = fingerprint.of_numbered_problem(model)
        if self._vector is not None:
            positions = np.arange(model.variables.local_size)
            self._fingerprint_on_any_ranks = fingerprint.of_problem(
                self._vector,
                fingerprint.probe_at(positions),
                fingerprint.weights_at(self._comm.rank, positions),
            )

    def _read(self, manifest: Manifest, pieces: Pieces) -> tuple[Vector, dict[str, Any] | None]:
        """The iterate, and the memory's arrays if they can be had."""
        if manifest["format_version"] == 1:
            return self._read_format_1(manifest, pieces), None
        stored, ours = (np.sum(sizes, axis=0) for sizes in (manifest["sizes"], self._sizes))
        numbering, vector = manifest.get("numbering"), self._vector
        self._require_same(np.array_equal(stored, ours), "sizes")
        settings = manifest.get("fingerprint_settings", self._fingerprint_settings)
        if settings != self._fingerprint_settings:
            self._model.settings = settings
            self._take_fingerprints()
        if numbering is not None and vector is not None:
            self._require_same(vector.is_laid_out_as(numbering["x"]), "unknowns")
            spaces = StoredSpaces(self._archive, numbering)
            if not vector.is_numbered_as(numbering["x"], spaces):
                return self._read_renumbered(manifest, pieces, vector, spaces)
        self._require_partition(manifest, self._sizes, "scenarios on groups of ranks")
        self._require_no(fingerprint.differences(manifest["fingerprint"], self._fingerprint))
        arrays = {name: np.array(array) for name, array in pieces.arrays(self._comm.rank)}
        return arrays[ITERATE][: self._model.variables.local_size], arrays

    def _read_format_1(self, manifest: Manifest, pieces: Pieces) -> Vector:
        """Format 1 has no controls for free levels, and pins only those that do not matter."""
        model, layout, levels = self._model, self._model.compiled.layout, self._model.first.levels
        self._require_same(model.states.size == model.first.states.size, "scenarios")
        sizes = self._comm.allgather([layout.state_size, layout.size])
        self._require_partition(manifest, sizes, "format 1")
        saved = dict(manifest["fingerprint"])
        is_coupled = len(layout.states) > 1 or layout.states[0].function.ufl_element().is_mixed
        if any(level.matters or not is_coupled for level in levels.free):
            del saved["equations"]
        present = fingerprint.of_numbered_problem(model, layout.size)
        self._require_no(fingerprint.differences(saved, present))
        x = model.variables.zeros()
        x[: layout.size] = pieces.array(self._comm.rank, ITERATE)[: layout.size]
        x = levels.pinned(x)
        # Its fingerprint cannot tell a bound of 0 from none, but its iterate may.
        self._require_same(not model.variables.any(model.box.project(x) != x), "bounds")
        return x

    def _require_partition(self, manifest: Manifest, sizes: list[list[int]], cause: str) -> None:
        ranks = len(manifest["sizes"])
        self._archive.require(
            ranks == len(sizes),
            f"was written by {ranks} ranks, and {len(sizes)} are running. With {cause}, "
            f"resume on {ranks}",
        )
        self._require_same(manifest["sizes"] == sizes, "sizes")

    def _read_renumbered(
        self, manifest: Manifest, pieces: Pieces, vector: VectorLayout, spaces: StoredSpaces
    ) -> tuple[Vector, dict[str, Any] | None]:
        numbering = manifest["numbering"]
        lookup = vector.lookup(numbering["x"], spaces)
        probe = lookup.matrix @ fingerprint.probe_at(lookup.places[1])
        weights = lookup.matrix @ fingerprint.weights_at(*lookup.places)
        present = fingerprint.of_problem(vector, probe, weights)
        self._require_no(fingerprint.differences(numbering["fingerprint"], present))
        x = self._model.box.project(vector.pinned(lookup.read(pieces, ITERATE)))
        if manifest["solvers"] != source_digest():
            return x, None
        return x, carried_memory(self._model, pieces, manifest["sizes"], lookup)

    def _written_numbering(self, stem: str) -> dict[str, Any] | None:
        """The meshes and dofmaps are written once in a solve, unless their files get lost."""
        if self._vector is None:
            return None
        files = self._numbering["files"] if self._numbering else None
        is_there = files is not None and (self._folder / files[self._comm.rank][0]).is_file()
        if not all(self._comm.allgather(is_there)):
            numbering = Numbering()
            self._numbering = {
                "x": self._vector.describe(numbering),
                **numbering.description,
                "fingerprint": self._fingerprint_on_any_ranks,
                "files": write_pieces(self._folder, f"{stem}-spaces", numbering.arrays, self._comm),
            }
        return self._numbering

    def _commit(self, stem: str, manifest: Manifest) -> None:
        with (self._folder / f"{stem}.json").open("x") as file:
            file.write(FORMAT.manifest_text(manifest))
            sync(file)
        (self._folder / f"{stem}.json").replace(self._folder / FORMAT.manifest)
        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)  # the new name must outlive a crash before the old files go
        finally:
            os.close(descriptor)

    def _remove_unlisted(self) -> None:
        manifest = self._archive.manifest() or {}
        lists = manifest, manifest.get("numbering") or {}
        listed = {name for each in lists for name, _ in each.get("files", [])}
        with together(self._comm):
            for path in self._folder.iterdir() if self._comm.rank == 0 else ():
                if OUR_FILE.fullmatch(path.name) and path.name not in listed:
                    path.unlink()

    def _require_no(self, differences: list[str]) -> None:
        for name in differences:
            self._require_same(False, name)

    def _require_same(self, condition: bool, what: str) -> None:
        self._archive.require(
            condition, f"is from another problem: the {what} differ. Choose a new folder"
        )
