"""The terms of an objective that could be penalties: flat in one place, and steep next to it."""

from collections.abc import Collection

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from .dependence import LINEAR_NODES

type Nodes = set[classes.Expr]

EXPONENTIALS = classes.Exp, classes.Cosh, classes.Sinh


def with_penalties_times(
    factor: classes.Expr, form: ufl.Form, unknowns: Collection[classes.Coefficient]
) -> ufl.Form:
    """Those are all but polynomials and their exponentials, whose derivatives show what is to come.

    The form's quadrature must be fixed. An integral without such terms stays as it is.
    """
    return ufl.Form([_weighted(factor, integral, unknowns) for integral in form.integrals()])


def has_poles(form: ufl.Form, unknowns: Collection[classes.Coefficient]) -> bool:
    """Whether it holds a logarithm of the unknowns, or divides by them, as a barrier does."""
    varying: Nodes = set()
    for node in (
        each for term in form.integrals() for each in unique_post_traversal(term.integrand())
    ):
        operands = node.ufl_operands
        if node in unknowns or not varying.isdisjoint(operands):
            varying.add(node)
            is_inverse = (
                isinstance(node, classes.Power)
                and isinstance(operands[1], classes.RealValue)
                and float(operands[1]) < 0
            )
            if (
                is_inverse
                or isinstance(node, classes.Ln)
                or (isinstance(node, classes.Division) and operands[1] in varying)
            ):
                return True
    return False


def _weighted(
    factor: classes.Expr, integral: ufl.Integral, unknowns: Collection[classes.Coefficient]
) -> ufl.Integral:
    integrand = expand_derivatives(integral.integrand())
    varying: Nodes = set()
    abrupt: Nodes = set()
    for node in unique_post_traversal(integrand):
        if node in unknowns or not varying.isdisjoint(node.ufl_operands):
            varying.add(node)
            if not abrupt.isdisjoint(node.ufl_operands) or not _is_entire(node, varying):
                abrupt.add(node)

    def scaled(term: classes.Expr) -> classes.Expr:
        if term not in abrupt:
            return term
        first, second = term.ufl_operands[0], term.ufl_operands[-1]
        if isinstance(term, classes.Sum):
            return scaled(first) + scaled(second)
        if isinstance(term, classes.Division) and second not in varying:
            return scaled(first) / second
        if isinstance(term, classes.Product) and not {first, second} <= varying:
            return scaled(first) * scaled(second)
        return factor * term

    return integral.reconstruct(scaled(integrand)) if integrand in abrupt else integral


def _is_entire(node: classes.Expr, varying: Nodes) -> bool:
    """As a function of its operands that vary."""
    operands = node.ufl_operands
    if isinstance(node, classes.Power):
        is_number = isinstance(operands[1], classes.RealValue)
        return is_number and float(operands[1]) > 0 and float(operands[1]).is_integer()
    if isinstance(node, classes.Division):
        return operands[1] not in varying
    if isinstance(node, classes.Conditional):
        return operands[0] not in varying
    return not operands or isinstance(
        node, (*LINEAR_NODES, *EXPONENTIALS, classes.Grad, classes.Product)
    )
