"""Each `Integral` becomes a state of one number, whose equation is its definition."""

from functools import partial
from operator import mul

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.map_integrands import map_integrands

from ..compiled import checks
from ..compiled.layer import Layer
from ..compiled.statement import Statement
from ..compiled.unknowns import Unknowns
from ..forms.integral import Integral, PerVolume, integrals_in
from ..unknowns.field import Field


class IntegralLayer(Layer):
    # A quotient or a root of integrals has no derivative at the usual start, zero.
    needs_solved_start = True

    @staticmethod
    def applies_to(statement: Statement) -> bool:
        return any(integrals_in(form) for form in statement.forms)

    def __init__(self, statement: Statement) -> None:
        mesh, per_volume = statement.mesh, PerVolume(statement.mesh)
        space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), ()))
        test = ufl.TestFunction(space)
        numbers = {
            integral: fem.Function(space, name="Integral")
            for integral in _all_integrals(statement.forms)
        }
        statement = statement.with_forms(_with_linear_ones_as_forms)
        for integral, number in numbers.items():
            form = checks.scalar_form(integral.form, "An Integral")
            tested = map_integrands(lambda integrand: integrand * test, form)
            statement = statement.with_state(number, per_volume.spread(number * test) - tested)
        self.statement = statement.with_forms(lambda form: ufl.replace(form, numbers))
        self._fields = {integral: Field(number, mesh) for integral, number in numbers.items()}
        spreads = {each for form in statement.forms for each in extract_type(form, PerVolume)}
        self._per_volumes = sorted(spreads, key=PerVolume.count)

    def load(self, unknowns: Unknowns) -> None:
        for per_volume in self._per_volumes:
            per_volume.refresh()

    def publish(self, unknowns: Unknowns) -> None:
        for integral, field in self._fields.items():
            integral.value = float(np.squeeze(field.replicated(field.read())))


def _with_linear_ones_as_forms(form: ufl.Form) -> ufl.Form:
    """c * Integral(f) becomes c * f, so that its regularisation, penalties and abs are found."""
    terms = []
    for term in form.integrals():
        integrand = term.integrand()
        per_volumes = extract_type(integrand, PerVolume)
        for integral in integrals_in(integrand) if per_volumes else ():
            factor = _linear_factor(integrand, integral)
            if factor is not None:
                factor = ufl.replace(factor, dict.fromkeys(per_volumes, 1.0))
                terms += map_integrands(partial(mul, factor), integral.form).integrals()
                integrand = ufl.replace(integrand, {integral: 0.0})
        terms.append(term.reconstruct(integrand))
    return ufl.Form(terms)


def _linear_factor(expression: ufl.core.expr.Expr, integral: Integral) -> ufl.core.expr.Expr | None:
    """c, if the expression is c * integral plus other terms, and c holds no Integral."""
    variable = ufl.variable(integral)
    slope = expand_derivatives(ufl.diff(ufl.replace(expression, {integral: variable}), variable))
    is_linear = not integrals_in(slope) and not extract_type(expression, ufl.classes.Condition)
    return slope if is_linear else None


def _all_integrals(forms: list[ufl.Form]) -> list[Integral]:
    """The forms' Integrals, and those nested in them."""
    found = {integral for form in forms for integral in integrals_in(form)}
    inner = _all_integrals([integral.form for integral in found]) if found else []
    return sorted(found.union(inner), key=Integral.count)
