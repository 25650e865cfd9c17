"""The quadrature rules of a problem's forms."""

from collections import defaultdict
from collections.abc import Iterator

import basix
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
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
    """Give each integral the rule that DOLFINx would choose for it, for good.

    UFL estimates a higher degree for the derivative of exp(y) * v than for the term itself,
    and a Jacobian integrated by another rule is not the residual's.
    """

    def measure(integral: ufl.Integral) -> tuple[object, ...]:
        metadata = repr(sorted(integral.metadata().items()))
        return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id(), metadata

    degrees: dict[tuple[object, ...], int] = defaultdict(int)
    for integral in form.integrals():
        integrand = expand_derivatives(integral.integrand())
        degree = estimate_total_polynomial_degree(integrand)
        degree += compute_integrand_scaling_factor(integral)[1]
        degrees[measure(integral)] = max(degrees[measure(integral)], degree)

    def fixed(integral: ufl.Integral) -> ufl.Integral:
        metadata = integral.metadata()
        if metadata.get("quadrature_degree", -1) >= 0:
            return integral
        degree = degrees[measure(integral)]
        return integral.reconstruct(metadata=metadata | {"quadrature_degree": degree})

    return ufl.Form([fixed(integral) for integral in form.integrals()])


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
        return not element.is_quadrature and element.polyset_type == basix.PolysetType.standard
    if isinstance(node, classes.Division):
        return isinstance(node.ufl_operands[1], classes.ScalarValue | classes.Constant)
    return isinstance(node, POLYNOMIAL_NODES)
