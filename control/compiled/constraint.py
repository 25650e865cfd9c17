"""Constraints on integrals."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import ufl
from dolfinx import fem
from ufl.classes import GE, LE, Expr

from ..errors import ModelError
from ..forms.integral import form_of_integrals
from . import checks


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower <= form <= upper, for a scalar form or a function of `Integral`s.

    A bound is None, a number or a Constant; equal bounds make an equality. In a
    `TransientProblem` the form is integrated over time, or taken in the last step if `terminal`.
    """

    form: ufl.Form
    lower: float | fem.Constant | None = None
    upper: float | fem.Constant | None = None
    _: KW_ONLY
    terminal: bool = False
    name: str | None = None
    """For messages."""

    def __post_init__(self) -> None:
        form = checks.scalar_form(form_of_integrals(self.form), "A constraint")
        object.__setattr__(self, "form", form)
        if self.lower is None and self.upper is None:
            raise ModelError("A constraint needs a lower bound, an upper bound, or both.")
        limits(self)


def limits(constraint: Constraint) -> tuple[float, float]:
    """The present values of its bounds."""
    lower, upper = _number(constraint.lower, -math.inf), _number(constraint.upper, math.inf)
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ModelError(f"A constraint's bounds leave no value: {lower:g} and {upper:g}.")
    return lower, upper


def constraints_of(given: Any) -> list[Constraint]:
    """From `Constraint`s, triples, `form == value`, and `<=` or `>=` between expressions."""
    is_triple = isinstance(given, tuple) and len(given) == 3
    is_one = (
        is_triple and isinstance(given[0], ufl.Form | Expr) and not isinstance(given[0], LE | GE)
    )
    entries = [given] if is_one else checks.listed(() if given is None else given)
    return [_constraint(entry) for entry in entries]


def _constraint(entry: Any) -> Constraint:
    if isinstance(entry, ufl.equation.Equation):
        return Constraint(entry.lhs, entry.rhs, entry.rhs)
    if isinstance(entry, tuple) and len(entry) == 3:
        return Constraint(*entry)
    if isinstance(entry, LE | GE):
        smaller, larger = entry.ufl_operands if isinstance(entry, LE) else entry.ufl_operands[::-1]
        return Constraint(smaller - larger, upper=0.0)
    if isinstance(entry, bool):
        raise ModelError(
            "constraints holds a bool, which is what == makes of a function of Integrals. "
            "Write Constraint(expression, value, value)."
        )
    if not isinstance(entry, Constraint):
        raise ModelError(
            f"constraints must hold Constraint(form, lower, upper), not {entry!r:.80}."
        )
    return entry


def _number(bound: Any, default: float) -> float:
    if isinstance(bound, fem.Constant) and not bound.ufl_shape:
        return float(bound.value)
    if bound is not None and not isinstance(bound, Real):
        raise ModelError(f"A constraint's bound must be a number or a Constant, not {bound!r:.80}.")
    return default if bound is None else float(bound)
