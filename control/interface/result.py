"""What a solve returns."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..errors import together
from ..output.folder import write_folder
from ..output.outcome import Outcome
from ..output.table import as_html

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Result(Outcome):
    """The outcome of `solve`. Its numbers are the same on all ranks."""

    def save(
        self,
        directory: str | os.PathLike[str],
        *,
        format: str = "vtk",
        every: int = 1,
        panels: Sequence[Callable[["Axes"], None]] = (),
    ) -> None:
        """Write the summary, the history, a picture, and the fields for `load` and for ParaView.

        Collective.

        Args:
            directory: It is created if need be. An earlier result in it is replaced.
            format: For ParaView: "vtk" is text, and "vtx" is ADIOS2's binary format.
            every: ParaView gets every k-th time step, and the last. `load` gets them all.
            panels: As for `plot`.
        """
        # Each group of ranks holds the whole result, so the first one writes it.
        is_first = self._writers is None or self._comm.bcast(self._writers.rank) == 0
        with nullcontext() if self._writers is None else together(self._writers):
            if is_first:
                write_folder(self, directory, format, every, panels)

    def plot(self, *, panels: Sequence[Callable[["Axes"], None]] = ()) -> "Figure":
        """The matplotlib figure that `save` writes as result.png. Collective.

        Args:
            panels: For each further panel, a function that draws on the `Axes` it is given.
        """
        from ..output.picture import figure_of  # matplotlib takes long to import

        return figure_of(self, panels, everywhere=True)

    def _repr_html_(self) -> str:
        return as_html(self)
