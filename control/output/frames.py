"""A field at one time, and where it meets its bounds."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..solvers.space import Vector, reduced
from ..unknowns.points import PointSet
from .series import Series

SIDES = ("lower", "upper")
VISIBLE = 1e-4  # the least share of a field's range that keeps a value off its bound
UNRESOLVED = 1e-8  # of a bound's size: interior-point methods end about this far inside


@dataclass(frozen=True)
class Contact:
    """Where some values lie on their bounds."""

    values: Vector
    """The values, with the active ones set to their bound, so that round-off does not show."""
    active: tuple[Vector, Vector]
    """For each side, 1 where the bound is active and 0 elsewhere."""
    legends: tuple[str, str]
    """Empty for a side that has no bound."""


def contact_of(values: Vector, bounds: tuple[Vector, Vector], comm: MPI.Comm) -> Contact:
    """A missing bound is NaN. Collective."""

    def extremes(array: Vector) -> tuple[float, float]:
        finite = array[np.isfinite(array)]
        low, high = reduced(
            comm, [(-finite).max(initial=-np.inf), finite.max(initial=-np.inf)], MPI.MAX
        )
        return -low, high

    low, high = extremes(values)
    # For a bound of zero, the size is the box's width, or at most 1.
    size_of_zero = np.fmin(bounds[1] - bounds[0], 1.0)
    active, legends = [], []
    for side, bound in zip(SIDES, bounds, strict=True):
        size = np.where(bound == 0, size_of_zero, np.abs(bound))
        distance = np.abs(values - bound)
        is_flat = not reduced(comm, (~(distance <= UNRESOLVED * size)).any())
        touches = distance <= (np.inf if is_flat else VISIBLE * (high - low))
        values, (least, most) = np.where(touches, bound, values), extremes(bound)
        count, total = reduced(comm, [int(touches.sum()), touches.size])
        name = f"{side} bound" + f" {least:.4g}" * bool(least == most)
        share = (
            f"{count / total:.0%}" if 100 * count >= total > 0 else f"{count:.0f} of {total:,.0f}"
        )
        state = f"{share} active" if count else "not active"
        active.append(touches.astype(float))
        legends.append(f"{name}: {state}" if least <= most else "")
    return Contact(values, (active[0], active[1]), (legends[0], legends[1]))


class Frames:
    """Some steps of a series. Arrays have an axis for the step. All calls are collective."""

    def __init__(self, series: Series, most: int) -> None:
        self.series, self.space = series, series.space
        count = min(most, series.steps)
        self.steps = [(k + 1) * series.steps // count - 1 for k in range(count)]
        self.times = None if series.times is None else series.times[self.steps]
        self._function = fem.Function(self.space)
        owned = self.space.dofmap.index_map.size_local * self.space.dofmap.index_map_bs
        # A legend speaks of the bounds in all steps, not only in those that are shown.
        read = self.steps if series.annotation.bounds is None else range(series.steps)
        self._shown = [read.index(step) for step in self.steps]
        self._values = np.array([series.at(step).x.array[:owned] for step in read])
        self._bounds = [
            np.broadcast_to(side[:, :owned], self._values.shape) for side in series.bounds()
        ]
        self.values = self._values[self._shown]
        self.bounds = [side[self._shown] for side in self._bounds]
        self.keep(slice(None))

    def keep(self, entries: slice | np.ndarray) -> None:
        """Let `contact` cover these entries alone."""
        values, lower, upper = (each[:, entries] for each in (self._values, *self._bounds))
        whole = contact_of(values, (lower, upper), self.series.mesh.comm)
        active = whole.active[0][self._shown], whole.active[1][self._shown]
        self.contact = Contact(whole.values[self._shown], active, whole.legends)

    def sample(self, rows: Vector, points: PointSet) -> Vector:
        """By step, point and component, on all ranks. NaN outside the mesh."""
        function = self._function
        sampled = np.zeros((len(rows), points.count, self.space.dofmap.bs))
        for row, out in zip(rows, sampled, strict=True):
            function.x.array[: len(row)] = row
            function.x.scatter_forward()
            if points.mine.size:
                out[points.mine] = function.eval(points.points, points.cells).reshape(
                    len(points.mine), -1
                )
        self.series.mesh.comm.Allreduce(MPI.IN_PLACE, sampled)
        sampled[:, points.outside] = np.nan
        return sampled

    def sample_active(self, points: PointSet) -> list[Vector | None]:
        """For each side that is active anywhere, a mask by step and point."""
        comm = self.series.mesh.comm
        return [
            self.sample(side, points).max(axis=2) if reduced(comm, side.any()) else None
            for side in self.contact.active
        ]

    def magnitudes(self, values: Vector) -> Vector:
        return np.linalg.norm(values, axis=-1) if self.space.dofmap.bs > 1 else values[..., 0]

    @property
    def title(self) -> str:
        return self.series.label.title + " (magnitude)" * (self.space.dofmap.bs > 1)


def colours(values: Vector) -> dict[str, Any]:
    """Diverging about zero if both signs matter. A constant field gets a scale of its size."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    limit = max(-low, high)
    if min(-low, high) > 0.05 * limit:
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    margin = 0.1 * (limit or 1.0) * (high - low <= UNRESOLVED * limit)
    return {"cmap": "viridis", "vmin": low - margin, "vmax": high + margin}
