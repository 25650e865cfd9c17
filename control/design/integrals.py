"""Each `Integral` becomes a state of one number, whose equation is its definition."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.algorithms.map_integrands import map_integrands

from ..compiled import checks
from ..compiled.statement import Iterate, Layer, Start, Statement
from ..forms.integral import Integral, PerVolume, integrals_in
from ..unknowns.field import Field


class IntegralLayer(Layer):
    @staticmethod
    def applies_to(statement: Statement) -> bool:
        return any(integrals_in(form) for form in statement.forms)

    def __init__(self, statement: Statement) -> None:
        mesh, per_volume = statement.mesh, PerVolume(statement.mesh)
        space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), ()))
        test = ufl.TestFunction(space)
        numbers = {
            integral: fem.Function(space, name="Integral") for integral in _all(statement.forms)
        }
        for integral, number in numbers.items():
            form = checks.scalar_form(integral.form, "An Integral")
            tested = map_integrands(lambda integrand: integrand * test, form)
            statement = statement.with_state(number, per_volume.spread(number * test) - tested)
        self.statement = statement.with_forms(lambda form: ufl.replace(form, numbers))
        self._fields = {integral: Field(number, mesh) for integral, number in numbers.items()}
        spreads = {each for form in statement.forms for each in extract_type(form, PerVolume)}
        self._per_volumes = sorted(spreads, key=PerVolume.count)

    def enter(self, iterate: Iterate) -> None:
        for per_volume in self._per_volumes:
            per_volume.refresh()

    def prepare(self, start: Start) -> None:
        """A quotient or a root of integrals has no derivative at the usual start, zero."""
        start.solve_state()

    def leave(self, iterate: Iterate) -> None:
        for integral, field in self._fields.items():
            integral.value = float(np.squeeze(field.replicated(field.read())))


def _all(forms: list[ufl.Form]) -> list[Integral]:
    """Those inside other integrals too."""
    found = {integral for form in forms for integral in integrals_in(form)}
    inner = _all([integral.form for integral in found]) if found else []
    return sorted(found.union(inner), key=Integral.count)
