"""The user's bounds on one state or control."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..errors import ModelError, refuse_if
from ..solvers.box import Box
from ..solvers.space import ROUND_OFF, Vector, reduced
from ..unknowns.field import holds_point_values
from ..unknowns.layout import Layout, Variable
from ..unknowns.roles import UNKNOWN, Roles
from ..unknowns.timeline import has_changed
from ..unknowns.values import Interpolator, describe

HOW_TO_COUPLE = (
    "A bound must be known beforehand; use a copy() for the present values. To bound an expression "
    "g(y, u), add a state z with the equation (z - g) * w * dx, and give z state_bounds."
)


class Bounds:
    def __init__(self, variable: Variable, pair: Any, keyword: str, roles: Roles) -> None:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ModelError(f"{keyword} must be a pair (lower, upper), not {pair!r:.80}.")
        self.variable, self.pair = variable, pair
        self.name = f"{keyword} of {describe(variable.field.source)}"
        self._sides = []
        for side, default in (("lower", -np.inf), ("upper", np.inf)):
            what = f"The {side} of the {self.name}"
            check = partial(roles.refuse, among=UNKNOWN, what=what, advice=HOW_TO_COUPLE)
            self._sides.append(Interpolator(variable.field, what, default, check))
        self.source = variable.field.source
        """The user's state or control."""
        self._tables: list[Vector] = []
        self._applied: list[Vector] = []

    def evaluate(self, layout: Layout) -> list[Vector]:
        """The lower and the upper bound as they were given, each with a row for each step.

        What is constant in time must meet those of every step, so its rows are all alike.
        """
        comm = layout.comm
        lower, upper = self._tables = list(map(layout.timeline.tabulate, self._sides, self.pair))
        refuse_if(
            comm, np.isnan(lower).any() or np.isnan(upper).any(), f"The {self.name} hold NaN."
        )
        if self.variable.field in layout.static:
            lower, upper = (
                np.broadcast_to(row, lower.shape) for row in (lower.max(axis=0), upper.min(axis=0))
            )
        self._require_point_values()
        empty = (lower > upper) | np.isposinf(lower) | np.isneginf(upper)
        examples = comm.allgather(np.column_stack([lower[empty], upper[empty]])[:1])
        for low, high in np.concatenate(examples):
            raise ModelError(
                f"The {self.name} leave no value: the lower bound {low:g} is "
                f"{'above' if low > high else 'as infinite as'} the upper bound {high:g}."
            )
        return [lower, upper]

    def apply(self, layout: Layout, box: Box) -> None:
        """Evaluate the bounds into `box`."""
        lower, upper = self._applied = self._for_variable(*self.evaluate(layout))
        for step, slot in self.variable.slots.items():
            box.lower[slot], box.upper[slot] = lower[step], upper[step]

    def have_changed(self, layout: Layout, step: int) -> bool:
        """Whether they now give other values in the active step than `evaluate` found."""
        return any(
            has_changed(layout.comm, table[step], partial(layout.timeline.row, side, value, step))
            for table, side, value in zip(self._tables, self._sides, self.pair, strict=True)
        )

    def excess(self, x: Vector) -> float:
        """How far x lies beyond them, but for round-off."""
        lower, upper = self._applied
        beyond = [
            (
                np.maximum(lower[step] - x[slot], x[slot] - upper[step])
                - ROUND_OFF * np.abs(x[slot])
            ).max(initial=0.0)
            for step, slot in self.variable.slots.items()
        ]
        return float(reduced(self.variable.field.comm, max(beyond), MPI.MAX))

    def warn_of_overshoot(self) -> None:
        for space in self._bounded_spaces():
            element = space.ufl_element()
            if not element.is_quadrature and element.degree > 1 and space.mesh.comm.rank == 0:
                warnings.warn(
                    f"The {self.name} hold at the nodes only: between them, a function of "
                    f"degree {element.degree} can overshoot.",
                    stacklevel=6,
                )

    def _for_variable(self, lower: Vector, upper: Vector) -> list[Vector]:
        """The bounds of `variable`, where a layer has put that in the place of `source`."""
        return [lower, upper]

    def _require_point_values(self) -> None:
        """Bounds act on coefficients, so those must be values of the function."""
        for space in self._bounded_spaces():
            if not holds_point_values(space):
                raise ModelError(
                    f"The {self.name} cannot hold: the coefficients of "
                    f"{space.ufl_element().family_name} elements are not values at points."
                )

    def _bounded_spaces(self) -> Iterator[fem.FunctionSpace]:
        field, finite = self.variable.field, Box(*self._tables).is_bounded.any(axis=0)
        is_mixed = field.space.ufl_element().is_mixed
        parts = field.components if is_mixed else [(field.space, np.arange(field.size))]
        for space, entries in parts:
            if field.comm.allreduce(int(finite[entries[entries < field.size]].any())):
                yield space
