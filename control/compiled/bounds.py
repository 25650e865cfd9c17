"""The user's bounds on one state or control."""

import warnings
from typing import Any

import numpy as np

from ..errors import ModelError, refuse_if
from ..solvers.box import Box
from ..unknowns.layout import Layout, Variable
from ..unknowns.timeline import describe
from ..unknowns.values import Interpolator


class Bounds:
    def __init__(self, variable: Variable, pair: Any, keyword: str) -> None:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ModelError(f"{keyword} must be a pair (lower, upper), not {pair!r:.80}.")
        self.variable, self._pair = variable, pair
        self.name = f"{keyword} of {describe(variable.field.source)}"
        self._sides = [
            Interpolator(variable.field, f"The {side} of the {self.name}", default)
            for side, default in (("lower", -np.inf), ("upper", np.inf))
        ]

    def apply(self, layout: Layout, box: Box) -> None:
        """Evaluate the bounds into `box`. What is constant in time meets those of every step."""
        comm = layout.comm
        lower, upper = map(layout.timeline.tabulate, self._sides, self._pair)
        refuse_if(
            comm, np.isnan(lower).any() or np.isnan(upper).any(), f"The {self.name} hold NaN."
        )
        for step, slot in self.variable.slots.items():
            box.lower[slot] = np.maximum(box.lower[slot], lower[step])
            box.upper[slot] = np.minimum(box.upper[slot], upper[step])
        empty = (box.lower > box.upper) | np.isposinf(box.lower) | np.isneginf(box.upper)
        examples = comm.allgather(np.column_stack([box.lower[empty], box.upper[empty]])[:1])
        for low, high in np.concatenate(examples):
            raise ModelError(
                f"The {self.name} leave no value: the lower bound {low:g} is "
                f"{'above' if low > high else 'as infinite as'} the upper bound {high:g}."
            )

    def check_element(self, box: Box) -> None:
        """Bounds act on coefficients, so those had better be values of the function."""
        field, slot = self.variable.field, self.variable.slots[0]
        finite = box[slot].is_bounded
        element = field.space.ufl_element()
        if field.is_uniform:
            return
        parts = field.components if element.is_mixed else [(field.space, np.arange(field.size))]
        for space, entries in parts:
            if not field.comm.allreduce(int(finite[entries[entries < field.size]].any())):
                continue
            element = space.ufl_element()
            if not element.is_quadrature and not space.element.interpolation_ident:
                raise ModelError(
                    f"The {self.name} cannot hold: the coefficients of {element.family_name} "
                    "elements are not values at points."
                )
            if not element.is_quadrature and element.degree > 1 and field.comm.rank == 0:
                warnings.warn(
                    f"The {self.name} hold at the nodes only: between them, a function of "
                    f"degree {element.degree} can overshoot.",
                    stacklevel=5,
                )


def bounds_of(variables: list[Variable], given: Any, keyword: str, sources: Any) -> list[Bounds]:
    """`given` is one pair, or, where the user's `sources` are a list, a pair or None for each."""
    if given is None:
        return []
    if not isinstance(sources, list | tuple):
        return [Bounds(variables[0], given, keyword)]
    pairs = isinstance(given, list | tuple) and all(
        pair is None or isinstance(pair, list | tuple) for pair in given
    )
    if not pairs or len(given) != len(variables):
        raise ModelError(
            f"{keyword} must list {len(variables)} pairs (lower, upper), or None for one."
        )
    return [
        Bounds(variable, pair, keyword)
        for variable, pair in zip(variables, given, strict=True)
        if pair is not None
    ]
