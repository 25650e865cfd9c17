"""What a solve returns."""

import os
from dataclasses import dataclass

from ..output.folder import write_folder
from ..output.outcome import Outcome


@dataclass(frozen=True, kw_only=True)
class Result(Outcome):
    """The outcome of `solve`. Its numbers are the same on all ranks."""

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write the fields for ParaView, the history, the summary and a picture. Collective."""
        write_folder(self, directory, self._comm)
