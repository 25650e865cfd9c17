"""The terms c * sqrt(a) of a scalar form: smoothed norms, such as a total variation."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import (
    expand_derivatives,
    extract_coefficients,
)

from ..forms.point_elements import at_quadrature_points
from ..solvers.space import Vector

type Expr = classes.Expr
type Context = Callable[[Expr], Expr]
"""Puts an expression in a root's place: under the same factors and conditions."""


class Root:
    """One such term, at its quadrature points."""

    def __init__(
        self,
        integral: ufl.Integral,
        steps: range,
        term: tuple[Context, Expr],
        switch: fem.Constant,
        compile_form: Callable[[ufl.Form], fem.Form],
    ) -> None:
        """`switch` is a factor on the damping."""
        self.integral, self.steps, self.switch = integral, steps, switch
        self._context, self._radicand = term
        mesh = Mesh(integral.ufl_domain().ufl_cargo(), integral.ufl_domain())
        self.damping = fem.Function(fem.functionspace(mesh, at_quadrature_points(integral)))
        """With 0 the Hessian is exact. With 1 it is that of a / sqrt(a), with the root fixed."""
        test = self._at_points(ufl.TestFunction(self.damping.function_space))
        self._forms = [compile_form(self._form(each * test)) for each in (self._radicand, 1)]

    def radicands(self) -> Vector:
        """As the forms now see them, and laid out as `damping`. NaN outside the integral."""
        weighted, weights = map(fem.assemble_vector, self._forms)
        for vector in (weighted, weights):
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
        return weighted.array / weights.array

    def added_hessian(self, row: fem.Function, column: fem.Function) -> ufl.Form:
        a = self._radicand
        if not {row, column} <= set(extract_coefficients(a)):
            return ufl.Form([])
        first, second = (
            expand_derivatives(ufl.derivative(a, each, ufl.Argument(each.function_space, number)))
            for number, each in enumerate((row, column))
        )
        weight = self._context(self.switch * self._at_points(self.damping) / (4 * a * ufl.sqrt(a)))
        return self._form(ufl.max_value(weight, 0) * first * second)

    def _at_points(self, function: Expr) -> Expr:
        return function("+") if self.integral.integral_type() == "interior_facet" else function

    def _form(self, integrand: Expr) -> ufl.Form:
        if isinstance(integrand, classes.Zero):
            return ufl.Form([])
        return ufl.Form([self.integral.reconstruct(integrand)])


def roots_of(
    terms: Sequence[tuple[ufl.Form, range]], unknowns: Collection[Expr], *shared: Any
) -> list[Root]:
    """`shared` are the last arguments of each `Root`."""
    return [
        Root(integral, steps, term, *shared)
        for form, steps in terms
        for integral in form.integrals()
        for term in _roots(expand_derivatives(integral.integrand()), unknowns)
        if at_quadrature_points(integral) is not None
    ]


def _roots(
    term: Expr, unknowns: Collection[Expr], outer: Context = ufl.as_ufl
) -> Iterator[tuple[Context, Expr]]:
    def is_known(expression: Expr) -> bool:
        return not any(each in unknowns for each in extract_coefficients(expression))

    if is_known(term) or not term.ufl_operands:
        return
    first, last = term.ufl_operands[0], term.ufl_operands[-1]
    if isinstance(term, classes.Sum):
        yield from _roots(first, unknowns, outer)
        yield from _roots(last, unknowns, outer)
    elif isinstance(term, classes.Division) and is_known(last):
        yield from _roots(first, unknowns, lambda root: outer(root / last))
    elif isinstance(term, classes.Product) and (is_known(first) or is_known(last)):
        known, rest = (first, last) if is_known(first) else (last, first)
        yield from _roots(rest, unknowns, lambda root: outer(known * root))
    elif isinstance(term, classes.Conditional):  # as in Huber's norm
        if_true = term.ufl_operands[1]
        yield from _roots(if_true, unknowns, lambda root: outer(ufl.conditional(first, root, 0)))
        yield from _roots(last, unknowns, lambda root: outer(ufl.conditional(first, 0, root)))
    elif isinstance(term, classes.Sqrt) or (isinstance(term, classes.Power) and last == 0.5):
        yield outer, first
