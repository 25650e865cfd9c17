"""The folder that `Result.save` writes. Its format is described in docs/formats.md."""

import csv
import dataclasses
import json
import math
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ..errors import ModelError, together
from ..solvers.driver import Iteration
from ..solvers.options import require_choice, require_count
from ..storage.files import Format, checksum_of, require_writable
from .outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = Format("result", version=2, first_with_checksum=2, error=ModelError)
HISTORY = "history.csv"
KINDS = ("state", "control", "adjoint")
COMMON_NAMES = (FORMAT.manifest, "result.png", HISTORY, "control*.csv")
NAMES_BY_FORMAT = {
    "vtk": [pattern.format(kind) for kind in KINDS for pattern in ("{}*.pvd", "vtk/{}*vtu")],
    "vtx": [f"{kind}*.bp/*" for kind in KINDS],
}
DRAFT = re.compile(r"\.saving\w{8}")
FIELD_FILE = re.compile(r"fields-[0-9a-f]{16}(-spaces)?-\d+\.npz")


def claim(folder: Path, comm: MPI.Comm, format: str = "vtk") -> None:
    """Create the folder, and make sure that saving there would overwrite nobody's files."""
    require_choice("format", format, NAMES_BY_FORMAT)
    if format == "vtx":
        from dolfinx import has_adios2

        if not has_adios2:
            raise ValueError("This DOLFINx was built without ADIOS2, so it cannot write VTX.")
    require_writable(folder, comm)
    with together(comm):
        if comm.rank == 0:
            patterns = *COMMON_NAMES, *NAMES_BY_FORMAT[format]
            present = [path for pattern in patterns for path in folder.glob(pattern)]
            present += [folder / name for name in ("vtk", "fields") if (folder / name).is_file()]
            _require_ours(present, folder)


def write_folder(
    result: Outcome,
    directory: str | os.PathLike[str],
    format: str,
    every: int,
    panels: Sequence[Callable[["Axes"], None]],
) -> None:
    """Write everything aside first, so that a failure leaves an earlier result whole."""
    from ..storage.fields import write_fields  # these take long to import; `claim` must be quick
    from .paraview import write_for_paraview
    from .picture import figure_of

    require_count("every", every)
    if not result._has_fields:
        raise ModelError("This result has no fields to save: it was loaded from format 1.")
    folder, comm = Path(directory), result._comm
    claim(folder, comm, format)
    with together(comm):
        draft = _new_draft(folder) if comm.rank == 0 else None
    draft, stem = comm.bcast((draft, f"fields/fields-{secrets.token_hex(8)}"))
    try:
        fields = write_fields(vars(result), draft, stem, comm)
        write_for_paraview(result, draft, format, every)
        try:
            figure = figure_of(result, panels, everywhere=False)
            with together(comm):
                if figure is not None:
                    figure.savefig(draft / "result.png")
        except OSError:
            raise
        except Exception as error:  # as from a user's panel, which must not cost the result
            error.add_note(f"All but the picture is saved in {folder}.")
            _finish(result, folder, draft, fields)
            raise
        _finish(result, folder, draft, fields)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


def _finish(result: Outcome, folder: Path, draft: Path, fields: dict[str, Any]) -> None:
    with together(result._comm):
        if result._comm.rank == 0:
            _write_history(result.history, draft / HISTORY)
            _replace(folder, draft, _contents(result, draft, fields))


def as_json(summary: dict[str, Any]) -> str:
    return json.dumps(_with_nulls(summary), indent=2)


def _with_nulls(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {name: _with_nulls(entry) for name, entry in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list):
        return [_with_nulls(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _new_draft(folder: Path) -> Path:
    for path in folder.iterdir():
        if DRAFT.fullmatch(path.name):  # left by a save that was killed
            shutil.rmtree(path, ignore_errors=True)
    draft = Path(tempfile.mkdtemp(prefix=".saving", dir=folder))
    (draft / "fields").mkdir()
    return draft


def _write_history(history: Sequence[Iteration], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(field.name for field in dataclasses.fields(Iteration))
        writer.writerows(map(dataclasses.astuple, history))


def _contents(result: Outcome, draft: Path, fields: dict[str, Any]) -> dict[str, Any]:
    names = sorted(str(path.relative_to(draft)) for path in draft.rglob("*") if path.is_file())
    return {
        **result.summary(),
        "files": names,
        "history_sha256": checksum_of(draft / HISTORY),
        "multipliers": result.multipliers,
        "objectives": result.objectives,
        "fields": fields,
    }


def _replace(folder: Path, draft: Path, contents: dict[str, Any]) -> None:
    """In an order that leaves a result to load, and no unlisted file in the next save's way."""
    (draft / FORMAT.manifest).write_text(FORMAT.manifest_text(_with_nulls(contents), indent=2))
    names = contents["files"]
    _require_ours([folder / name for name in names if (folder / name).exists()], folder)
    for path in _saved_files(folder) - {folder / FORMAT.manifest, folder / HISTORY}:
        path.unlink()
        if path.parent != folder:
            with suppress(OSError):  # it is not yet empty
                path.parent.rmdir()
    fields = [name for name in names if FIELD_FILE.fullmatch(Path(name).name)]
    for name in dict.fromkeys([*fields, FORMAT.manifest, HISTORY, *names]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (draft / name).replace(folder / name)
    for path in (folder / "fields").iterdir():
        if FIELD_FILE.fullmatch(path.name) and f"fields/{path.name}" not in fields:
            path.unlink()


def _require_ours(paths: Iterable[Path], folder: Path) -> None:
    if foreign := sorted(set(paths) - _saved_files(folder)):
        raise FileExistsError(
            f"{foreign[0]} is not from an earlier result, and saving could overwrite it. "
            "Move it, or choose another folder."
        )


def _saved_files(folder: Path) -> set[Path]:
    """What the folder's manifest lists, but for the fields, whose names are unique."""
    patterns = [*COMMON_NAMES, "state*.csv", "adjoint*.csv", *chain(*NAMES_BY_FORMAT.values())]
    try:
        manifest = json.loads((folder / FORMAT.manifest).read_text())
        if manifest["format"] == FORMAT.name:
            listed = {folder / name for name in [FORMAT.manifest, *manifest["files"]]}
            return listed & {path for pattern in patterns for path in folder.glob(pattern)}
    except (OSError, ValueError, KeyError, TypeError):
        pass  # not one of our manifests, so none of the files are ours
    return set()
