"""Panels for Constants, for fields on an interval, and for the iteration's history."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..solvers.driver import Iteration
from ..solvers.space import Vector
from ..unknowns.points import PointSet, bounding_box
from .frames import Contact, Frames, colours, contact_of
from .maps import HATCHES, INK, SENSOR, TALLEST, colour_bar, hatch_where, legend_below
from .page import Panel
from .series import Numbers, Series

POINTS, MOST_STEPS, MOST_LABELS = 240, 100, 8


def interval_panel(series: Series) -> Panel:
    """A curve, or for a transient field a map of space and time. Collective."""
    frames, (lower, upper) = Frames(series, MOST_STEPS), bounding_box(series.mesh)
    x = np.linspace(lower[0], upper[0], POINTS)
    points, sensors = PointSet(series.mesh, x[:, np.newaxis]), series.annotation.sensors[:, 0]
    values, active = frames.sample(frames.contact.values, points), frames.sample_active(points)
    if (times := frames.times) is not None and len(times) > 1:

        def draw_in_time(all_axes: list[Axes]) -> None:
            axes, shown = all_axes[0], frames.magnitudes(values)
            colour_bar(axes, axes.pcolormesh(x, times, shown, **colours(shown)))
            for side, hatch in zip(active, HATCHES, strict=True):
                if side is not None:
                    hatch_where(axes, x, times, side, hatch)
            axes.plot(sensors, np.full(len(sensors), axes.get_ylim()[0]), clip_on=False, **SENSOR)
            axes.set_title(frames.title)
            axes.set_ylabel("t")
            axes.set_xlabel("x", loc="right", labelpad=0)
            legend_below(axes, frames, hatched=True)

        return Panel(draw_in_time, (TALLEST, TALLEST))
    bounds = [frames.sample(side, points)[0] for side in frames.bounds]

    def draw(all_axes: list[Axes]) -> None:
        axes = all_axes[0]
        for index, curve in enumerate(values[0].T):
            axes.plot(x, curve, label=_component(index, values.shape[2]))
        if len(sensors):
            axes.plot(sensors, np.interp(sensors, x, values[0, :, 0]), label="sensors", **SENSOR)
        for side in active:
            if side is not None:
                axes.fill_between(
                    x,
                    0,
                    1,
                    side[0] > 0.5,
                    color=INK,
                    alpha=0.12,
                    lw=0,
                    transform=axes.get_xaxis_transform(),
                )
        axes.set_xlabel("x")
        _finish(axes, series.label.title, frames.contact, x, bounds, "default")

    return Panel(draw)


def numbers_panel(numbers: Numbers, initial_time: float | None) -> Panel:
    contact = contact_of(numbers.values, numbers.bounds, MPI.COMM_SELF)
    count = numbers.values.shape[1]

    def draw_bars(all_axes: list[Axes]) -> None:
        axes, is_active = all_axes[0], np.add(*contact.active)[0] > 0
        bars = axes.bar(
            range(count), contact.values[0], color=np.where(is_active, INK, "C0").tolist()
        )
        axes.set_xticks(range(0, count, 1 + count // MOST_LABELS))
        if count <= MOST_LABELS:
            axes.bar_label(bars, fmt="%.4g", fontsize=8)
        axes.margins(y=0.25)
        axes.set(xlabel="component", xlim=(-1, count))
        bounds = [np.append(side[0, 0], side[0]) for side in numbers.bounds]
        _finish(axes, numbers.label.title, contact, np.arange(count + 1) - 0.5, bounds, "steps-pre")

    def draw_steps(all_axes: list[Axes]) -> None:
        assert numbers.times is not None
        axes, start = all_axes[0], numbers.times[0] if initial_time is None else initial_time
        edges = np.append(start, numbers.times)
        values, *bounds = (np.vstack([rows[0], rows]) for rows in (contact.values, *numbers.bounds))
        for index, curve in enumerate(values.T):
            axes.plot(edges, curve, drawstyle="steps-pre", label=_component(index, count))
        axes.set_xlabel("t")
        _finish(axes, numbers.label.title, contact, edges, bounds, "steps-pre")

    return Panel(draw_bars if numbers.times is None else draw_steps)


def convergence_panel(history: Sequence[Iteration]) -> Panel:
    def draw(all_axes: list[Axes]) -> None:
        axes, numbers = all_axes[0], [row.iteration for row in history]
        for name, marker in (("optimality", "o"), ("infeasibility", "s")):
            values = [getattr(row, name) or np.nan for row in history]  # the axis has no zero
            axes.plot(numbers, values, marker=marker, markersize=4, label=name)
        if np.isfinite([line.get_ydata() for line in axes.lines]).any():
            axes.set_yscale("log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_title("convergence")
        axes.set_xlabel("iteration")
        axes.grid(alpha=0.3)
        axes.legend()

    return Panel(draw)


def _component(index: int, count: int) -> str | None:
    return f"component {index}" if 1 < count <= MOST_LABELS else None


def _finish(
    axes: Axes, title: str, contact: Contact, x: Vector, bounds: list[Vector], style: str
) -> None:
    """The values set the axis, which a distant bound would flatten."""
    low, high = axes.get_ylim()
    axes.set_ylim(low, high)
    for bound, legend, dashes in zip(bounds, contact.legends, (":", "--"), strict=True):
        if legend:
            lines = axes.plot(x, bound, dashes, color=INK, lw=1.2, drawstyle=style)
            lines[0].set_label(legend)
    axes.set_title(title)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
