"""What a picture needs to know of the problem: names, bounds and sensors."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiled.problem import CompiledProblem
from ..solvers.space import Vector
from ..storage.fields import leaves
from ..unknowns.field import Field
from ..unknowns.timeline import TimeSteps

UNNAMED = "f"  # DOLFINx's default


@dataclass(frozen=True)
class Annotation:
    """The name, bounds and sensors of one state or control."""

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
    timeline = compiled.layout.timeline

    def annotation(source: Any) -> Annotation:
        name, rows = getattr(source, "name", UNNAMED), None
        if bounds := next((each for each in compiled.bounds if each.source is source), None):
            field, (lower, upper) = bounds.variable.field, bounds.evaluate(compiled.layout)
            rows = _rows(field, lower), _rows(field, upper)
        points = [
            np.pad(each.coordinates, [(0, 0), (0, 3 - each.coordinates.shape[1])])
            for each in compiled.observations
            if each.state.field.source is source
        ]
        sensors = np.concatenate([np.empty((0, 3)), *points])
        return Annotation("" if name == UNNAMED else name, rows, sensors)

    return Annotations(
        [annotation(source) for source in leaves(state)],
        [annotation(source) for source in leaves(control)],
        float(timeline.times[0]) if isinstance(timeline, TimeSteps) else None,
    )


def _rows(field: Field, table: Vector) -> Vector:
    is_constant = all(field.comm.allgather((table == table[0]).all()))
    kept = np.array(table[:1] if is_constant else table)
    return field.replicated(kept).reshape(len(kept), -1) if field.is_uniform else kept
