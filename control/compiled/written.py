"""The model as it was written, assembled by DOLFINx with none of this package's shortcuts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from ..forms.assembly import owned_vector
from ..forms.calculus import inputs, plain_pieces
from ..solvers.space import Mask, Vector
from .dirichlet import Condition
from .kernels import Compiler
from .observation import Observation

type Term = tuple[ufl.Form, range]
"""A scalar form, and the steps over which it is summed."""


@dataclass(frozen=True)
class StepValues:
    scalars: Vector
    """This rank's share of the objective, and of each constraint's integral."""
    residual: Vector
    """y - g on the rows that are `fixed`."""
    fixed: Mask


class WrittenModel:
    """What the audit compares a solution with. With layers, these are the rewritten forms."""

    def __init__(
        self,
        compiler: Compiler,
        objective: Sequence[Term],
        observations: Sequence[Observation],
        equations: Sequence[ufl.Form],
        conditions: Sequence[Condition],
        integrals: Sequence[Term],
    ) -> None:
        def compiled(form: ufl.Form) -> list[fem.Form]:
            return [compiler.compile(piece, "A form as written") for piece in plain_pieces(form)]

        self._layout, self._observations, self._conditions = (
            compiler.layout,
            observations,
            conditions,
        )
        self._scalars = [
            [(piece, steps) for form, steps in terms for piece in compiled(form)]
            for terms in (objective, *([term] for term in integrals))
        ]
        self._equations = [compiled(form) for form in equations]
        forms = [*equations, *(form for form, _ in (*objective, *integrals))]
        read = [source for form in forms for source in inputs(form)]
        read += [each.state.function for each in observations]
        self.functions = [source for source in read if isinstance(source, fem.Function)]

    def assemble(self, step: int) -> StepValues:
        """One step's values, from what the user's objects now hold."""
        layout = self._layout
        scalars = np.zeros(len(self._scalars))
        for index, terms in enumerate(self._scalars):
            scalars[index] = sum(fem.assemble_scalar(form) for form, on in terms if step in on)
        scalars[0] += sum(each.local_misfit(step) for each in self._observations)
        residual, fixed = np.zeros(layout.step_size), np.zeros(layout.step_size, dtype=bool)
        for state, pieces in zip(layout.states, self._equations, strict=True):
            for piece in pieces:
                residual[state.slots[0]] += owned_vector(piece)
        for condition in self._conditions:
            for state in condition.states(layout):
                rows, defect = condition.rows(state), state.field.read() - condition.values(state)
                residual[state.slots[0]][rows] = defect[rows]
                fixed[state.slots[0]] |= rows
        return StepValues(scalars, residual, fixed)
