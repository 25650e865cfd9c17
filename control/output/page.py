"""Lays panels out in rows. Each keeps the shape of its domain, and curves fill what is left."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# All lengths are in inches.
PAGE_WIDTH, HEADING = 14.6, 0.45
LEFT, RIGHT, ABOVE, BELOW = 0.7, 0.95, 0.42, 0.66
GAP = 0.32
CURVE_WIDTH, CURVE_HEIGHT, LOWEST_CURVE = 3.0, 2.8, 1.7
STYLE = {
    "axes.titlesize": 11,
    "hatch.linewidth": 0.4,
    "legend.fontsize": 8,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}


@dataclass(frozen=True)
class Panel:
    draw: Callable[[list[Axes]], None]
    size: tuple[float, float] | None = None
    """Of each frame. None takes the room that the row offers."""
    frames: int = 1
    projection: str | None = None

    @property
    def width(self) -> float:
        """With its margins."""
        each = CURVE_WIDTH if self.size is None else self.size[0]
        return LEFT + self.frames * (each + GAP) - GAP + RIGHT


class Page(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a figure that pyplot does not manage only if it has this."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


@matplotlib.rc_context(STYLE)
def page_of(panels: Sequence[Panel], heading: str) -> Figure:
    rows = _balanced_rows(panels)
    heights = [_height(row) for row in rows]
    width = max(2 * (LEFT + CURVE_WIDTH), *(sum(panel.width for panel in row) for row in rows))
    height = HEADING + sum(heights) + len(rows) * (ABOVE + BELOW)
    figure, top = Page(figsize=(width, height), dpi=100), height - HEADING
    figure.suptitle(heading, y=1 - HEADING / 3 / height)
    for row, row_height in zip(rows, heights, strict=True):
        spare, curves = width - sum(p.width for p in row), sum(p.size is None for p in row)
        left = 0.0 if curves else spare / 2
        for panel in row:
            stretch = 0.0 if panel.size else spare / curves
            w, h = panel.size or (CURVE_WIDTH + stretch + RIGHT - GAP, row_height)
            boxes = [
                (
                    (left + LEFT + k * (w + GAP)) / width,
                    (top - ABOVE - h) / height,
                    w / width,
                    h / height,
                )
                for k in range(panel.frames)
            ]
            panel.draw([figure.add_axes(box, projection=panel.projection) for box in boxes])
            left += panel.width + stretch
        top -= ABOVE + row_height + BELOW
    return figure


def _height(row: Sequence[Panel]) -> float:
    given = [panel.size[1] for panel in row if panel.size]
    return max([*given, LOWEST_CURVE if len(given) < len(row) else 0.0]) if given else CURVE_HEIGHT


def _balanced_rows(panels: Sequence[Panel]) -> list[list[Panel]]:
    """On the narrowest page that needs no more rows than the widest."""
    candidates = [_rows(panels, PAGE_WIDTH * share / 20) for share in range(1, 21)]
    return min(candidates, key=len)


def _rows(panels: Sequence[Panel], width: float) -> list[list[Panel]]:
    rows: list[list[Panel]] = [[]]
    for panel in panels:
        if rows[-1] and sum(each.width for each in rows[-1]) + panel.width > width:
            rows.append([])
        rows[-1].append(panel)
    return rows
