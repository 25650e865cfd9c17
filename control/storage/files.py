"""Folders that all ranks write to."""

import tempfile
from pathlib import Path

from mpi4py import MPI

from ..errors import together


def require_writable(folder: Path, comm: MPI.Comm) -> None:
    """Create the folder if need be."""
    with together(comm):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(f"Cannot write in {folder}: {error.strerror}.") from None
