"""Checkpoints. Their format is described in docs/formats.md."""

import dataclasses
import hashlib
import io
import json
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
from ..solvers.protocol import Breakdown, ConstrainedModel
from ..solvers.space import Vector
from .files import require_writable

FORMAT, FORMAT_VERSION = "pdecontrol checkpoint", 1
MANIFEST = "checkpoint.json"
OUR_FILE = re.compile(r"checkpoint-[0-9a-f]{16}(-\d+\.npz|\.json)")


@dataclasses.dataclass(frozen=True)
class Saved:
    options: MethodOptions
    memory: Any
    """None if the method starts afresh, from the stored iterate."""
    history: list[Iteration]


class Checkpoints:
    """Each rank writes a new file. Renaming the manifest then commits them all at once."""

    def __init__(self, directory: str | os.PathLike[str], model: ConstrainedModel) -> None:
        self._folder, self._model, self._comm = Path(directory), model, model.variables.comm
        require_writable(self._folder, self._comm)
        self._sizes = self._comm.allgather([model.states.local_size, model.variables.local_size])
        self._fingerprint = _fingerprint(model)
        self.is_current = False
        """Whether the last iterate was saved."""

    def load(self, wanted: MethodOptions | None) -> Saved | None:
        """What the folder holds, if anything. Its iterate becomes the start. Collective."""
        with together(self._comm):
            manifest = self._manifest() if self._comm.rank == 0 else None
        if (manifest := self._comm.bcast(manifest)) is None:
            return None
        self._require(
            len(manifest["sizes"]) == self._comm.size,
            f"was written by {len(manifest['sizes'])} ranks, and {self._comm.size} are running. "
            f"Resume with {len(manifest['sizes'])}",
        )
        another = (
            "is from another problem, or another partition of its mesh: {}. Choose a new folder"
        )
        self._require(manifest["sizes"] == self._sizes, another.format("the sizes differ"))
        for name, value in manifest["fingerprint"].items():
            same = _agree(value, self._fingerprint[name])
            self._require(same, another.format(f"the {name} differ"))
        options = OPTIONS[manifest["method"]](**manifest["options"])
        self._require(wanted in (None, options), f"was written with {options}, not {wanted}")
        with together(self._comm):
            arrays = self._arrays(*manifest["files"][self._comm.rank])
            memory = from_arrays(arrays) if manifest.get("solvers") == source_digest() else None
        history = [Iteration(**row) for row in manifest["history"]]
        model = self._model
        x = arrays["memory/x"][: model.variables.local_size]
        is_outside = model.variables.any(model.box.project(x) != x)
        self._require(not is_outside, another.format("the bounds differ"))
        objective = model.evaluate(x).objective
        self._require(_agree(history[-1].objective, objective), another.format("the data differ"))
        model.start[:] = x
        self.is_current = True
        return Saved(options, memory, history)

    def save(self, method: MethodState, options: MethodOptions, history: list[Iteration]) -> None:
        """A failure leaves the last checkpoint as it is, and does not cost the solve."""
        self.is_current, comm = False, self._comm
        if method.memory is None:
            return
        stem = comm.bcast(f"checkpoint-{secrets.token_hex(8)}")
        name, buffer = f"{stem}-{comm.rank}.npz", io.BytesIO()
        np.savez(buffer, allow_pickle=False, **dict(to_arrays(method.memory)))
        manifest = {
            "method": method.name,
            "options": dataclasses.asdict(options),
            "solvers": source_digest(),
            "sizes": self._sizes,
            "fingerprint": self._fingerprint,
            "files": comm.allgather([name, _digest(buffer.getbuffer())]),
            "history": [dataclasses.asdict(row) for row in history],
        }
        try:
            with together(comm):
                _write(self._folder / name, buffer.getbuffer())
            with together(comm):
                if comm.rank == 0:
                    self._commit(stem, manifest)
            self.is_current = True
        except OSError as error:
            if comm.rank == 0:
                warnings.warn(f"No checkpoint could be saved: {error}", stacklevel=2)
        with suppress(OSError, CheckpointError), together(comm):
            if comm.rank == 0:
                self._remove_unlisted()

    def _commit(self, stem: str, contents: dict[str, Any]) -> None:
        text = json.dumps(contents, default=np.generic.item)
        head = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "sha256": _digest(text.encode()),
        }
        _write(self._folder / f"{stem}.json", f"{json.dumps(head)[:-1]}, {text[1:]}".encode())
        (self._folder / f"{stem}.json").replace(self._folder / MANIFEST)
        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)  # the new name must outlive a crash before the old files go
        finally:
            os.close(descriptor)

    def _remove_unlisted(self) -> None:
        listed = {name for name, _ in (self._manifest() or {"files": []})["files"]}
        for path in self._folder.iterdir():
            if OUR_FILE.fullmatch(path.name) and path.name not in listed:
                path.unlink()

    def _manifest(self) -> dict[str, Any] | None:
        try:
            manifest = json.loads((self._folder / MANIFEST).read_bytes())
            head = [manifest.pop(key) for key in ("format", "format_version")]
            is_ours, is_newer = head[0] == FORMAT, head[1] > FORMAT_VERSION
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            is_ours = is_newer = False
        self._require(is_ours, f"is damaged, or {MANIFEST} is somebody else's file")
        self._require(
            not is_newer, "has a newer format than this release reads. Upgrade pdecontrol"
        )
        intact = manifest.pop("sha256", None) == _digest(json.dumps(manifest).encode())
        self._require(intact, f"is damaged: {MANIFEST} does not match its checksum")
        return dict(manifest)

    def _arrays(self, name: str, digest: str) -> dict[str, np.ndarray]:
        path = self._folder / name
        self._require(OUR_FILE.fullmatch(name) and path.is_file(), f"is damaged: {name} is missing")
        data = path.read_bytes()
        self._require(_digest(data) == digest, f"is damaged: {name} does not match its checksum")
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            return dict(arrays)

    def _require(self, condition: object, otherwise: str) -> None:
        if not condition:
            raise CheckpointError(f"The checkpoint in {self._folder} {otherwise}.")


def _fingerprint(model: ConstrainedModel) -> dict[str, float | None]:
    """Sums that change with the forms, the data, the bounds and the order of the unknowns."""

    def total(values: Vector) -> float:
        pattern = 2 + np.sin(np.arange(len(values)) + model.variables.comm.rank)
        return model.variables.dot(pattern, np.where(np.isfinite(values), np.abs(values), 0.0))

    boxes = model.box.lower, model.box.upper, model.side_box.lower, model.side_box.upper
    sums: dict[str, float | None] = dict.fromkeys(("bounds", "objectives", "equations"))
    sums["bounds"] = total(np.concatenate(boxes))
    sums["places of the bounds"] = total(np.isfinite(np.concatenate(boxes)).astype(float))
    with suppress(Breakdown):
        values = model.evaluate(model.box.project(0.5 + 0.1 * np.cos(np.arange(len(model.start)))))
        sums |= {"objectives": values.objective, "equations": total(values.residual)}
    return sums


def _agree(saved: float | None, present: float | None) -> bool:
    if saved is None or present is None:
        return saved is present
    return abs(saved - present) <= 1e-9 * abs(saved)


def _digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()


def _write(path: Path, data: bytes | memoryview) -> None:
    with path.open("xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
