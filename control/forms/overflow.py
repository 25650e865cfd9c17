"""Smooth steps, written so that their derivatives are numbers however sharp the step is."""

import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction


def with_bounded_logistics(form: ufl.Form, function: ufl.Coefficient) -> ufl.Form:
    """1 / (a + exp(z)) is zero where the exponential overflows, but its derivative is no number."""
    return map_integrand_dags(_Logistic(function), form)


def with_bounded_tanh_slopes(derivative: ufl.Form) -> ufl.Form:
    """UFL writes them with cosh, and so gets no number for arguments beyond 355."""
    return map_integrand_dags(_SlopeOfTanh(), derivative)


class _Logistic(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, function: ufl.Coefficient) -> None:
        super().__init__()
        self._function = function

    def division(self, division: Expr, numerator: Expr, denominator: Expr) -> Expr:
        if isinstance(denominator, ufl.classes.Sum):
            for a, term in (denominator.ufl_operands, denominator.ufl_operands[::-1]):
                if isinstance(term, ufl.classes.Exp) and self._function in extract_coefficients(
                    term
                ):
                    (z,) = term.ufl_operands
                    mirrored = ufl.exp(-z) / (a * ufl.exp(-z) + 1)
                    return numerator * ufl.conditional(z > 0, mirrored, 1 / denominator)
        return self.reuse_if_untouched(division, numerator, denominator)


class _SlopeOfTanh(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, power: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(base, ufl.classes.Division) and exponent == 2:
            for factor in base.ufl_operands[0].ufl_operands:
                if isinstance(factor, ufl.classes.Cosh):
                    (x,) = factor.ufl_operands
                    if base == 2.0 * ufl.cosh(x) / (ufl.cosh(2.0 * x) + 1.0):
                        return 1 - ufl.tanh(x) ** 2
        return self.reuse_if_untouched(power, base, exponent)
