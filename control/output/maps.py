"""Panels for fields in two and three dimensions. No rank gathers a whole field for them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem, mesh
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..solvers.space import Vector, reduced
from ..storage.spaces import unrolled
from ..unknowns.points import PointSet, bounding_box
from .frames import Frames, colours
from .page import GAP, LEFT, PAGE_WIDTH, RIGHT, Panel
from .series import Series

FRAMES = 4
WIDEST, TALLEST, THINNEST = 5.6, 3.0, 0.7  # inches
PIXELS_PER_INCH, ARROWS_PER_INCH = 70, 6
MOST_DOTS, MOST_ARROWS = 5000, 80
HATCHES, INK = ("\\\\\\", "///"), "#e8590c"
SENSOR: dict[str, Any] = {"marker": "o", "ls": "", "ms": 3, "mfc": "w", "mec": "k", "mew": 0.5}


def map_panel(series: Series, raster_of: Callable[[mesh.Mesh, int], "Raster"]) -> Panel:
    """Collect what a panel shows, which is collective, and return how to draw it."""
    frames = Frames(series, FRAMES)
    if (nodes := _thin_support(frames)) is not None:
        return _dots_panel(frames, nodes)
    raster = raster_of(series.mesh, len(frames.steps))
    values = raster.images(frames.sample(frames.contact.values, raster.points))
    active = [
        side if side is None else raster.images(side)
        for side in frames.sample_active(raster.points)
    ]
    magnitudes = frames.magnitudes(values)

    def draw(all_axes: list[Axes]) -> None:
        for k, axes in enumerate(all_axes):
            shown = raster.show(axes, magnitudes[k], **colours(magnitudes))
            for side, hatch in zip(active, HATCHES, strict=True):
                if side is not None:
                    hatch_where(axes, raster.x, raster.y, side[k], hatch)
            if _is_vector(frames):
                stride = PIXELS_PER_INCH // ARROWS_PER_INCH
                some = slice(stride // 2, None, stride)
                x, y = np.meshgrid(raster.x[some], raster.y[some])
                _arrows(axes, x, y, values[k, some, some], values[:, some, some], "w")
        at = f" at z = {raster.z:.3g}" if series.mesh.geometry.dim == 3 else ""
        _finish(all_axes, frames, shown, at)

    return Panel(draw, raster.size, len(frames.steps))


class Raster:
    """Pixels over a box's middle plane."""

    def __init__(
        self, domain: mesh.Mesh, frames: int, box: tuple[Vector, Vector] | None = None
    ) -> None:
        lower, upper = box or bounding_box(domain)
        widest = min(WIDEST, (PAGE_WIDTH - LEFT - RIGHT) / frames - GAP)
        sides = (upper - lower)[:2]
        width, height = np.maximum(sides * min(widest / sides[0], TALLEST / sides[1]), THINNEST)
        self.size = width, height
        self._extent = lower[0], upper[0], lower[1], upper[1]
        self.x, self.y = (
            np.linspace(lower[i], upper[i], 2 * round(PIXELS_PER_INCH * self.size[i]) + 1)[1::2]
            for i in range(2)
        )
        self.z = (lower[2] + upper[2]) / 2
        grid = np.meshgrid(self.x, self.y, [self.z])
        self.points = PointSet(domain, np.column_stack([axis.ravel() for axis in grid]))

    def images(self, sampled: Vector) -> Vector:
        return sampled.reshape(len(sampled), len(self.y), len(self.x), *sampled.shape[2:])

    def show(self, axes: Axes, image: Vector, **style: Any) -> Any:
        shown = axes.imshow(image, origin="lower", extent=self._extent, aspect="auto", **style)
        axes.autoscale(False)
        return shown


def hatch_where(axes: Axes, x: Vector, y: Vector, mask: Vector, hatch: str) -> None:
    if (mask > 0.5).any():
        region = axes.contourf(x, y, mask, [0.5, np.inf], colors="none", hatches=[hatch])
        region.set(edgecolor=INK, linewidth=0.8)


def colour_bar(axes: Axes, shown: Any) -> None:
    inches = axes.get_position().width * axes.figure.get_figwidth()
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes([1 + 0.1 / inches, 0, 0.13 / inches, 1]))
    bar.formatter.set_powerlimits((-3, 4))
    bar.ax.yaxis.set_offset_position("left")


def legend_below(axes: Axes, frames: Frames, hatched: bool) -> None:
    ring = {"marker": "o", "ls": "", "mfc": "none", "mec": INK}
    handles = [
        Patch(facecolor="none", edgecolor=INK, hatch=hatch, label=text)
        if hatched
        else Line2D([], [], label=text, **ring)
        for text, hatch in zip(frames.contact.legends, HATCHES, strict=True)
        if text
    ]
    if len(frames.series.annotation.sensors):
        handles.append(Line2D([], [], label="sensors", **SENSOR))
    if handles:
        inches = axes.get_position().height * axes.figure.get_figheight()
        axes.legend(
            handles=handles,
            loc="upper left",
            bbox_to_anchor=(-0.1 / inches, -0.25 / inches),
            borderaxespad=0,
            ncols=1 + (len(handles) > 2),
            labelspacing=0.2,
            frameon=False,
            handlelength=1.4,
            columnspacing=1,
        )


def _finish(
    all_axes: list[Axes], frames: Frames, shown: Any, at: str, hatched: bool = True
) -> None:
    for k, axes in enumerate(all_axes):
        if len(sensors := frames.series.annotation.sensors):
            axes.plot(*sensors.T[: 3 if axes.name == "3d" else 2], clip_on=False, **SENSOR)
        when = [] if frames.times is None else [f"t = {frames.times[k]:.3g}"]
        axes.set_title(", ".join([frames.title + at] * (k == 0) + when))
        axes.tick_params(labelleft=k == 0 or axes.name == "3d")
    colour_bar(all_axes[-1], shown)
    legend_below(all_axes[0], frames, hatched)


def _is_vector(frames: Frames) -> bool:
    return frames.space.value_shape in ((2,), (3,))


def _arrows(axes: Axes, x: Vector, y: Vector, vectors: Vector, every: Vector, colour: str) -> None:
    """The longest of `every` reaches to the next arrow."""
    lengths = np.nan_to_num(np.linalg.norm(every[..., :2], axis=-1))
    if longest := lengths.max(initial=0.0):
        style = {"units": "inches", "scale_units": "inches", "width": 0.013, "minlength": 0}
        style |= {"edgecolor": "k", "linewidth": 0.25}
        scale = longest * ARROWS_PER_INCH * (1 if colour == "w" else 0.4)
        axes.quiver(x, y, vectors[..., 0], vectors[..., 1], scale=scale, color=colour, **style)


def _thin_support(frames: Frames) -> np.ndarray | None:
    """The owned nodes of a field that lives on a curve or a surface, where pixels would miss it.

    A control that acts on the boundary alone keeps its start inside, which shows as one value.
    """
    domain, space = frames.series.mesh, frames.space
    owned, dimension = np.arange(space.dofmap.index_map.size_local), domain.topology.dim
    if dimension < domain.geometry.dim:
        return owned
    if frames.series.label.kind != "control":
        return None
    domain.topology.create_connectivity(dimension - 1, dimension)
    facets = mesh.exterior_facet_indices(domain.topology)
    is_outer = np.isin(owned, fem.locate_dofs_topological(space, dimension - 1, facets))
    values = frames.values.reshape(len(frames.steps), len(owned), space.dofmap.bs)
    inner = np.concatenate(domain.comm.allgather(values[0, ~is_outer][:1]))
    if not len(inner):
        return None
    differs = (values != inner[0]).any(axis=(0, 2))
    inside, outside = reduced(domain.comm, [differs[~is_outer].any(), differs[is_outer].any()])
    if inside or not outside:
        return None
    # If that value is a bound, the control may have it on the boundary too.
    on_bound = np.equal(frames.bounds, frames.values).reshape(2, *values.shape).any(axis=(0, 1, 3))
    return owned[differs | (is_outer & on_bound)]


def _dots_panel(frames: Frames, nodes: np.ndarray) -> Panel:
    domain, space, count = frames.series.mesh, frames.space, len(frames.steps)
    frames.keep(unrolled(nodes[:, np.newaxis], space.dofmap.bs).ravel())
    stride = 1 + domain.comm.allreduce(len(nodes)) // MOST_DOTS

    def gathered(rows: Vector) -> Vector:
        by_node = rows.reshape(count, len(nodes), space.dofmap.bs)
        return np.concatenate(domain.comm.allgather(by_node[:, ::stride]), axis=1)

    points = space.tabulate_dof_coordinates()[nodes[::stride]]
    points = np.concatenate(domain.comm.allgather(points))
    values = gathered(frames.contact.values)
    is_active = gathered(np.add(*frames.contact.active)).any(axis=2)
    magnitudes, raster = frames.magnitudes(values), None
    if domain.geometry.dim == 2:
        sides = np.ptp(points, axis=0)
        longest = sides.max() or np.ptp(bounding_box(domain), axis=0).max()
        margins = np.maximum(0.15 * longest, (0.5 * longest - sides) / 2) * [1, 1, 0]
        raster = Raster(domain, count, (points.min(axis=0) - margins, points.max(axis=0) + margins))

    def draw(all_axes: list[Axes]) -> None:
        for k, axes in enumerate(all_axes):
            if raster is not None:
                inside = np.ones((1, raster.points.count))
                inside[0, raster.points.outside] = np.nan
                raster.show(axes, raster.images(inside)[0], cmap="Greys", vmin=0, vmax=6)
            else:
                axes.set_box_aspect(None, zoom=0.8)
            where = points.T[: domain.geometry.dim]
            axes.scatter(*where[:, is_active[k]], s=60, color=INK, linewidths=0)
            shown = axes.scatter(*where, c=magnitudes[k], s=20, linewidths=0, **colours(magnitudes))
            if raster is not None and _is_vector(frames):
                some = slice(None, None, 1 + len(points) // MOST_ARROWS)
                _arrows(axes, where[0, some], where[1, some], values[k, some], values[:, some], "k")
        _finish(all_axes, frames, shown, "", hatched=False)

    if raster is None:
        return Panel(draw, (TALLEST, TALLEST), count, projection="3d")
    return Panel(draw, raster.size, count)
