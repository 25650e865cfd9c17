"""Symbolic work on UFL forms."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import mul

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from .indeterminate import with_bounded_tanh_slopes, with_guards
from .quadrature import fix_quadrature, spoils_other_rules, tag_indices

KINKS = ufl.classes.Condition, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue
SMALL_POWERS = range(3, 9)  # compilers turn a square into a product themselves


def derivative(form: ufl.Form, function: fem.Function) -> ufl.Form:
    """Expanded, so that a zero derivative is an empty form, and a constant one reads no unknown."""
    if function not in form.coefficients():
        return ufl.Form([])
    argument = ufl.Argument(function.function_space, len(form.arguments()))
    form = with_guards(form, function)
    return with_bounded_tanh_slopes(expand_derivatives(ufl.derivative(form, function, argument)))


@dataclass(frozen=True)
class Factor:
    """A product of numbers and scalar Constants, each with the power 1 or -1."""

    powers: tuple[tuple[Expr, int], ...] = ()

    @property
    def value(self) -> float:
        return float(math.prod(np.float64(float(base)) ** power for base, power in self.powers))


def factored(form: ufl.Form) -> tuple[Factor, ufl.Form]:
    """A single integral as a factor times the rest. Several mass matrices then have one form."""
    if len(form.integrals()) != 1:
        return Factor(), form
    (integral,) = form.integrals()
    powers = list(_powers(integral.integrand()))
    rest = reduce(mul, [base for base, _ in powers if not _is_number(base)])
    factor = Factor(tuple(each for each in powers if _is_number(each[0])))
    return factor, ufl.Form([integral.reconstruct(rest)])


def _powers(expression: Expr) -> Iterator[tuple[Expr, int]]:
    operands = expression.ufl_operands
    if isinstance(expression, ufl.classes.Product):
        for operand in operands:
            yield from _powers(operand)
    elif isinstance(expression, ufl.classes.Division) and _is_number(operands[1]):
        yield from _powers(operands[0])
        yield operands[1], -1
    else:
        yield expression, 1


def _is_number(expression: Expr) -> bool:
    return isinstance(expression, ufl.classes.ScalarValue | fem.Constant)


def with_powers_as_products(form: ufl.Form) -> ufl.Form:
    """FFCx calls C's `pow` for y**3, which makes such a kernel three times slower."""
    return map_integrand_dags(_PowersAsProducts(), form)


class _PowersAsProducts(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, power: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(exponent, ufl.classes.RealValue) and float(exponent) in SMALL_POWERS:
            return reduce(mul, int(exponent) * [base])
        return self.reuse_if_untouched(power, base, exponent)


def compilable_pieces(form: ufl.Form) -> list[ufl.Form]:
    """Split a form, since DOLFINx takes one mesh, and one set of tags per kind of integral."""
    indexed = list(zip(form.integrals(), tag_indices(form), strict=True))
    tags = {
        (integral.ufl_domain(), integral.integral_type(), index): integral.subdomain_data()
        for integral, index in indexed
        if integral.subdomain_data() is not None
    }
    pieces: dict[tuple[object, int, bool], list[ufl.Integral]] = defaultdict(list)
    for integral, index in indexed:
        data = tags.get((integral.ufl_domain(), integral.integral_type(), index))
        pieces[integral.ufl_domain(), index, spoils_other_rules(integral, form)].append(
            integral if data is None else integral.reconstruct(subdomain_data=data)
        )
    return [ufl.Form(integrals) for integrals in pieces.values()]


def plain_pieces(form: ufl.Form) -> list[ufl.Form]:
    """A form as it was written, split only where DOLFINx needs it. No rule changes by that."""
    fixed = fix_quadrature(form)
    if not any(spoils_other_rules(integral, fixed) for integral in fixed.integrals()):
        return compilable_pieces(form)
    by_rule: dict[str, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        by_rule[repr(sorted(integral.metadata().items()))].append(integral)
    return [piece for group in by_rule.values() for piece in compilable_pieces(ufl.Form(group))]


def fills_cells(form: ufl.Form) -> bool:
    integrals = form.integrals()
    everywhere = any(
        each.integral_type() == "cell" and each.subdomain_id() == "everywhere" for each in integrals
    )
    one_mesh = all(
        v.ufl_function_space().ufl_domain() == form.ufl_domain() for v in form.arguments()
    )
    return everywhere and one_mesh and not form.integrals_by_type("interior_facet")


def is_symmetric(form: ufl.Form) -> bool:
    """Whether each of its terms proves that, as c v w and c grad v . grad w do."""
    if len(arguments := form.arguments()) != 2 or form.integrals_by_type("interior_facet"):
        return False
    test, trial = arguments
    if test.ufl_function_space() is not trial.ufl_function_space():
        return False
    return all(_is_symmetric(each.integrand(), test, trial) for each in form.integrals())


def _is_symmetric(term: Expr, test: ufl.Argument, trial: ufl.Argument) -> bool:
    derivatives = ufl.algorithms.extract_type(term, ufl.classes.Derivative)
    if not (test.ufl_shape or any(map(extract_arguments, derivatives))):
        return True
    if isinstance(term, ufl.classes.Sum | ufl.classes.IndexSum):
        parts = filter(extract_arguments, term.ufl_operands)
        return all(_is_symmetric(part, test, trial) for part in parts)
    match [base for base, _ in _powers(term) if extract_arguments(base)]:
        case [one, other]:
            return bool(ufl.replace(one, {test: trial, trial: test}) == other)
        case [only]:
            return only is not term and _is_symmetric(only, test, trial)
    return False


def has_kinks(form: ufl.Form, function_ids: set[int]) -> bool:
    """Whether it branches on these functions. A derivative does not show the jumps."""
    return any(
        id(function) in function_ids
        for kind in KINKS
        for branch in ufl.algorithms.extract_type(form, kind)
        for function in ufl.algorithms.extract_coefficients(branch)
    )


def inputs(form: ufl.Form) -> list[fem.Function | fem.Constant]:
    """The Functions and Constants that a form reads."""
    return [*form.coefficients(), *form.constants()]
