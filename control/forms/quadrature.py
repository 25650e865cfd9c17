"""The quadrature rules of a problem's forms."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import basix
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_pre_traversal

POLYNOMIAL_NODES = (
    classes.Terminal,
    classes.Sum,
    classes.Product,
    classes.Grad,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Conj,
)


def fix_quadrature(form: ufl.Form) -> ufl.Form:
    """Write the rule that DOLFINx would choose into each integral's metadata.

    UFL estimates a higher degree for the derivative of exp(y) * v than for the term itself,
    and a Jacobian integrated by another rule is not the residual's. The choice also depends on
    the other terms with the same measure, and on the elements of test and trial functions.
    """
    groups: dict[tuple[object, ...], list[ufl.Integral]] = defaultdict(list)
    for integral, tags in zip(form.integrals(), tag_indices(form), strict=True):
        metadata = repr(sorted(integral.metadata().items()))
        where = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
        groups[*where, tags, metadata].append(integral)
    integrals = []
    for group in groups.values():
        rule = _rule(group, form)
        integrals += [integral.reconstruct(metadata=rule) for integral in group]
    return ufl.Form(integrals)


def tag_indices(form: ufl.Form) -> list[int]:
    """For each integral, which of the sets of tags for its mesh and kind it has. None is 0."""
    known: dict[tuple[object, str], list[int]] = defaultdict(list)
    indices = []
    for integral in form.integrals():
        seen, tags = (
            known[integral.ufl_domain(), integral.integral_type()],
            integral.subdomain_data(),
        )
        if tags is not None and id(tags) not in seen:
            seen.append(id(tags))
        indices.append(0 if tags is None else seen.index(id(tags)))
    return indices


def _rule(group: list[ufl.Integral], form: ufl.Form) -> dict[str, Any]:
    """The metadata for integrals that FFCx sums before it chooses a rule."""
    metadata = dict(group[0].metadata())
    integrands = [expand_derivatives(integral.integrand()) for integral in group]
    if metadata.get("quadrature_degree", -1) < 0:
        degree = max(map(estimate_total_polynomial_degree, integrands))
        metadata["quadrature_degree"] = degree + compute_integrand_scaling_factor(group[0])[1]
    for element in (each for integrand in integrands for each in extract_elements(integrand)):
        if element.has_custom_quadrature:
            return metadata | _custom(*element.custom_quadrature())
    scheme, cell = metadata.get("quadrature_rule", "default"), _cell_of(group[0])
    has_macros = any(map(_is_macro, extract_elements(form)))
    if not has_macros or scheme in ("custom", "vertex") or cell == basix.CellType.point:
        return metadata
    is_split = any(_is_macro(argument.ufl_element()) for argument in form.arguments())
    points, weights = basix.make_quadrature(
        cell,
        metadata["quadrature_degree"],
        basix.quadrature.string_to_type(scheme),
        basix.PolysetType.macroedge if is_split else basix.PolysetType.standard,
    )
    return metadata | _custom(points, weights)


def _custom(points: Any, weights: Any) -> dict[str, Any]:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def _is_macro(element: Any) -> bool:
    if element.is_mixed:
        return any(map(_is_macro, element.sub_elements))
    return not element.is_quadrature and bool(element.polyset_type != basix.PolysetType.standard)


def _cell_of(integral: ufl.Integral) -> basix.CellType:
    """The kind of entity over which it runs."""
    cell = basix.CellType[integral.ufl_domain().ufl_cell().cellname]
    place = {"cell": -1, "ridge": -3, "vertex": 0}.get(integral.integral_type(), -2)
    return basix.cell.subentity_types(cell)[place][0]


def with_fewest_points(form: ufl.Form) -> ufl.Form:
    """The same form, with the smallest exact rule for each polynomial term.

    Otherwise a stiffness term is evaluated at all the points that a nonlinear one needs.
    """
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        if integral.integral_type() != "cell" or metadata.keys() != {"quadrature_degree"}:
            integrals.append(integral)
            continue
        for term in _terms(expand_derivatives(integral.integrand())):
            degree = metadata["quadrature_degree"]
            if _is_constant_on_cells(integral.reconstruct(term)):
                degree = 0
            elif _is_affine(integral) and _is_polynomial(term):
                exact = max(estimate_total_polynomial_degree(term), 2)  # see `spoils_other_rules`
                degree = min(degree, exact)
            integrals.append(integral.reconstruct(term, metadata={"quadrature_degree": degree}))
    return ufl.Form(integrals)


def spoils_other_rules(integral: ufl.Integral, form: ufl.Form) -> bool:
    """FFCx takes all that a rule of one point evaluates for constant on the cell, and hands
    those values to the form's other rules. Such an integral must be compiled by itself.
    """
    neighbours = form.integrals_by_type(integral.integral_type())
    return (
        _has_one_point(integral)
        and not all(map(_has_one_point, neighbours))
        and not _is_constant_on_cells(integral)
    )


def _has_one_point(integral: ufl.Integral) -> bool:
    metadata = integral.metadata()
    if (rule := metadata.get("quadrature_rule")) == "custom":
        return len(metadata["quadrature_weights"]) == 1
    return rule != "vertex" and metadata.get("quadrature_degree") in (0, 1)


def _is_affine(integral: ufl.Integral) -> bool:
    return bool(integral.ufl_domain().is_piecewise_linear_simplex_domain())


def _is_constant_on_cells(integral: ufl.Integral) -> bool:
    integrand = expand_derivatives(integral.integrand())
    return (
        _is_affine(integral)
        and _is_polynomial(integrand)
        and estimate_total_polynomial_degree(integrand) == 0
    )


def _terms(expression: classes.Expr) -> Iterator[classes.Expr]:
    if isinstance(expression, classes.Sum):
        for operand in expression.ufl_operands:
            yield from _terms(operand)
    else:
        yield expression


def _is_polynomial(term: classes.Expr) -> bool:
    return all(map(_keeps_polynomials, unique_pre_traversal(term)))


def _keeps_polynomials(node: classes.Expr) -> bool:
    if isinstance(node, classes.FormArgument):
        element = node.ufl_element()
        return not element.has_custom_quadrature and not _is_macro(element)
    if isinstance(node, classes.Division):
        return isinstance(node.ufl_operands[1], classes.ScalarValue | classes.Constant)
    return isinstance(node, POLYNOMIAL_NODES)
