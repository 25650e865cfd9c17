"""Steps towards the side constraints, from one solution of the state equation to the next."""

from contextlib import suppress

import numpy as np

from ..protocol import Breakdown, split
from ..space import Vector, quotients, reduced
from .constants import TRIP
from .point import ReducedPoint


def towards_sides(point: ReducedPoint) -> Vector:
    """A damped Newton step of least norm. Raises `Breakdown` if none lowers the violation."""
    model, sides = point.model, point.sides
    norms = np.sqrt(reduced(model.controls.comm, sides.rows**2 @ (1 / point.softest.weights)))

    def distance(values: Vector) -> float:
        return float(np.linalg.norm(quotients(np.abs(sides.excess(values)), norms)))

    for damping in 0.5 ** np.arange(TRIP.halvings):
        with suppress(Breakdown):
            x = point.x.copy()
            split(model, x)[1][:] += point.onto_rows(point.steps.relaxed(1 - damping))
            x = model.solved(model.box.keep_inside(x), TRIP.forward_tol * damping * point.violation)
            if distance(sides.of(model.evaluate(x))) < (1 - damping / 4) * distance(sides.values):
                return x
    raise Breakdown("no step lowers the constraints' violation")
