"""How a form depends on single components of a function."""

from collections.abc import Collection, Iterable

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from .calculus import KINKS

LINEAR_NODES = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Conj,
    classes.Restricted,
    classes.Variable,
)


def only_in_conditions(
    forms: Iterable[ufl.Form], function: classes.Coefficient
) -> list[tuple[int, ...]]:
    """The entries that conditions read and no value does. The forms are steps in those."""
    read: dict[bool, set[tuple[int, ...]]] = {False: set(), True: set()}
    pending = {(each.integrand(), False) for form in forms for each in form.integrals()}
    seen = set(pending)
    while pending:
        node, in_condition = pending.pop()
        if (place := _fixed_entry(node, [function])) is not None:
            read[in_condition].add(place)
        elif node == function:
            read[in_condition].update(np.ndindex(function.ufl_shape))
        else:
            in_condition |= isinstance(node, classes.Condition)
            operands = {(each, in_condition) for each in node.ufl_operands} - seen
            seen |= operands
            pending |= operands
    return sorted(read[True] - read[False])


def is_polynomial_in_level(
    form: ufl.Form,
    functions: Collection[classes.FormArgument],
    places: Collection[tuple[int, ...]],
    unknowns: Collection[classes.Coefficient],
) -> bool:
    """Whether it is a polynomial in a constant that is added to these entries of `functions`,
    with coefficients that are analytic in the unknowns.

    If such a form ignores the constant at one random point, it does so everywhere. A form with a
    threshold may not.
    """
    reads: set[classes.Expr] = set()
    varies: set[classes.Expr] = set()
    kinked: set[classes.Expr] = set()
    for integral in form.integrals():
        for node in unique_post_traversal(expand_derivatives(integral.integrand())):
            operands = node.ufl_operands
            if node in unknowns or not varies.isdisjoint(operands):
                varies.add(node)
            if (isinstance(node, KINKS) and node in varies) or not kinked.isdisjoint(operands):
                kinked.add(node)
            if node in functions:
                reads.add(node)
            elif not reads.isdisjoint(operands) and not _drops_level(node, functions, places):
                reads.add(node)
                if not _stays_polynomial(node, reads, kinked):
                    return False
    return True


def _drops_level(
    node: classes.Expr,
    functions: Collection[classes.FormArgument],
    places: Collection[tuple[int, ...]],
) -> bool:
    """A gradient, or another component."""
    place = _fixed_entry(node, functions)
    return isinstance(node, classes.Grad) if place is None else place not in places


def _fixed_entry(
    node: classes.Expr, functions: Collection[classes.FormArgument]
) -> tuple[int, ...] | None:
    if isinstance(node, classes.Indexed) and node.ufl_operands[0] in functions:
        indices = node.ufl_operands[1].indices()
        if all(isinstance(index, classes.FixedIndex) for index in indices):
            return tuple(map(int, indices))
    return None


def _stays_polynomial(
    node: classes.Expr, reads: set[classes.Expr], kinked: set[classes.Expr]
) -> bool:
    if isinstance(node, LINEAR_NODES):
        return True
    first, second = node.ufl_operands[0], node.ufl_operands[-1]
    if isinstance(node, classes.Product):
        return not (first in reads and second in kinked) and not (
            second in reads and first in kinked
        )
    if isinstance(node, classes.Division):
        return second not in reads and second not in kinked
    if isinstance(node, classes.Power):
        return (
            isinstance(second, classes.RealValue)
            and float(second) in range(1, 10)
            and first not in kinked
        )
    return isinstance(node, classes.Conditional) and first not in reads and first not in kinked
