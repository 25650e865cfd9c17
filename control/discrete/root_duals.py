"""The primal-dual Hessian of the terms sqrt(a), after Chan, Golub and Mulet, "A nonlinear
primal-dual method for total variation-based image restoration".

With a = z . z, the exact Hessian has no curvature along z, so Newton's steps overshoot z = 0. The
dual w stands for z / |z| in it, and follows by Newton's method. Only its part along z is kept here:
`damping` is 1 less that part. So values of a suffice, and z need not be found in the form.
"""

from collections.abc import Sequence

import numpy as np

from ..compiled.roots import Root
from ..solvers.space import Vector, reduced
from ..unknowns.layout import Layout

KEPT = 0.5  # of a damping, in one step. Duals that reach their bound sooner overshoot again.

type Table = dict[tuple[int, int], Vector]
"""Values at the quadrature points, for each root and time step."""


class RootDuals:
    def __init__(self, layout: Layout, roots: Sequence[Root]) -> None:
        self._layout, self._roots = layout, roots
        self._damping: Table = {}
        self._x: Vector | None = None
        self._aim: Vector | None = None

    @property
    def _is_on(self) -> bool:
        return any(float(root.switch) for root in self._roots)

    def note_trial(self, x: Vector) -> None:
        """The first after a linearisation ends the whole step, which the duals take."""
        if self._is_on and self._aim is None:
            self._aim = x.copy()

    def follow(self, x: Vector) -> None:
        """To the point of a new linearisation."""
        if not self._is_on:
            return
        if self._x is None:
            self._damping = {key: np.ones_like(a) for key, a in self._radicands(x).items()}
        elif reduced(self._layout.comm, (x != self._x).any()):
            points = self._x, x if self._aim is None else self._aim, x
            pairs = [(i, j) for i in range(3) for j in range(i, 3)]
            tables = [self._radicands((points[i] + points[j]) / 2) for i, j in pairs]
            for key, damping in self._damping.items():
                halfway = {pair: table[key] for pair, table in zip(pairs, tables, strict=True)}
                self._damping[key] = next_damping(damping, halfway)
        self._x, self._aim = x.copy(), None

    def load(self, step: int) -> None:
        for index, root in enumerate(self._roots):
            root.damping.x.array[:] = self._damping.get((index, step), 0.0)

    def _radicands(self, x: Vector) -> Table:
        return {
            (index, step): root.radicands()
            for step in self._layout.walk(x)
            for index, root in enumerate(self._roots)
            if step in root.steps
        }


def next_damping(damping: Vector, halfway: dict[tuple[int, int], Vector]) -> Vector:
    """`halfway` holds a between any two of: the step's start 0, its end 1, and the new point 2."""

    def dot(i: int, j: int) -> Vector:
        return 2 * halfway[i, j] - (halfway[i, i] + halfway[j, j]) / 2

    # Newton's dual is (z_1 - k z_0) / |z_0|, and is then cut to length 1.
    k = (1 - damping) * (dot(0, 1) / dot(0, 0) - 1)
    square = np.maximum(dot(1, 1) - 2 * k * dot(0, 1) + k**2 * dot(0, 0), dot(0, 0))
    along = (dot(1, 2) - k * dot(0, 2)) / np.sqrt(square * dot(2, 2))
    return np.fmax(1 - np.maximum(along, -1.0), KEPT * damping)
