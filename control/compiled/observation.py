"""Point sensors, located in the mesh."""

import zlib
from typing import Any

import numpy as np
from dolfinx import fem

from ..errors import ModelError, refuse_if
from ..solvers.space import Vector
from ..unknowns.layout import Layout, Variable
from ..unknowns.points import PointSet
from ..unknowns.roles import Role, as_part_of
from ..unknowns.values import on_all_ranks
from .sensors import Sensors


class Observation:
    """The sparse map from a state to the readings of the sensors that this rank owns."""

    def __init__(self, sensors: Sensors, layout: Layout) -> None:
        if not isinstance(sensors, Sensors):
            raise ModelError(f"sensors must hold Sensors objects, not {sensors!r:.80}.")
        self._sensors, self._layout = sensors, layout
        self.state = _state_of(sensors.function, layout)
        self._located_for: object = None
        self.refresh()
        self.data()

    def refresh(self) -> None:
        """Locate the sensors, unless they and the mesh's nodes are where they were."""
        mesh = self.state.field.space.mesh
        points = coordinates(self._sensors.points, mesh.geometry.dim)
        places = points.tobytes(), zlib.crc32(mesh.geometry.x.data)
        if on_all_ranks(mesh.comm, places == self._located_for):
            return
        same = mesh.comm.bcast(points.tobytes()) == points.tobytes()
        refuse_if(mesh.comm, not same, "All ranks must give the same sensor points.")
        self._points, self.coordinates = PointSet(mesh, points), points
        if (outside := self._points.outside).size:
            others = f", as do {outside.size - 1} more" if outside.size > 1 else ""
            where = tuple(points[outside[0]].tolist())
            raise ModelError(f"Sensor {outside[0]} at {where} lies outside the mesh{others}.")
        self.columns, self.entries = self._basis_values()
        self._located_for = places

    def data(self, only: int | None = None) -> tuple[Vector, Vector]:
        """The owned sensors' present values and weights, with a row for each step or for one."""
        steps, each = len(self._layout.timeline.steps), self._sensors.function.ufl_shape
        shape = (steps,) * bool(self._layout.previous) + (self._points.count, *each)
        values, weights = (
            np.asarray(a, float) for a in (self._sensors.values, self._sensors.weights)
        )
        if values.shape != shape:
            raise ModelError(f"The sensors' values have the shape {values.shape}, not {shape}.")
        if weights.shape == (self._points.count,):
            weights = weights.reshape(-1, *(1 for _ in each))
        try:
            weights = np.broadcast_to(weights, shape)
        except ValueError:
            raise ModelError(f"The sensors' weights do not fit the shape {shape}.") from None
        if only is not None and self._layout.previous:
            steps, values, weights = 1, values[only], weights[only]
        values, comm = np.where(weights == 0, 0.0, values), self._layout.comm
        refuse_if(comm, not np.isfinite(values).all(), "The sensors' values hold NaN or infinity.")
        usable = (np.isfinite(weights) & (weights >= 0)).all()
        refuse_if(comm, not usable, "The sensors' weights must be finite and not negative.")

        def owned(array: Vector) -> Vector:
            rows = array.reshape(steps, self._points.count, -1)[:, self._points.mine]
            return rows.reshape(steps, rows[0].size)

        return owned(values), owned(weights)

    def local_misfit(self, step: int) -> float:
        """This rank's share, from DOLFINx's own evaluation of the user's function."""
        points, (values, weights) = self._points, self.data(step)
        readings = self._sensors.function.eval(points.points, points.cells)
        return float(weights[0] @ (np.ravel(readings) - values[0]) ** 2) / 2

    def _basis_values(self) -> tuple[np.ndarray, Vector]:
        """For each reading, the global indices and the values of its cell's basis functions."""
        space, points = self.state.field.space, self._points
        whole = part = fem.Function(space)
        for index in self._sensors.function.function_space.component():
            part = part.sub(index)
        block, components = space.dofmap.bs, int(np.prod(part.ufl_shape))
        dofs = block * space.dofmap.list[points.cells][..., np.newaxis] + np.arange(block)
        dofs = dofs.reshape(len(points.cells), block * space.dofmap.list.shape[1])
        entries, array = np.empty((len(dofs), components, dofs.shape[1])), whole.x.array
        # Evaluating unit vectors serves every element, however it maps to the cell.
        for (sensor, index), dof in np.ndenumerate(dofs):
            array[dof] = 1.0
            entries[sensor, :, index] = part.eval(
                points.points[sensor], points.cells[sensor : sensor + 1]
            )
            array[dof] = 0.0
        nodes, offsets = np.divmod(dofs.ravel(), space.dofmap.index_map_bs)
        nodes = space.dofmap.index_map.local_to_global(nodes.astype(np.int32))
        columns = (space.dofmap.index_map_bs * nodes + offsets).reshape(dofs.shape)
        return np.repeat(columns, components, axis=0), entries.reshape(-1, dofs.shape[1])


def _state_of(function: Any, layout: Layout) -> Variable:
    for owner in layout.roles.read_by(function, [Role.STATE]):
        if isinstance(function, fem.Function):
            as_part_of(owner, function, "A Sensors object")
            return next(state for state in layout.states if state.function is owner.source)
    raise ModelError("Sensors must watch a state, or a part of one from `sub`.")


def coordinates(given: Any, dimension: int) -> Vector:
    points = np.array(given, dtype=float)
    points = points.reshape(-1, 1) if dimension == 1 and points.ndim == 1 else points
    if points.ndim != 2 or not len(points) or points.shape[1] not in (dimension, 3):
        raise ModelError(f"Sensor points must have the shape (n, {dimension}), not {points.shape}.")
    if not np.isfinite(points).all():
        raise ModelError("Sensor points hold NaN or infinity.")
    return points
