"""Dirichlet conditions, as the equations  y - g = 0  in place of the rows that they fix.

So a start need not satisfy them, as in DOLFINx's Newton solvers, and g may be a control.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from ..errors import ModelError, refuse_if
from ..linear.matrices import Block, Matrix, Resources
from ..solvers.space import Vector, first_index
from ..unknowns.layout import Layout, Variable


class Dirichlet:
    """Where conditions overlap, the later one holds, as in DOLFINx."""

    def __init__(self, layout: Layout, bcs: Sequence[fem.DirichletBC]) -> None:
        self._layout = layout
        self._conditions = [(bc, self._state_of(bc), self._control_of(bc)) for bc in bcs]
        self._ruling = np.full(layout.step_size, -1)
        for index, (bc, state, _) in enumerate(self._conditions):
            dofs, owned = bc.dof_indices()
            self._ruling[state.slots[0]][dofs[:owned]] = index
        self.pin(np.empty(0, dtype=int))

    def pin(self, rows: NDArray[np.intp]) -> None:
        """Hold these rows of each step at zero too, in place of those pinned before."""
        layout = self._layout
        self.step_rows = np.union1d(np.flatnonzero(self._ruling >= 0), rows).astype(np.int32)
        """The fixed rows of one step."""
        starts = layout.step_size * np.array(layout.timeline.steps)
        self.rows = np.add.outer(starts, self.step_rows).ravel()
        self.exists = bool(layout.comm.allreduce(len(self.step_rows)))

    @property
    def controls(self) -> list[Variable]:
        return [control for _, _, control in self._conditions if control is not None]

    def data(self) -> Vector:
        """g on `rows`, where it is data, and zero where it is a control."""
        values = []
        for step in self._layout.timeline.steps:
            self._layout.timeline.activate(step)
            row = np.zeros(self._layout.step_size)
            for index, (bc, state, control) in enumerate(self._conditions):
                if control is None:
                    ruled = self._ruling[state.slots[0]] == index
                    row[state.slots[0]][ruled] = _imposed(bc, state)[ruled]
            values.append(row[self.step_rows])
        data = np.concatenate(values)
        refuse_if(
            self._layout.comm, not np.isfinite(data).all(), "A Dirichlet value is not finite."
        )
        return data

    def control_blocks(self, resources: Resources) -> Iterator[tuple[Variable, Block]]:
        """The matrices that copy each control into the rows that it rules."""
        for index, (bc, state, control) in enumerate(self._conditions):
            if control is None:
                continue
            ruled = self._ruling[state.slots[0]] == index
            columns = _origins(bc, state, control)[ruled]
            pointers = np.concatenate([[0], np.cumsum(ruled)]).astype(PETSc.IntType)
            mat = PETSc.Mat().createAIJ(
                ((state.field.size, None), (control.field.size, None)),
                csr=(pointers, columns, np.ones(len(columns))),
                comm=self._layout.comm,
            )
            matrix = Matrix(mat, resources)
            for step in self._layout.timeline.steps:
                yield control, Block(state.slots[step], control.slots[step], matrix)

    def _state_of(self, bc: fem.DirichletBC) -> Variable:
        if not isinstance(bc, fem.DirichletBC):
            raise ModelError(f"bcs must hold the results of fem.dirichletbc, not {bc!r}.")
        for state in self._layout.states:
            if state.field.space._cpp_object.contains(bc.function_space):
                return state
        raise ModelError("A Dirichlet condition belongs to a space that is not the state's.")

    def _control_of(self, bc: fem.DirichletBC) -> Variable | None:
        for variable in self._layout.states + self._layout.previous:
            if bc.g is variable.field.source._cpp_object:
                raise ModelError("The value of a Dirichlet condition cannot be a state.")
        controls = self._layout.controls
        return next((each for each in controls if bc.g is each.field.source._cpp_object), None)


def _imposed(bc: fem.DirichletBC, state: Variable) -> Vector:
    values = np.zeros_like(state.function.x.array)
    bc.set(values)
    return values[: state.field.size]


def _origins(bc: fem.DirichletBC, state: Variable, control: Variable) -> NDArray[np.int32]:
    """For each row, the global index of the control's value there: impose the indices."""
    field = control.field
    values, first = field.read(), first_index(field.comm, field.size)
    field.publish(first + np.arange(field.size, dtype=float))
    origins = _imposed(bc, state)
    field.publish(values)
    return origins.astype(PETSc.IntType)
