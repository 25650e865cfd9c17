"""A free level: an additive constant that the equations do not determine, as for the pressure in
an enclosed flow, or a potential under Neumann conditions.

It makes the state Jacobian singular, and one of the equations redundant. So during a solve one
value is pinned in place of that equation. If anything else depends on the level, the pinned value
is one more control. Otherwise it is zero, and users get the field with mean zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..solvers.space import Mask, Vector, reduced
from ..unknowns.layout import Layout, Variable
from .dirichlet import Condition


@dataclass(frozen=True, eq=False)
class Level:
    state: Variable
    entries: Mask
    """The entries of its component, among one step's."""
    matters: bool
    """Whether the objective, a constraint or a bound may depend on it."""
    imbalance: Vector
    """In each step, what the component's equations sum to: the data's discretisation error."""
    load: Vector
    """In each step, the sum of their absolute values at a state of zero."""

    @cached_property
    def pin(self) -> Mask:
        """The first of `entries`, over all ranks."""
        comm, pin = self.state.field.comm, np.zeros_like(self.entries)
        if comm.allgather(bool(self.entries.any())).index(True) == comm.rank:
            pin[np.argmax(self.entries)] = True
        return pin


class Pin(Condition):
    """The pinned value equals a control, or else zero."""

    def __init__(self, level: Level, control: Variable | None) -> None:
        self._level, self._control = level, control

    @property
    def source(self) -> Vector:
        return np.empty(0)

    def states(self, layout: Layout) -> list[Variable]:
        return [self._level.state]

    def controls(self, layout: Layout) -> list[Variable]:
        return [] if self._control is None else [self._control]

    def rows(self, state: Variable) -> Mask:
        return self._level.pin[state.slots[0]]

    def values(self, state: Variable) -> Vector:
        value = 0.0 if self._control is None else float(self._control.field.source.value)
        return np.full(state.field.size, value)


class Levels:
    """The free levels of one solve."""

    def __init__(self, layout: Layout, weights: Vector, levels: Sequence[Level] = ()) -> None:
        self._layout, self._weights, self.free = layout, weights[: layout.step_size], list(levels)

    def pinned(self, x: Vector) -> Vector:
        """x, shifted to zero at the pins. A level that matters stays, and sets its control."""
        x, moving = x.copy(), [level for level in self.free if level.matters]
        for level in self.free:
            values = self.sums(x, level.pin)
            if level.matters:
                control = self._layout.controls[moving.index(level) - len(moving)]
                for slot, value in zip(control.slots.values(), values, strict=True):
                    x[slot] = value
            else:
                x = self.raised(x, level, -values)
        return x

    def centred(self, x: Vector) -> Vector:
        """x, with the levels that do not matter shifted to mean zero."""
        for level in self.free:
            if not level.matters:
                x = self.raised(x, level, -self._means(x, level))
        return x

    def aligned(self, x: Vector, other: Vector) -> Vector:
        """x, with the levels that matter shifted to the means of `other`."""
        for level in self.free:
            if level.matters:
                x = self.raised(x, level, -self._means(x - other, level))
        return x

    def sums(self, x: Vector, shares: Vector | Mask) -> Vector:
        """A weighted sum over the states' entries in each step."""
        return reduced(self._layout.comm, self._layout.by_step(x) @ shares)

    def _means(self, x: Vector, level: Level) -> Vector:
        shares = level.entries * self._weights
        return self.sums(x, shares) / reduced(self._layout.comm, shares.sum())

    def raised(self, x: Vector, level: Level, amounts: Vector) -> Vector:
        """x, with an amount added to the level in each step."""
        x = x.copy()
        self._layout.by_step(x)[...] += np.outer(amounts, level.entries)
        return x
