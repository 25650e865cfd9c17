"""Dirichlet conditions, as the equations  y - g = 0  in place of the rows that they fix.

So a start need not satisfy them, as in DOLFINx's Newton solvers, and g may be a control.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..errors import ModelError, refuse_if
from ..linear.matrices import Block, Matrix, Resources
from ..solvers.space import Mask, Vector, first_index
from ..unknowns.layout import Layout, Variable
from ..unknowns.roles import Role, is_among


class Condition:
    """One of DOLFINx's conditions. Its value g is `data` plus `blocks` times the controls."""

    def __init__(self, bc: fem.DirichletBC) -> None:
        if not isinstance(bc, fem.DirichletBC):
            raise ModelError(f"bcs must hold the results of fem.dirichletbc, not {bc!r:.80}.")
        self.bc = bc
        if self.source.dtype != np.float64:
            raise ModelError(
                f"A Dirichlet value holds {self.source.dtype}; it must be real float64. "
                "Build it from Python floats or np.float64."
            )

    @property
    def source(self) -> Vector:
        """All that its Function or Constant holds, also off the boundary."""
        return np.ravel(self.bc.g.x.array if hasattr(self.bc.g, "x") else self.bc.g.value)

    def states(self, layout: Layout) -> list[Variable]:
        """All those in its space, as in DOLFINx."""
        space = self.bc.function_space
        states = [each for each in layout.states if each.field.space._cpp_object.contains(space)]
        if not states:
            raise ModelError(
                "A Dirichlet condition belongs to a space that is not the state's. Make it in "
                "state.function_space, or in a part of that from sub()."
            )
        return states

    def controls(self, layout: Layout) -> list[Variable]:
        layout.roles.refuse(
            self.bc,
            [Role.STATE, Role.PREVIOUS],
            "A Dirichlet value",
            "It may be data or a control. Pass a copy() to keep the present values, or couple "
            "the functions in the equation, by Nitsche's method or a multiplier.",
        )
        read = [owner.source for owner in layout.roles.read_by(self.bc, [Role.CONTROL])]
        return [each for each in layout.controls if is_among(each.field.source, read)]

    def rows(self, state: Variable) -> Mask:
        """The owned entries that any rank lists, in whatever order."""
        dofs, size = self.bc.dof_indices()[0], len(state.function.x.array)
        refuse_if(
            state.field.comm,
            ((dofs < 0) | (dofs >= size)).any(),
            "A Dirichlet condition lists dofs that its space does not have. Locate them in the "
            "space that the condition is given.",
        )
        return self._counts(state)[: state.field.size] > 0

    def values(self, state: Variable) -> Vector:
        """g on the owned entries, from what the user's objects now hold."""
        field, listed = state.field, self.bc.dof_indices()[0]
        vector = la.vector(field.space.dofmap.index_map, field.space.dofmap.index_map_bs)
        self.bc.set(vector.array)
        values = vector.array[: field.size].copy()
        if field.comm.size > 1:
            vector.scatter_reverse(la.InsertMode.add)
            counts = self._counts(state)[: field.size]
            by_others = counts > 0
            by_others[listed[listed < field.size]] = False
            values[by_others] = vector.array[: field.size][by_others] / counts[by_others]
        return values

    def data(self, layout: Layout, state: Variable) -> Vector:
        """The part of g that no control gives, in the active step."""
        return np.zeros(state.field.size) if self.controls(layout) else self.values(state)

    def blocks(
        self, layout: Layout, state: Variable, imposed: Mask, resources: Resources
    ) -> Iterator[tuple[Variable, Block]]:
        """For each control, step by step: the matrix that copies it into the rows `imposed`."""
        for control in self.controls(layout):
            # To learn which of the control's values goes to which row, impose their indices.
            field = control.field
            held, first = field.read(), first_index(field.comm, field.size)
            field.publish(first + np.arange(field.size, dtype=float))
            columns = self.values(state)[imposed].astype(PETSc.IntType)
            field.publish(held)
            pointers = np.concatenate([[0], np.cumsum(imposed)]).astype(PETSc.IntType)
            mat = PETSc.Mat().createAIJ(
                ((state.field.size, None), (field.size, None)),
                csr=(pointers, columns, np.ones(len(columns))),
                comm=layout.comm,
            )
            matrix = Matrix(mat, resources)
            for step in layout.timeline.steps:
                yield control, Block(state.slots[step], control.slots[step], matrix)

    def _counts(self, state: Variable) -> Vector:
        """For each owned entry, how many ranks list it."""
        dofmap = state.field.space.dofmap
        counts = la.vector(dofmap.index_map, dofmap.index_map_bs)
        counts.array[self.bc.dof_indices()[0]] = 1.0
        counts.scatter_reverse(la.InsertMode.add)
        return counts.array.copy()


class Dirichlet:
    """Where conditions overlap, the later one holds, as in DOLFINx."""

    def __init__(self, layout: Layout, bcs: Sequence[fem.DirichletBC | Condition]) -> None:
        self._layout = layout
        self.conditions = [bc if isinstance(bc, Condition) else Condition(bc) for bc in bcs]
        self.controls = [control for each in self.conditions for control in each.controls(layout)]
        pairs = [(each, state) for each in self.conditions for state in each.states(layout)]
        last = np.full(layout.step_size, -1)
        for index, (condition, state) in enumerate(pairs):
            last[state.slots[0]][condition.rows(state)] = index
        self._parts = [
            (condition, state, last[state.slots[0]] == index)
            for index, (condition, state) in enumerate(pairs)
        ]
        self.step_rows = np.flatnonzero(last >= 0).astype(np.int32)
        """The fixed rows of one step."""
        starts = layout.step_size * np.array(layout.timeline.steps)
        self.rows = np.add.outer(starts, self.step_rows).ravel().astype(np.intp)
        self.exists = bool(layout.comm.allreduce(len(self.step_rows)))

    def data(self) -> Vector:
        """The part of g on `rows` that no control gives."""
        layout, values = self._layout, []
        for step in layout.timeline.steps:
            layout.timeline.activate(step)
            row = np.zeros(layout.step_size)
            for condition, state, imposed in self._parts:
                row[state.slots[0]][imposed] = condition.data(layout, state)[imposed]
            values.append(row[self.step_rows])
        data = np.concatenate(values)
        refuse_if(layout.comm, not np.isfinite(data).all(), "A Dirichlet value is not finite.")
        return data

    def control_blocks(self, resources: Resources) -> Iterator[tuple[Variable, Block]]:
        """The matrices that take the controls to g. They come in runs of one for each step."""
        for condition, state, imposed in self._parts:
            yield from condition.blocks(self._layout, state, imposed, resources)
