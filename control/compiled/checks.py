"""Refusals of models that cannot be right, each naming its cause."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import ModelError, refuse_if
from ..forms.dependence import only_in_conditions
from ..unknowns.field import Field, Source
from ..unknowns.values import describe, require_double

UNSUPPORTED = {
    ufl.ExternalOperator: "an ExternalOperator",
    ufl.Interpolate: "an Interpolate",
    ufl.classes.CoordinateDerivative: "a derivative by the coordinates",
    ufl.classes.ComplexValue: "a complex number",
    ufl.classes.CellAvg: "cell_avg",
    ufl.classes.FacetAvg: "facet_avg",
}
MEASURES = ("cell", "exterior_facet", "interior_facet", "vertex", "ridge")


def listed(value: Any) -> list[Any]:
    """One object, or a list or tuple of them, as a list."""
    return list(value) if isinstance(value, list | tuple) else [value]


def require_real_scalars() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ModelError(
            f"This PETSc computes with {np.dtype(PETSc.ScalarType)}, but optimisation needs real "
            "double precision. Install dolfinx-solver-real, or a real build of DOLFINx."
        )


def require_unknowns(states: Sequence[Any], controls: Sequence[Any], others: Sequence[Any]) -> None:
    for kind, sources, allowed, expected in (
        ("state", [*states, *others], fem.Function, "a fem.Function"),
        ("control", controls, fem.Function | fem.Constant, "a fem.Function or a fem.Constant"),
    ):
        if not sources:
            raise ModelError(f"There must be at least one {kind}.")
        for source in sources:
            if not isinstance(source, allowed):
                raise ModelError(f"The {kind} must be {expected}, not {type(source).__name__}.")
            if source.dtype != np.float64:
                raise ModelError(
                    f"The {kind} holds {source.dtype}; it must be real float64. "
                    "Build it and its mesh from Python floats or np.float64."
                )
            if isinstance(source, fem.Function) and source.function_space.component():
                raise ModelError(f"The {kind} is a view into a mixed function: pass the whole.")
    everything = [*states, *controls, *others]
    if len({id(source) for source in everything}) < len(everything):
        raise ModelError("One object is given twice among the states and controls.")


def scalar_form(form: Any, what: str) -> ufl.Form:
    if isinstance(form, ufl.core.expr.Expr):
        raise ModelError(f"{what} is an expression, not a scalar form. Multiply it by a measure.")
    _require_supported(form, what)
    if not isinstance(form, ufl.Form) or form.empty():
        raise ModelError(f"{what} must be a scalar UFL form, not {form!r:.80}.")
    if _arguments(form):
        raise ModelError(f"{what} must be a scalar form, but holds a test or trial function.")
    return form


def residual_forms(equation: Any, states: Sequence[fem.Function]) -> list[ufl.Form]:
    """One form for each state, with a test function from that state's space."""
    forms = [_residual(form) for form in listed(equation)]
    if (
        len(forms) == 1
        and len(states) > 1
        and all(v.part() is not None for v in _arguments(forms[0]))
    ):
        forms = [form for form in ufl.extract_blocks(forms[0]) if form is not None]
    if len(forms) != len(states):
        raise ModelError(f"{len(states)} states need as many equations, not {len(forms)}.")
    for index, (form, state) in enumerate(zip(forms, states, strict=True)):
        tests = _arguments(form)
        if len(tests) > 1 or tests[0].ufl_function_space() != state.function_space:
            raise ModelError(
                f"The equation's test function must come from the space of the state "
                f"{state.name!r}: use ufl.TestFunction(state.function_space)."
            )
        forms[index] = ufl.replace(form, {tests[0]: ufl.TestFunction(state.function_space)})
        try:
            # The compiler would notice too, but on rank 0 alone.
            check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
        except ArityMismatch as error:
            raise ModelError(f"The equation is not linear in its test function: {error}") from None
    return forms


def require_finite(comm: MPI.Comm, sources: Iterable[Source], what: str) -> None:
    for source in sources:
        if not isinstance(source, fem.Function | fem.Constant):
            raise ModelError(f"{what} holds {source}, which is no DOLFINx Function or Constant.")
        require_double(source, what)
        values = source.value if isinstance(source, fem.Constant) else source.x.array
        message = f"{what} reads {describe(source)}, which holds NaN or infinity."
        refuse_if(comm, not np.isfinite(values).all(), message)


def warn_of_switch(equations: Sequence[ufl.Form], control: Field) -> None:
    """No refusal, since bounds may hold that entry, or only the state may be wanted."""
    if control.comm.rank == 0 and (entries := only_in_conditions(equations, control.function)):
        which = f" with its entry {list(entries[0])}" if entries[0] else ""
        warnings.warn(
            f"A control, {describe(control.source)}, enters the equation{which} only through a "
            "condition. Its derivative is zero, so no method can find its best value. Smooth the "
            "step, as in (1 + tanh(z / width)) / 2.",
            stacklevel=2,
        )


def _require_supported(form: Any, what: str) -> None:
    if isinstance(form, ufl.FormSum | ufl.Cofunction):
        raise ModelError(f"{what} holds a Cofunction, which is not supported. Write its integral.")
    for integral in form.integrals() if isinstance(form, ufl.Form) else ():
        if integral.integral_type() not in MEASURES:
            raise ModelError(
                f"{what} holds a {integral.integral_type()} integral, which is not supported."
            )
        for node in unique_pre_traversal(integral.integrand()):
            for kind, name in UNSUPPORTED.items():
                if isinstance(node, kind):
                    raise ModelError(f"{what} holds {name}, which is not supported.")


def _residual(form: Any) -> ufl.Form:
    if isinstance(form, ufl.equation.Equation):
        if not isinstance(form.rhs, int | float) or form.rhs:
            raise ModelError("Write the equation as one residual form F, in place of a == L.")
        form = form.lhs
    _require_supported(form, "The equation")
    if isinstance(form, ufl.Form):
        # UFL turns a term such as the gradient of a piecewise constant into a plain zero.
        zero = ufl.classes.Zero
        form = ufl.Form(
            [each for each in form.integrals() if not isinstance(each.integrand(), zero)]
        )
    if not isinstance(form, ufl.Form) or form.empty():
        raise ModelError(f"The equation must be a UFL form, not {form!r:.80}.")
    if any(argument.number() > 0 for argument in _arguments(form)):
        raise ModelError("The equation holds a trial function. Write the state in its place.")
    if not all(ufl.algorithms.extract_arguments(term) for term in _terms(form)):
        raise ModelError("The equation has a term with no test function.")
    return form


def _terms(form: ufl.Form) -> list[ufl.core.expr.Expr]:
    return [integral.integrand() for integral in form.integrals()]


def _arguments(form: ufl.Form) -> list[ufl.Argument]:
    """Unlike `form.arguments()`, this also works on forms that are inconsistent."""
    return list(ufl.algorithms.extract_type(form, ufl.classes.Argument))


@contextmanager
def within_recursion_limit() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ModelError(
            "A form is nested too deeply for UFL, as a sum of hundreds of terms is. Write that as "
            "ufl.dot of two ufl.as_vector, or raise sys.setrecursionlimit."
        ) from None
