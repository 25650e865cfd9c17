"""What a picture needs to know of the problem: names, bounds and sensors."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiled.problem import CompiledProblem
from ..solvers.box import Box
from ..solvers.space import Vector
from ..storage.fields import leaves
from ..unknowns.layout import Variable
from ..unknowns.timeline import TimeSteps

UNNAMED = "f"  # DOLFINx's default


@dataclass(frozen=True)
class Annotation:
    """Of one state or control."""

    name: str = ""
    bounds: tuple[Vector, Vector] | None = None
    """The owned values, or all of a Constant's, with a row for each step or one for all."""
    sensors: Vector = dataclasses.field(default_factory=lambda: np.empty((0, 3)))


@dataclass(frozen=True)
class Annotations:
    states: Sequence[Annotation]
    controls: Sequence[Annotation]
    initial_time: float | None


def annotations_of(state: Any, control: Any, compiled: CompiledProblem) -> Annotations:
    """For the user's `state` and `control`, with the bounds as they are now. Collective."""
    box, timeline = compiled.box(), compiled.layout.timeline

    def annotation(source: Any) -> Annotation:
        name = getattr(source, "name", UNNAMED)
        bounded = [
            each.variable for each in compiled.bounds if each.variable.field.source is source
        ]
        points = [
            _padded(each._sensors.points, each.state.field.space.mesh.geometry.dim)
            for each in compiled.observations
            if each.state.field.source is source
        ]
        return Annotation(
            "" if name == UNNAMED else name,
            _rows(box, bounded[0]) if bounded else None,
            np.concatenate([np.empty((0, 3)), *points]),
        )

    return Annotations(
        [annotation(source) for source in leaves(state)],
        [annotation(source) for source in leaves(control)],
        float(timeline.times[0]) if isinstance(timeline, TimeSteps) else None,
    )


def _rows(box: Box, variable: Variable) -> tuple[Vector, Vector]:
    field = variable.field

    def of(side: Vector) -> Vector:
        rows = [side[slot] for slot in variable.slots.values()]
        is_constant = all(np.array_equal(row, rows[0]) for row in rows)
        kept = np.array(rows[:1] if all(field.comm.allgather(is_constant)) else rows)
        return field.replicated(kept).reshape(len(kept), -1) if field.is_uniform else kept

    return of(box.lower), of(box.upper)


def _padded(points: Any, dimension: int) -> Vector:
    points = np.array(points, dtype=float)
    points = points if points.ndim == 2 else points.reshape(-1, dimension)
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
