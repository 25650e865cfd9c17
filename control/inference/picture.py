"""One picture of a posterior."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..output.annotations import Annotation, Annotations
from ..output.maps import Raster
from ..output.outcome import Outcome
from ..output.page import Panel, page_of
from ..output.picture import panel_of
from ..output.series import series_of
from ..solvers.space import Vector


def figure_of(result: Outcome, controls: dict[str, Any], eigenvalues: Vector) -> Figure:
    """`controls` maps titles to values in the form of the result's control. Collective."""
    known, panels, raster_of = result._annotations, [], cache(Raster)
    assert known is not None
    sensors = np.concatenate([each.sensors for each in known.states])
    notes = [Annotation(each.name, sensors=sensors) for each in known.controls]
    notes_alone = Annotations(known.states, notes, known.initial_time)
    for title, control in controls.items():
        shown = replace(result, control=control, _annotations=notes_alone)
        for series in series_of(shown):
            if series.label.kind == "control":
                name = series.label.title.removeprefix("control: ")
                series.label = replace(series.label, title=f"{name}: {title}")
                panels.append(panel_of(series, shown, raster_of))

    def decay(all_axes: list[Axes]) -> None:
        axes, numbers = all_axes[0], np.arange(1, len(eigenvalues) + 1)
        magnitudes = eigenvalues[np.argsort(-np.abs(eigenvalues))]
        for sign, label, marker in (1, "positive", "."), (-1, "negative", "x"):
            if (own := sign * magnitudes > 0).any():
                axes.semilogy(numbers[own], sign * magnitudes[own], marker, ms=4, label=label)
        axes.axhline(1, color="grey", ls="--", label="data and prior weigh the same")
        axes.set(title="eigenvalues", xlabel="number")
        axes.legend()

    informed = np.count_nonzero(eigenvalues > 1)
    heading = f"Laplace approximation: the data outweigh the prior in {informed} directions"
    return page_of([*panels, Panel(decay)], heading)
