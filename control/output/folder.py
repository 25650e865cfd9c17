"""The folder that `Result.save` writes. Its format is described in docs/formats.md."""

import csv
import dataclasses
import json
import math
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ..errors import together
from ..solvers.driver import Iteration
from ..storage.files import require_writable
from .outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT, FORMAT_VERSION = "pdecontrol result", 1
MANIFEST = "result.json"
OUR_NAMES = (
    MANIFEST,
    "result.png",
    "history.csv",
    "control*.csv",
    *(f"{name}*.pvd" for name in ("state", "control", "adjoint")),
    *(f"vtk/{name}*vtu" for name in ("state", "control", "adjoint")),
)


def claim(folder: Path, comm: MPI.Comm) -> None:
    """Create the folder, and make sure that saving there would overwrite nobody's files."""
    require_writable(folder, comm)
    with together(comm):
        if comm.rank == 0:
            present = {path for pattern in OUR_NAMES for path in folder.glob(pattern)}
            present |= {path for path in [folder / "vtk"] if path.is_file()}
            if foreign := sorted(present - _saved_files(folder)):
                raise FileExistsError(
                    f"{foreign[0]} is not from an earlier result, and saving could overwrite it. "
                    "Move it, or choose another folder."
                )


def write_folder(
    result: Outcome,
    directory: str | os.PathLike[str],
    comm: MPI.Comm,
    panels: Sequence[Callable[["Axes"], None]] = (),
) -> None:
    """Write everything aside first, so that a failure leaves an earlier result whole."""
    from .paraview import write_fields  # these two take long to import, and `claim` must be quick
    from .picture import draw

    folder = Path(directory)
    claim(folder, comm)
    scratch = tempfile.TemporaryDirectory(prefix=".saving", dir=folder) if comm.rank == 0 else None
    try:
        draft = Path(comm.bcast(scratch and scratch.name))
        write_fields(result, draft, comm)
        draw(result, draft / "result.png", comm, panels)
        with together(comm):
            if comm.rank == 0:
                _write_history(result.history, draft / "history.csv")
                _replace(folder, draft, result.summary())
    finally:
        if scratch is not None:
            scratch.cleanup()


def as_json(summary: dict[str, Any]) -> str:
    """JSON has no NaN or infinity, so those become null."""
    finite = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in summary.items()
    }
    return json.dumps(finite, indent=2)


def _write_history(history: Sequence[Iteration], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(field.name for field in dataclasses.fields(Iteration))
        writer.writerows(map(dataclasses.astuple, history))


def _replace(folder: Path, draft: Path, summary: dict[str, Any]) -> None:
    names = sorted(str(path.relative_to(draft)) for path in draft.rglob("*") if path.is_file())
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **summary, "files": names}
    (draft / MANIFEST).write_text(as_json(manifest) + "\n")
    present = {path for pattern in OUR_NAMES for path in folder.glob(pattern)}
    for path in (present & _saved_files(folder)) - {folder / MANIFEST}:
        path.unlink()
    (folder / "vtk").mkdir(exist_ok=True)
    for name in [MANIFEST, *names]:
        (draft / name).replace(folder / name)


def _saved_files(folder: Path) -> set[Path]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text())
        if manifest["format"] == FORMAT:
            return {folder / name for name in [MANIFEST, *manifest["files"]]}
    except (OSError, ValueError, KeyError, TypeError):
        pass  # not one of our manifests, so none of the files are ours
    return set()
