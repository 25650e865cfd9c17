"""Finds the terms c * abs(u) of a form, and the quadrature that makes them a sum over nodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type

from ..compiled.statement import Statement, is_source
from ..forms.quadrature import fix_quadrature
from ..unknowns.field import Source, holds_point_values
from ..unknowns.roles import is_among

type Expr = classes.Expr


@dataclass(frozen=True)
class Split:
    """A form as `rest` plus `sparse`, in which each abs(u) stands as plain u."""

    rest: ufl.Form
    sparse: ufl.Form


def split_form(form: ufl.Form, statement: Statement) -> Split:
    if not extract_type(form, classes.Abs):
        return Split(form, ufl.Form([]))
    rest, sparse = [], []
    for integral in fix_quadrature(form).integrals():
        others: Expr = ufl.zero()
        for factor, entry in _terms(integral.integrand(), statement):
            if entry is None:
                others += factor
            elif _is_negative(factor):  # a concave kink, at which no minimum lies
                others += factor * abs(entry)
            else:
                rule = _nodal_rule(entry, integral) or integral.metadata()
                sparse.append(integral.reconstruct(factor * entry, metadata=rule))
        if not isinstance(others, classes.Zero):
            rest.append(integral.reconstruct(others))
    return Split(ufl.Form(rest), ufl.Form(sparse))


def control_of(entry: Expr) -> Source:
    """The control of which `entry` is the whole or a component."""
    return entry.ufl_operands[0] if isinstance(entry, classes.Indexed) else entry


def _terms(expression: Expr, statement: Statement) -> Iterator[tuple[Expr, Expr | None]]:
    """(c, u) for each c * abs(u) with known c, and (term, None) for all else."""
    operands = expression.ufl_operands
    if isinstance(expression, classes.Sum):
        for operand in operands:
            yield from _terms(operand, statement)
    elif isinstance(expression, classes.Abs) and (scaled := _multiple(operands[0], statement)):
        yield abs(scaled[0]), scaled[1]
    elif known := _known_factor(expression, statement):
        terms = list(_terms(known[1], statement))
        if any(entry is not None for _, entry in terms):
            yield from ((known[0] * factor, entry) for factor, entry in terms)
        else:
            yield expression, None
    else:
        yield expression, None


def _multiple(expression: Expr, statement: Statement) -> tuple[Expr, Expr] | None:
    """(c, u), if the expression is c times a control or one of its components."""
    if known := _known_factor(expression, statement):
        inner = _multiple(known[1], statement)
        return inner and (known[0] * inner[0], inner[1])
    control = control_of(expression)
    if expression.ufl_free_indices or expression.ufl_shape or not is_source(control):
        return None
    if not is_among(control, statement.controls):
        return None
    is_nodal = isinstance(control, fem.Constant) or holds_point_values(control.function_space)
    return (ufl.as_ufl(1.0), expression) if is_nodal else None


def _known_factor(expression: Expr, statement: Statement) -> tuple[Expr, Expr] | None:
    """A product or quotient as a factor that reads no unknown, and the remainder."""

    def is_known(factor: Expr) -> bool:
        read = [*extract_coefficients(factor), *extract_constants(factor)]
        return not any(is_among(each, statement.unknowns) for each in read)

    if isinstance(expression, classes.Division) and is_known(expression.ufl_operands[1]):
        return 1 / expression.ufl_operands[1], expression.ufl_operands[0]
    if isinstance(expression, classes.Product):
        first, second = expression.ufl_operands
        return (first, second) if is_known(first) else (second, first) if is_known(second) else None
    return None


def _is_negative(factor: Expr) -> bool:
    if extract_type(factor, (classes.FormArgument, classes.GeometricQuantity)):
        return False
    return bool(factor((), {each: each.value.tolist() for each in extract_constants(factor)}) < 0)


def _nodal_rule(entry: Expr, integral: ufl.Integral) -> dict[str, Any] | None:
    """A quadrature rule at the nodes of u. None up to degree 1, where any rule will do.

    A node's weight is the integral of its basis function. Where some of those are not positive,
    as for quadratic triangles, it is the mass matrix's diagonal, scaled to the cell's volume.
    """
    element = _scalar_element(entry)
    if element is None or element.degree < 2 or integral.integral_type() == "vertex":
        return None
    basis, cell = element.basix_element, integral.ufl_domain().ufl_cell()
    if integral.integral_type() != "cell" and element.cell == cell:
        facet = basix.cell.subentity_types(basis.cell_type)[-2][0]
        basis = basix.create_element(basis.family, facet, basis.degree, basis.lagrange_variant)
    points, volumes = basix.make_quadrature(basis.cell_type, 2 * basis.embedded_superdegree)
    values = basis.tabulate(0, points)[0, :, :, 0]
    weights, diagonal = volumes @ values, volumes @ values**2
    if np.isclose(np.minimum(weights / diagonal, 0), weights / diagonal).any():
        weights = diagonal * volumes.sum() / diagonal.sum()
    return {
        "quadrature_rule": "custom",
        "quadrature_points": np.array(basis.points),
        "quadrature_weights": weights,
    }


def _scalar_element(entry: Expr) -> Any:
    """The element of a control's component, or None if that has no basis functions."""
    control = control_of(entry)
    if isinstance(control, fem.Constant):
        return None
    element = control.ufl_element()
    if element.is_mixed:
        element = list(_components(element))[int(entry.ufl_operands[1][0])]
    element = element.sub_elements[0] if element.sub_elements else element
    return None if element.is_real or element.is_quadrature else element


def _components(element: Any) -> Iterator[Any]:
    for part in element.sub_elements:
        yield from _components(part) if part.sub_elements else [part]
