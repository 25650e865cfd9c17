"""One picture of a result. Fields are sampled on a raster, so no rank gathers a whole one."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..errors import together
from ..solvers.space import Vector
from ..unknowns.points import PointSet, bounding_box
from .outcome import Outcome
from .series import Numbers, Series, series_of

type Panel = Callable[[Axes], None]

PIXELS = 240
MOST_FRAMES = 100
MOST_DOTS = 5000


def draw(result: Outcome, path: Path, comm: MPI.Comm, extra: Sequence[Panel] = ()) -> None:
    panels = [_panel(series) for series in series_of(result)]
    panels += [*extra, lambda axes: _convergence(axes, result)]
    with together(comm):
        if comm.rank != 0:
            return
        columns = 2 if len(panels) <= 4 else 3
        rows = math.ceil(len(panels) / columns)
        figure = Figure(figsize=(4.8 * columns, 3.7 * rows), layout="constrained")
        for index, panel in enumerate(panels):
            panel(figure.add_subplot(rows, columns, index + 1))
        figure.suptitle(
            f"{result.method}: {result.status} after {result.iterations} iterations, "
            f"J = {result.objective:.6e}"
        )
        figure.savefig(path, dpi=100)


def sample(function: fem.Function, points: PointSet) -> Vector:
    """Values, or lengths of vectors, on all ranks. NaN outside the mesh."""
    values = np.zeros(points.count)
    if points.mine.size:
        found = function.eval(points.points, points.cells).reshape(len(points.mine), -1)
        values[points.mine] = np.linalg.norm(found, axis=1) if function.ufl_shape else found[:, 0]
    function.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, values)
    values[points.outside] = np.nan
    return values


def _panel(series: Series | Numbers) -> Panel:
    """Collect what a panel shows, which is collective, and return how to draw it."""
    if isinstance(series, Numbers):
        return lambda axes: _numbers(axes, series)
    function = series.at(-1)
    mesh = function.function_space.mesh
    title = f"|{series.name}|" if function.ufl_shape else series.name
    lower, upper = bounding_box(mesh)
    if mesh.geometry.dim == mesh.topology.dim == 1:
        return _line_panel(series, title, np.linspace(lower[0], upper[0], PIXELS))
    if series.times is not None:
        title += f" at t = {series.times[-1]:.3g}"
    nonzero, size = (mesh.comm.allreduce(f(function.x.array)) for f in (np.count_nonzero, len))
    if mesh.topology.dim < mesh.geometry.dim or 0 < nonzero < size / 8:
        return _dots_panel(function, title)
    extent = (lower[0], upper[0], lower[1], upper[1])
    counts = np.maximum(PIXELS * (upper - lower)[:2] / (upper - lower)[:2].max(), 40).astype(int)
    x, y = (np.linspace(lower[i], upper[i], 2 * counts[i] + 1)[1::2] for i in range(2))
    height = (lower[2] + upper[2]) / 2
    grid = np.column_stack([axis.ravel() for axis in np.meshgrid(x, y, [height])])
    image = sample(function, PointSet(mesh, grid)).reshape(len(y), len(x))
    title += f" at z = {height:.3g}" if mesh.geometry.dim == 3 else ""

    def panel(axes: Axes) -> None:
        shown = axes.imshow(image, origin="lower", extent=extent, **_colours(image))
        axes.figure.colorbar(
            shown, ax=axes, location="bottom" if len(x) > 1.8 * len(y) else "right"
        )
        axes.set_title(title)

    return panel


def _line_panel(series: Series, title: str, x: Vector) -> Panel:
    points = PointSet(series.at(0).function_space.mesh, x[:, np.newaxis])
    count = 1 if series.times is None else len(series.times)
    steps = np.unique(np.linspace(0, count - 1, MOST_FRAMES).astype(int))
    values = np.array([sample(series.at(int(step)), points) for step in steps])

    def panel(axes: Axes) -> None:
        axes.set(title=title, xlabel="x")
        if series.times is None or count == 1:
            axes.plot(x, values[0])
            return
        axes.figure.colorbar(axes.pcolormesh(x, series.times[steps], values, **_colours(values)))
        axes.set_ylabel("t")

    return panel


def _dots_panel(function: fem.Function, title: str) -> Panel:
    """For what lives on a boundary, where a raster would miss it."""
    space = function.function_space
    values = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    values = np.linalg.norm(values, axis=1) if function.ufl_shape else values[:, 0]
    dots = np.column_stack([space.tabulate_dof_coordinates()[:, :2], values])
    if space.mesh.topology.dim == space.mesh.geometry.dim:
        dots = dots[values != 0]
    stride = 1 + space.mesh.comm.allreduce(len(dots)) // MOST_DOTS
    x, y, shown = np.concatenate(space.mesh.comm.allgather(dots[::stride])).T

    def panel(axes: Axes) -> None:
        axes.figure.colorbar(axes.scatter(x, y, c=shown, s=14, **_colours(shown)))
        axes.set_title(title)
        axes.set_aspect("equal", adjustable="datalim")

    return panel


def _numbers(axes: Axes, numbers: Numbers) -> None:
    axes.set_title(numbers.name)
    if numbers.times is None:
        axes.bar([str(i) for i in range(numbers.values.shape[1])], numbers.values[0])
    else:
        axes.step(numbers.times, numbers.values, where="pre")
        axes.set_xlabel("t")


def _convergence(axes: Axes, result: Outcome) -> None:
    numbers = [row.iteration for row in result.history]
    for name, marker in (("optimality", "o"), ("infeasibility", "s")):
        values = [max(getattr(row, name), 1e-17) for row in result.history]
        axes.semilogy(numbers, values, marker=marker, markersize=4, label=name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="convergence", xlabel="iteration")
    axes.grid(alpha=0.3)
    axes.legend()


def _colours(values: Vector) -> dict[str, Any]:
    """Diverging about zero if both signs matter."""
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=0.0), finite.max(initial=0.0)
    limit = max(-low, high)
    if min(-low, high) > 0.05 * limit:
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return {"cmap": "viridis"}
