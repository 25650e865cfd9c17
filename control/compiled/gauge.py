"""A level that nothing depends on, such as the pressure's in an enclosed flow.

It makes the state Jacobian singular, and one of the equations redundant. So during a solve one
value is pinned in place of that equation, and users get the field with mean zero.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..errors import ModelError
from ..solvers.space import Space, Vector
from ..unknowns.layout import Layout

ROUND_OFF = 1e-9
INTERPOLATION_ERROR = 0.02  # of boundary data, which need not be free of net flux


class Gauges:
    def __init__(self, layout: Layout, weights: Vector) -> None:
        self._layout = layout
        self._space = Space(layout.comm, weights[: layout.step_size])
        self._levels: list[tuple[Vector, Vector]] = []
        """For each: the indicator of its entries in a step, and that of its pinned entry."""

    @property
    def pinned_rows(self) -> np.ndarray:
        return np.flatnonzero(sum((pin for _, pin in self._levels), self._space.zeros()))

    def candidates(self, taken: np.ndarray) -> list[Vector]:
        """The components of a coupled system that have none of their entries `taken`."""
        self._levels, states = [], self._layout.states
        if len(states) == 1 and not states[0].field.space.ufl_element().is_mixed:
            return []
        return [level for level in self._components() if not self._space.dot(level, taken)]

    def test(
        self,
        level: Vector,
        x: Vector,
        shaken: Vector,
        residual: Callable[[Vector], Vector],
        scalars: Callable[[Vector], Vector],
    ) -> None:
        """Adopt a level if it is free. Both points meet the Dirichlet data."""
        space, layout = self._space, self._layout
        rows, raised = np.tile(level, len(layout.timeline.steps)), shaken.copy()
        amounts = (space.max(np.abs(shaken)) or 1.0) * (2 + np.sin(layout.timeline.steps))
        raised[: layout.state_size] += np.kron(amounts, level)
        before, after, unshaken = residual(shaken), residual(raised), residual(x)
        if not space.max(np.abs(after - before)) <= ROUND_OFF * space.max(np.abs(before)):
            return
        change = rows * (before - unshaken)
        if not abs(space.sum(change)) <= ROUND_OFF * space.sum(np.abs(change)):
            return  # the equations' sum constrains the control
        if not np.allclose(scalars(shaken), scalars(raised), rtol=ROUND_OFF, atol=0.0):
            return
        mismatch, size = space.sum(rows * unshaken), space.sum(np.abs(rows * unshaken))
        if abs(mismatch) > INTERPOLATION_ERROR * size + ROUND_OFF * space.sum(np.abs(change)):
            raise ModelError(
                "The equations have no solution: a component's level is free, so its equations "
                "must sum to zero, and they do not. In an enclosed flow, check the net inflow."
            )
        pin = space.zeros()
        if layout.comm.allgather(bool(level.any())).index(True) == layout.comm.rank:
            pin[np.argmax(level)] = 1.0
        self._levels.append((level, pin))

    def pinned(self, x: Vector) -> Vector:
        """With the pinned values at zero."""
        return self._lowered(x, [pin for _, pin in self._levels])

    def centred(self, x: Vector) -> Vector:
        """With mean zero."""
        shares = [level * self._space.weights for level, _ in self._levels]
        return self._lowered(x, [share / self._space.sum(share) for share in shares])

    def _lowered(self, x: Vector, measures: list[Vector]) -> Vector:
        layout, x = self._layout, x.copy() if measures else x
        steps = x[: layout.state_size].reshape(len(layout.timeline.steps), layout.step_size)
        for (level, _), measure in zip(self._levels, measures, strict=True):
            steps -= np.outer(layout.comm.allreduce(steps @ measure), level)
        return x

    def _components(self) -> Iterator[Vector]:
        for state in self._layout.states:
            for space, entries in state.field.components if not state.field.is_uniform else ():
                if space.element.interpolation_ident:
                    level = self._space.zeros()
                    level[state.slots[0]][entries[entries < state.field.size]] = 1.0
                    yield level
