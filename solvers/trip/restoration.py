"""Steps towards the side constraints, from one solution of the state equation to the next."""

from contextlib import suppress

import numpy as np

from ..protocol import Breakdown, split
from ..space import EPSILON, Vector, quotients, reduced
from .constants import TRIP
from .point import ReducedPoint


def towards_sides(point: ReducedPoint) -> Vector:
    """A damped Newton step of least norm. Raises `Breakdown` if none lowers the violation.

    Where a gradient nearly vanishes, the whole step overshoots by many orders. That meets an
    inequality, but the way back would take hundreds of iterations.
    """
    model, sides = point.model, point.sides
    norms = np.sqrt(reduced(model.controls.comm, sides.rows**2 @ (1 / point.softest.weights)))

    def size(rows: Vector) -> float:
        return float(np.linalg.norm(quotients(np.abs(rows), norms)))

    excess, damping, failures = sides.excess(sides.values), 1.0, 0
    on_equation = sides.values + sides.change(np.append(point.newton, model.controls.zeros()))
    while failures < TRIP.halvings and damping > EPSILON**2:
        with suppress(Breakdown):
            x, step = point.x.copy(), point.onto_rows(point.steps.relaxed(1 - damping))
            split(model, x)[1][:] += step
            x = model.solved(model.box.keep_inside(x), TRIP.forward_tol * damping * point.violation)
            values = sides.of(model.evaluate(x))
            surprise = (excess != 0) * (values - on_equation - point.steps.values(step))
            if size(surprise) > TRIP.overshoot * size(excess):
                damping /= TRIP.overshoot
                continue
            if size(sides.excess(values)) < (1 - damping / 4) * size(excess):
                return x
        damping, failures = damping / 2, failures + 1
    raise Breakdown("no step lowers the constraints' violation")
