"""Derivatives that exist, but that UFL's rules would evaluate as 0 * inf or inf / inf."""

from itertools import permutations

import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

# In place of infinity. A factor of zero cancels it; otherwise its square overflows, and a true
# singularity is still reported as not finite.
POLE = 1e200


def with_guards(form: ufl.Form, function: ufl.Coefficient) -> ufl.Form:
    """An equal form, with branches that keep its derivative by `function` a number."""
    return map_integrand_dags(_Guards(function), form)


def with_bounded_tanh_slopes(derivative: ufl.Form) -> ufl.Form:
    """UFL writes them with cosh, and so gets no number for arguments beyond 355."""
    return map_integrand_dags(_SlopeOfTanh(), derivative)


def with_finite_poles(derivative: ufl.Form) -> ufl.Form:
    """The chain rule makes 0 * inf of sqrt(u . u) * u at zero, and of max(y, 0)**1.5 below it.

    It must be the last derivative that is taken.
    """
    return map_integrand_dags(_Poles(), derivative)


class _Poles(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, power: Expr, base: Expr, exponent: Expr) -> Expr:
        power = self.reuse_if_untouched(power, base, exponent)
        has_no_pole = isinstance(exponent, ufl.classes.RealValue) and float(exponent) >= 0
        return power if has_no_pole else ufl.min_value(power, POLE)

    def division(self, division: Expr, numerator: Expr, denominator: Expr) -> Expr:
        if _factor_of(denominator, ufl.classes.Sqrt) is None:
            return self.reuse_if_untouched(division, numerator, denominator)
        return numerator / ufl.conditional(ufl.eq(denominator, 0), 1 / POLE, denominator)


class _Guards(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, function: ufl.Coefficient) -> None:
        super().__init__()
        self._function = function

    def power(self, power: Expr, base: Expr, exponent: Expr) -> Expr:
        """An exponent that varies brings in the logarithm of the base, which may be zero."""
        power = self.reuse_if_untouched(power, base, exponent)
        if not extract_coefficients(exponent):
            return power
        of_positive = ufl.conditional(ufl.eq(exponent, 1), base, 0)
        at_zero = ufl.conditional(ufl.eq(exponent, 0), 1, of_positive)
        return ufl.conditional(ufl.eq(base, 0), at_zero, power)

    def division(self, division: Expr, numerator: Expr, denominator: Expr) -> Expr:
        """1 / (a + b exp(z)) is zero where exp overflows."""
        terms = denominator.ufl_operands if isinstance(denominator, ufl.classes.Sum) else ()
        for a, term in permutations(terms, 2):
            if (found := _factor_of(term, ufl.classes.Exp)) is not None:
                z, b = found
                if self._function in extract_coefficients(z):
                    mirrored = ufl.exp(-z) / (a * ufl.exp(-z) + b)
                    return numerator * ufl.conditional(z > 0, mirrored, 1 / denominator)
        return self.reuse_if_untouched(division, numerator, denominator)


class _SlopeOfTanh(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, power: Expr, base: Expr, exponent: Expr) -> Expr:
        is_square_of_ratio = isinstance(base, ufl.classes.Division) and exponent == 2
        if is_square_of_ratio and (found := _factor_of(base.ufl_operands[0], ufl.classes.Cosh)):
            x = found[0]
            if base == 2.0 * ufl.cosh(x) / (ufl.cosh(2.0 * x) + 1.0):
                return 1 - ufl.tanh(x) ** 2
        return self.reuse_if_untouched(power, base, exponent)


def _factor_of(term: Expr, kind: type[Expr]) -> tuple[Expr, Expr] | None:
    """z and b, if the term is b * f(z) for a function f of this kind."""
    factors = term.ufl_operands if isinstance(term, ufl.classes.Product) else (term, ufl.as_ufl(1))
    pairs = permutations(factors, 2)
    return next(((f.ufl_operands[0], b) for f, b in pairs if isinstance(f, kind)), None)
