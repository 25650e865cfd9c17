"""Symbolic work on UFL forms."""

from collections import defaultdict

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives


def derivative(form: ufl.Form, function: fem.Function) -> ufl.Form:
    """Expanded, so that a zero derivative is an empty form and a constant one shows it."""
    if function not in form.coefficients():
        return ufl.Form([])
    argument = ufl.Argument(function.function_space, len(form.arguments()))
    return expand_derivatives(ufl.derivative(form, function, argument))


def compilable_pieces(form: ufl.Form) -> list[ufl.Form]:
    """Split a form, since DOLFINx takes one mesh, and one set of tags per kind of integral."""
    tags: dict[tuple[object, str], list[object]] = defaultdict(list)
    for integral in form.integrals():
        known = tags[integral.ufl_domain(), integral.integral_type()]
        data = integral.subdomain_data()
        if data is not None and not any(data is other for other in known):
            known.append(data)
    pieces: dict[tuple[object, int], list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        known = tags[integral.ufl_domain(), integral.integral_type()]
        data = integral.subdomain_data()
        index = next((i for i, other in enumerate(known) if other is data), 0)
        pieces[integral.ufl_domain(), index].append(
            integral.reconstruct(subdomain_data=known[index]) if known else integral
        )
    return [ufl.Form(integrals) for integrals in pieces.values()]


def fills_cells(form: ufl.Form) -> bool:
    integrals = form.integrals()
    everywhere = any(
        each.integral_type() == "cell" and each.subdomain_id() == "everywhere" for each in integrals
    )
    one_mesh = all(
        v.ufl_function_space().ufl_domain() == form.ufl_domain() for v in form.arguments()
    )
    return everywhere and one_mesh and not form.integrals_by_type("interior_facet")


def has_kinks(form: ufl.Form, function_ids: set[int]) -> bool:
    """Whether it branches on these functions. A derivative does not show the jumps."""
    kinds = ufl.classes.Condition, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue
    return any(
        id(function) in function_ids
        for kind in kinds
        for branch in ufl.algorithms.extract_type(form, kind)
        for function in ufl.algorithms.extract_coefficients(branch)
    )


def inputs(form: ufl.Form) -> list[fem.Function | fem.Constant]:
    """The Functions and Constants that a form reads."""
    return [*form.coefficients(), *form.constants()]
