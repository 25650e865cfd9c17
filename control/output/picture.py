"""One picture of a result."""

from collections.abc import Callable, Sequence
from functools import cache

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import together
from .curves import convergence_panel, interval_panel, numbers_panel
from .maps import Raster, map_panel
from .outcome import Outcome
from .page import Panel, page_of
from .series import Numbers, Series, series_of

SCENARIOS_SHOWN = {"state": 3, "control": 1, "adjoint": 1}


def figure_of(
    result: Outcome, extra: Sequence[Callable[[Axes], None]], everywhere: bool
) -> Figure | None:
    """All ranks collect what it shows. Unless `everywhere`, only rank 0 draws it."""
    raster_of = cache(Raster)  # finding its points takes most of the time

    panels = [
        panel_of(series, result, raster_of)
        for series in series_of(result)
        if series.label.scenario < SCENARIOS_SHOWN[series.label.kind]
    ]
    # Panels of one size share rows best.
    panels = sorted(panels, key=lambda each: each.size not in (None, panels[0].size))
    figure = None
    with together(result._comm):
        if everywhere or result._comm.rank == 0:
            panels += [*map(_users_panel, extra), convergence_panel(result.history)]
            heading = f"{result.method}: {result.status} after {result.iterations} iterations"
            figure = page_of(panels, f"{heading}, J = {result.objective:.6e}")
    return figure


def panel_of(series: Series | Numbers, result: Outcome, raster_of: Callable[..., Raster]) -> Panel:
    if isinstance(series, Numbers):
        known = result._annotations
        return numbers_panel(series, known.initial_time if known else None)
    if series.mesh.geometry.dim == 1:
        return interval_panel(series)
    return map_panel(series, raster_of)


def _users_panel(draw: Callable[[Axes], None]) -> Panel:
    return Panel(lambda axes: draw(axes[0]))
