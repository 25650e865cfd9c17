"""Integrals as numbers in UFL expressions, and such expressions as scalar forms."""

import math
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from ..errors import ModelError
from .assembly import compile_form, global_value


class Integral(ufl.Constant):
    """The value of a scalar form, as a number in an objective, a constraint or an integrand.

    It takes UFL's operators and functions, and the outcome may be added to a form:
    `(Integral(y * dx) - 1) ** 2 + u**2 * dx`. In time, it is the value in each step.
    """

    def __init__(self, form: ufl.Form) -> None:
        if not isinstance(form, ufl.Form) or form.empty() or extract_type(form, ufl.Argument):
            raise ModelError(f"Integral takes a scalar form, such as y * dx, not {form!r:.80}.")
        super().__init__(form.ufl_domains()[0])
        self.form = form
        self.value = math.nan
        """What the last solve found; in time, in the last step."""
        ufl.Form.__add__ = _add_to_form

    def __str__(self) -> str:
        return "an Integral"

    def evaluate(self, *_: Any, **__: Any) -> float:
        """UFL's hook for values outside a form, such as those of a bound."""
        raise ModelError("Only objectives, constraints and equations may hold an Integral.")


class PerVolume(fem.Constant):
    """One over the volume of a mesh. It marks an integral that only spreads a number over it."""

    def __init__(self, domain: ufl.Mesh | Mesh) -> None:
        super().__init__(domain, 1.0)
        self._dx = ufl.dx(domain, degree=0)
        self._volume = compile_form(self.ufl_domain().ufl_cargo().comm, 1 * self._dx)
        self.refresh()

    def refresh(self) -> None:
        """Follow a mesh that has moved."""
        self.value = 1 / global_value(self._volume)

    def spread(self, number: ufl.core.expr.Expr) -> ufl.Form:
        return number * self * self._dx


def as_form(number: ufl.core.expr.Expr, domain: ufl.Mesh | Mesh) -> ufl.Form:
    """The form whose value is an expression that does not vary in space."""
    return PerVolume(domain).spread(number)


def integrals_in(item: ufl.Form | ufl.core.expr.Expr) -> list[Integral]:
    """In the order in which they were made, which all ranks share."""
    return sorted(extract_type(item, Integral), key=Integral.count)


def form_of_integrals(given: Any) -> Any:
    """An expression of `Integral`s as a form. Anything else stays as it is."""
    if not isinstance(given, ufl.core.expr.Expr) or not (integrals := integrals_in(given)):
        return given
    if given.ufl_shape or not all(map(_is_number, traverse_unique_terminals(given))):
        raise ModelError(
            "A function of Integrals must be one number, of Integrals and Constants alone. "
            "Multiply what varies in space by a measure."
        )
    return as_form(given, integrals[0].ufl_domain())


def require_outside_derivatives(form: ufl.Form) -> None:
    derivatives = extract_type(form, ufl.classes.CoefficientDerivative)
    if any(integrals_in(each.ufl_operands[0]) for each in derivatives):
        raise ModelError("ufl.derivative takes an Integral for a constant. Apply the chain rule.")


def _is_number(terminal: ufl.classes.Terminal) -> bool:
    if isinstance(terminal, ufl.classes.FormArgument):
        return bool(terminal.ufl_element().is_real)
    return not isinstance(terminal, ufl.classes.GeometricQuantity)


_add_forms = ufl.Form.__add__


def _add_to_form(form: ufl.Form, other: Any) -> Any:
    """The first `Integral` puts this in the place of `Form.__add__`.

    `Integral.__radd__` would not do: `ufl.sqrt(integral)` and `constant * integral` are of UFL's
    own classes, which refuse a form. Only sums that UFL refuses are changed.
    """
    total = _add_forms(form, other)
    return _add_forms(form, form_of_integrals(other)) if total is NotImplemented else total
