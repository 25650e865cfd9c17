"""The terms c * sqrt(a) of an objective: smoothed norms, such as a total variation."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import basix.ufl
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients

from ..forms.jit import compile_with_options
from ..unknowns.layout import Layout

type Expr = classes.Expr


@dataclass(frozen=True)
class Root:
    integral: ufl.Integral
    steps: range
    factor: Expr
    radicand: Expr
    values: fem.Expression
    """Of the radicand, at the quadrature points."""
    damping: fem.Function
    """There too. With 0 the Hessian is exact, and with 1 it is that of a / sqrt(a), with the root
    held fixed.
    """
    switch: fem.Constant
    """A factor on all dampings."""

    def added_hessian(self, row: fem.Function, column: fem.Function) -> ufl.Form:
        if not {row, column} <= set(extract_coefficients(self.radicand)):
            return ufl.Form([])
        first, second = (
            expand_derivatives(ufl.derivative(self.radicand, f, ufl.Argument(f.function_space, k)))
            for k, f in enumerate((row, column))
        )
        weight = self.switch * self.damping * ufl.max_value(self.factor, 0) / (4 * self.radicand)
        integrand = weight / ufl.sqrt(self.radicand) * first * second
        is_zero = isinstance(integrand, classes.Zero)
        return ufl.Form([] if is_zero else [self.integral.reconstruct(integrand)])


def roots_of(
    terms: Sequence[tuple[ufl.Form, range]], layout: Layout, switch: fem.Constant
) -> list[Root]:
    """Those in integrals over cells, with a standard rule and functions on that mesh alone."""
    unknowns = {each.function for each in layout.unknowns}
    return [
        Root(integral, steps, factor, radicand, *_at_points(radicand, integral), switch)
        for form, steps in terms
        for integral in form.integrals()
        if integral.integral_type() == "cell" and list(integral.metadata()) == ["quadrature_degree"]
        for factor, radicand in _roots(expand_derivatives(integral.integrand()), unknowns)
        if all(_is_plain(each, integral) for each in extract_coefficients(radicand))
    ]


def _roots(term: Expr, unknowns: Collection[Expr]) -> Iterator[tuple[Expr, Expr]]:
    def is_known(expression: Expr) -> bool:
        return not any(each in unknowns for each in extract_coefficients(expression))

    if is_known(term) or not term.ufl_operands:
        return
    first, second = term.ufl_operands[0], term.ufl_operands[-1]
    if isinstance(term, classes.Sum):
        yield from _roots(first, unknowns)
        yield from _roots(second, unknowns)
    elif isinstance(term, classes.Division) and is_known(second):
        yield from ((c / second, a) for c, a in _roots(first, unknowns))
    elif isinstance(term, classes.Product) and (is_known(first) or is_known(second)):
        known, rest = (first, second) if is_known(first) else (second, first)
        yield from ((known * c, a) for c, a in _roots(rest, unknowns))
    elif isinstance(term, classes.Sqrt) or (isinstance(term, classes.Power) and second == 0.5):
        yield ufl.as_ufl(1.0), first


def _is_plain(function: fem.Function, integral: ufl.Integral) -> bool:
    element = function.ufl_element()
    is_there = function.function_space.ufl_domain() == integral.ufl_domain()
    return is_there and not (element.is_real or element.is_quadrature)


def _at_points(radicand: Expr, integral: ufl.Integral) -> tuple[fem.Expression, fem.Function]:
    mesh = extract_coefficients(radicand)[0].function_space.mesh
    rule = basix.ufl.quadrature_element(
        mesh.basix_cell(), degree=integral.metadata()["quadrature_degree"]
    )
    space = fem.functionspace(mesh, rule)
    points = space.element.interpolation_points
    values = compile_with_options(mesh.comm, partial(fem.Expression, radicand, points))
    return values, fem.Function(space)
