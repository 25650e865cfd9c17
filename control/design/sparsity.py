"""A control under `abs` becomes a - b with a, b >= 0, and a + b stands for its absolute value.

That is exact: wherever both are positive, lowering both lowers the cost and changes nothing else.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..compiled.bounds import Bounds
from ..compiled.kernels import Compiler
from ..compiled.layer import Layer
from ..compiled.statement import BoundPair, Statement
from ..compiled.unknowns import Unknowns
from ..errors import refuse_if
from ..forms.assembly import owned_vector
from ..forms.calculus import compilable_pieces, derivative, inputs
from ..solvers.protocol import Breakdown
from ..solvers.space import ROUND_OFF, Mask, Vector
from ..unknowns.field import Field, Source
from ..unknowns.layout import Layout, Variable
from ..unknowns.roles import Roles, index_of, is_among
from .absolute import split_form
from .dirichlet import ExpressionCondition, state_of, value_of, zero_like


class SparsityLayer(Layer):
    @staticmethod
    def applies_to(statement: Statement) -> bool:
        return any(
            not split_form(form, statement).sparse.empty() for form in _minimised_forms(statement)
        )

    def __init__(self, statement: Statement) -> None:
        splits = {id(form): split_form(form, statement) for form in _minimised_forms(statement)}
        sparse = [split.sparse for split in splits.values() if not split.sparse.empty()]
        read = [source for form in sparse for source in inputs(form)]
        self._parts = [
            _Parts(control, statement, sparse)
            for control in statement.controls
            if is_among(control, read)
        ]
        differences = {each.control: each.positive - each.negative for each in self._parts}
        sums = {each.control: each.positive + each.negative for each in self._parts}

        def rewritten(form: ufl.Form) -> ufl.Form:
            split = splits.get(id(form))
            if split is None or split.sparse.empty():
                return ufl.replace(form, differences)
            return ufl.replace(split.rest, differences) + ufl.replace(split.sparse, sums)

        bcs = [_with_parts(bc, statement, differences) for bc in statement.bcs]
        given = dict(zip(map(id, statement.controls), statement.bounds, strict=True))
        statement = replace(statement.with_forms(rewritten), bcs=bcs)
        for each in self._parts:
            statement = _without_initial_control(statement, each.control, differences[each.control])
            pair = (given[id(each.control)] or BoundPair((None, None))).pair
            statement = statement.with_control_replaced(
                each.control,
                (each.positive, _PartBoundPair(pair, each, 1)),
                (each.negative, _PartBoundPair(pair, each, -1)),
            )
        self.statement = statement

    def load(self, unknowns: Unknowns) -> None:
        for each in self._parts:
            each.locate(unknowns.compiled.layout)
            values = unknowns[each.control]
            unknowns[each.negative] = negative = np.maximum(-values, 0.0) * each.is_split
            unknowns[each.positive] = values + negative

    def polish(self, model: Any, x: Vector, bound_multiplier: Vector, tol: float) -> Vector:
        """Interior methods end near their bounds. Set to zero where both parts' are active."""
        controls, small = self.statement.controls, math.sqrt(tol)
        active, negligible = np.zeros((2, len(x)), dtype=bool)
        for each in self._parts:
            first = index_of(each.positive, controls)
            entries = np.array([np.r_[part] for part in model.controls.parts[first : first + 2]])
            entries += model.states.local_size
            parts, force = x[entries], -bound_multiplier[entries]
            is_active = (force > small * abs(force).sum(axis=0)) & (model.box.lower[entries] == 0)
            active[entries] = (is_active | (parts == 0)).all(axis=0)
            size = model.variables.max(abs(parts[0] - parts[1]))
            negligible[entries] = parts.sum(axis=0) <= small * size
        if model.variables.any(active & ~negligible & (x != 0)):
            # If the whole control vanishes, it gives no scale for `small`. So try zero.
            with suppress(Breakdown):
                trial = model.solved(np.where(active, 0.0, x), tol)
                if _is_no_worse(model, trial, x, tol):
                    return trial
        return np.where(active & negligible, 0.0, x)

    def publish(self, unknowns: Unknowns) -> None:
        for each in self._parts:
            unknowns[each.control] = unknowns[each.positive] - unknowns[each.negative]


class _Parts:
    """A control, and its positive and negative part."""

    def __init__(self, control: Source, statement: Statement, sparse: list[ufl.Form]) -> None:
        self.control, self.field = control, Field(control, statement.mesh)
        self.positive, self.negative = (zero_like(control) for _ in range(2))
        self.is_split: Mask = np.zeros(self.field.size, dtype=bool)
        """Where abs ever counts. Elsewhere the first part is the control, and the second zero."""
        self.has_negative_factor: Mask = self.is_split
        """Where its factor is ever negative."""
        self._entity_maps, function = statement.entity_maps, self.field.function
        self._slopes = [
            derivative(ufl.replace(form, {control: function}), function) for form in sparse
        ]
        self._compiled: list[list[fem.Form]] = []

    def locate(self, layout: Layout) -> None:
        """Find the nodes at which the absolute value counts, with the present data."""
        compiler, comm = Compiler(layout, self._entity_maps), layout.comm
        self._compiled = self._compiled or [
            [compiler.compile(piece, "The term with abs") for piece in compilable_pieces(form)]
            for form in self._slopes
        ]
        self.is_split, self.has_negative_factor = np.zeros((2, self.field.size), dtype=bool)
        for form, pieces in zip(self._slopes, self._compiled, strict=True):
            labels = layout.timeline.classes(inputs(form)) if pieces else []
            for step in {label: step for step, label in enumerate(labels)}.values():
                layout.timeline.activate(step)
                weights = np.sum([owned_vector(piece) for piece in pieces], axis=0)
                floor = ROUND_OFF * max(comm.allgather(np.abs(weights).max(initial=0.0)))
                self.is_split |= np.abs(weights) > floor
                self.has_negative_factor |= weights < -floor


@dataclass(frozen=True)
class _PartBoundPair(BoundPair):
    parts: _Parts
    sign: int

    def on(self, variable: Variable, keyword: str, roles: Roles) -> Bounds:
        return _PartBounds(variable, self, keyword, roles)


class _PartBounds(Bounds):
    """The bounds of one part, from the user's bounds on the control."""

    def __init__(
        self, variable: Variable, given: _PartBoundPair, keyword: str, roles: Roles
    ) -> None:
        super().__init__(variable, given.pair, keyword, roles)
        self._parts, self._sign, self.source = given.parts, given.sign, given.parts.control

    def warn_of_overshoot(self) -> None:
        if self._sign > 0:
            super().warn_of_overshoot()

    def _for_variable(self, lower: Vector, upper: Vector) -> list[Vector]:
        parts = self._parts
        refuse_if(
            parts.field.comm,
            (parts.has_negative_factor & (lower < 0) & (upper > 0)).any(),
            "abs of a control has a negative factor somewhere. Bound the control to one sign "
            "there; or, if a Constant has changed its sign, make the problem anew.",
        )
        if self._sign > 0:
            return [np.where(parts.is_split, np.maximum(side, 0), side) for side in (lower, upper)]
        return [np.where(parts.is_split, np.maximum(-side, 0), 0.0) for side in (upper, lower)]


def _is_no_worse(model: Any, trial: Vector, x: Vector, tol: float) -> bool:
    before, after = model.evaluate(x), model.evaluate(trial)
    sides = after.residual[model.states.local_size :]
    excess = np.concatenate(
        [model.box.project(trial) - trial, model.side_box.project(sides) - sides]
    )
    is_feasible = not model.variables.any(excess != 0)
    return is_feasible and after.objective <= before.objective + tol * abs(before.objective)


def _minimised_forms(statement: Statement) -> list[ufl.Form]:
    """The forms in which a smaller value is never worse."""
    return [*statement.costs, *(each.form for each in statement.constraints if each.lower is None)]


def _with_parts(bc: Any, statement: Statement, differences: dict[Source, Any]) -> Any:
    """The same condition, with a - b where its value reads a sparse control."""
    roles = statement.roles()
    owners = roles.read_by(value_of(bc))
    if not any(owner.source in differences for owner in owners):
        return bc
    if not isinstance(bc, ExpressionCondition):
        if (state := state_of(bc, statement.states)) is None:
            return bc  # the core refuses it
        value = owners[0].source
        if isinstance(value, fem.Function):
            value = reduce(fem.Function.sub, bc.g.function_space.component(), value)
        space = reduce(fem.FunctionSpace.sub, bc.function_space.component(), state.function_space)
        bc = ExpressionCondition(value, bc.dof_indices()[0], space)
    expression = roles.without_views(bc.expression, "A Dirichlet value")
    return bc.with_expression(ufl.replace(expression, differences))


def _without_initial_control(statement: Statement, control: Source, value: Any) -> Statement:
    """If the control is an initial state, the forms of the first step read `value` in its place."""
    if not is_among(control, statement.initial_state):
        return statement
    is_first, first_end = fem.Constant(statement.mesh, 0.0), statement.times[1]
    pairs = list(zip(statement.previous, statement.initial_state, strict=True))
    starts = {before: before + is_first * value for before, each in pairs if each is control}
    return replace(
        statement.with_forms(lambda form: ufl.replace(form, starts)),
        initial_state=[0.0 if each is control else each for _, each in pairs],
        data={**statement.data, is_first: lambda time: float(time <= first_end)},
        static=[*statement.static, control],
    )
