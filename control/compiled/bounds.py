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
        self.variable, self._pair = variable, pair
        self.name = f"{keyword} of {describe(variable.field.source)}"
        self._sides = []
        for side, default in (("lower", -np.inf), ("upper", np.inf)):
            what = f"The {side} of the {self.name}"
            check = partial(roles.refuse, among=UNKNOWN, what=what, advice=HOW_TO_COUPLE)
            self._sides.append(Interpolator(variable.field, what, default, check))
        self._applied: list[Vector] = []

    def tables(self, layout: Layout) -> list[Vector]:
        """The lower and the upper bound, each with a row for each step."""
        return list(map(layout.timeline.tabulate, self._sides, self._pair))

    def have_changed(self, layout: Layout, step: int) -> bool:
        """Whether they now give other values in the active step than `apply` found."""
        return any(
            has_changed(layout.comm, table[step], partial(layout.timeline.row, side, value, step))
            for table, side, value in zip(self._applied, self._sides, self._pair, strict=True)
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

    def apply(self, layout: Layout, box: Box) -> None:
        """Evaluate the bounds into `box`. What is constant in time meets those of every step."""
        comm = layout.comm
        lower, upper = self._applied = self.tables(layout)
        refuse_if(
            comm, np.isnan(lower).any() or np.isnan(upper).any(), f"The {self.name} hold NaN."
        )
        for step, slot in self.variable.slots.items():
            box.lower[slot] = np.maximum(box.lower[slot], lower[step])
            box.upper[slot] = np.minimum(box.upper[slot], upper[step])
        self._require_point_values(box)
        empty = (box.lower > box.upper) | np.isposinf(box.lower) | np.isneginf(box.upper)
        examples = comm.allgather(np.column_stack([box.lower[empty], box.upper[empty]])[:1])
        for low, high in np.concatenate(examples):
            raise ModelError(
                f"The {self.name} leave no value: the lower bound {low:g} is "
                f"{'above' if low > high else 'as infinite as'} the upper bound {high:g}."
            )

    def warn_of_overshoot(self, box: Box) -> None:
        for space in self._bounded_spaces(box):
            element = space.ufl_element()
            if not element.is_quadrature and element.degree > 1 and space.mesh.comm.rank == 0:
                warnings.warn(
                    f"The {self.name} hold at the nodes only: between them, a function of "
                    f"degree {element.degree} can overshoot.",
                    stacklevel=5,
                )

    def _require_point_values(self, box: Box) -> None:
        """Bounds act on coefficients, so those had better be values of the function."""
        for space in self._bounded_spaces(box):
            if not holds_point_values(space):
                raise ModelError(
                    f"The {self.name} cannot hold: the coefficients of "
                    f"{space.ufl_element().family_name} elements are not values at points."
                )

    def _bounded_spaces(self, box: Box) -> Iterator[fem.FunctionSpace]:
        field, finite = self.variable.field, box[self.variable.slots[0]].is_bounded
        is_mixed = field.space.ufl_element().is_mixed
        parts = field.components if is_mixed else [(field.space, np.arange(field.size))]
        for space, entries in parts:
            if field.comm.allreduce(int(finite[entries[entries < field.size]].any())):
                yield space
