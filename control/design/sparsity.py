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
from dolfinx import fem, la

from ..compiled.bounds import Bounds
from ..compiled.kernels import Compiler
from ..compiled.statement import Iterate, Layer, Limits, Statement
from ..errors import refuse_if
from ..forms.calculus import compilable_pieces, derivative, inputs
from ..solvers.box import Box
from ..solvers.protocol import Breakdown
from ..solvers.space import ROUND_OFF, Mask, Vector
from ..unknowns.field import Field, Source
from ..unknowns.layout import Layout, Variable
from ..unknowns.roles import Roles
from .absolute import split_form
from .dirichlet import ExpressionCondition, state_of, zero_like


class SparsityLayer(Layer):
    @staticmethod
    def applies_to(statement: Statement) -> bool:
        return any(not split_form(form, statement).sparse.empty() for form in _lowered(statement))

    def __init__(self, statement: Statement) -> None:
        splits = {id(form): split_form(form, statement) for form in _lowered(statement)}
        sparse = [split.sparse for split in splits.values() if not split.sparse.empty()]
        read = [source for form in sparse for source in inputs(form)]
        self._parts = [
            _Parts(control, statement, sparse)
            for control in statement.controls
            if any(control is each for each in read)
        ]
        differences = {each.control: each.positive - each.negative for each in self._parts}
        sums = {each.control: each.positive + each.negative for each in self._parts}

        def rewritten(form: ufl.Form) -> ufl.Form:
            split = splits.get(id(form))
            if split is None or split.sparse.empty():
                return ufl.replace(form, differences)
            return ufl.replace(split.rest, differences) + ufl.replace(split.sparse, sums)

        bcs = [_with_parts(bc, statement, differences) for bc in statement.bcs]
        limits = dict(zip(map(id, statement.controls), statement.bounds, strict=True))
        statement = replace(statement.with_forms(rewritten), bcs=bcs)
        for each in self._parts:
            statement = _without_initial_control(statement, each.control, differences[each.control])
            pair = (limits[id(each.control)] or Limits((None, None))).pair
            statement = statement.with_control_replaced(
                each.control,
                (each.positive, _PartLimits(pair, each, 1)),
                (each.negative, _PartLimits(pair, each, -1)),
            )
        self.statement = statement

    def enter(self, iterate: Iterate) -> None:
        for each in self._parts:
            each.weigh(iterate.compiled.layout)
            values = iterate[each.control]
            iterate[each.negative] = negative = np.maximum(-values, 0.0) * each.is_split
            iterate[each.positive] = values + negative

    def settle(self, model: Any, x: Vector, bound_multiplier: Vector, tol: float) -> Vector:
        """Interior methods end near their bounds. Make zero what both multipliers hold there."""
        layout, small = model.compiled.layout, math.sqrt(tol)
        held, negligible = np.zeros((2, len(x)), dtype=bool)
        for each in self._parts:
            entries = np.array([_entries(layout, part) for part in (each.positive, each.negative)])
            entries += model.states.local_size
            parts, pull = x[entries], -bound_multiplier[entries]
            is_held = (pull > small * abs(pull).sum(axis=0)) & (model.box.lower[entries] == 0)
            held[entries] = (is_held | (parts == 0)).all(axis=0)
            size = model.variables.max(abs(parts[0] - parts[1]))
            negligible[entries] = parts.sum(axis=0) <= small * size
        if model.variables.any(held & ~negligible & (x != 0)):
            # Nothing says what is small if the whole control vanishes. So try it.
            with suppress(Breakdown):
                trial = model.solved(np.where(held, 0.0, x), tol)
                if _is_no_worse(model, trial, x, tol):
                    return trial
        return np.where(held & negligible, 0.0, x)

    def leave(self, iterate: Iterate) -> None:
        for each in self._parts:
            iterate[each.control] = iterate[each.positive] - iterate[each.negative]


class _Parts:
    """A control, and its positive and negative part."""

    def __init__(self, control: Source, statement: Statement, sparse: list[ufl.Form]) -> None:
        self.control, self.field = control, Field(control, statement.mesh)
        self.positive, self.negative = (zero_like(control) for _ in range(2))
        self.is_split: Mask = np.zeros(self.field.size, dtype=bool)
        """Where abs ever counts. Elsewhere the first part is the control, and the second zero."""
        self.is_rewarded: Mask = self.is_split
        self._entity_maps, function = statement.entity_maps, self.field.function
        self._slopes = [
            derivative(ufl.replace(form, {control: function}), function) for form in sparse
        ]
        self._compiled: list[list[fem.Form]] = []

    def weigh(self, layout: Layout) -> None:
        """Find the nodes at which the absolute value counts, with the present data."""
        compiler, comm = Compiler(layout, self._entity_maps), layout.comm
        self._compiled = self._compiled or [
            [compiler.compile(piece, "The term with abs") for piece in compilable_pieces(form)]
            for form in self._slopes
        ]
        self.is_split, self.is_rewarded = np.zeros((2, self.field.size), dtype=bool)
        for form, pieces in zip(self._slopes, self._compiled, strict=True):
            labels = layout.timeline.classes(inputs(form)) if pieces else []
            for step in {label: step for step, label in enumerate(labels)}.values():
                layout.timeline.activate(step)
                weights = sum(self._assembled(piece) for piece in pieces)
                floor = ROUND_OFF * max(comm.allgather(np.abs(weights).max(initial=0.0)))
                self.is_split |= np.abs(weights) > floor
                self.is_rewarded |= weights < -floor

    def _assembled(self, form: fem.Form) -> Vector:
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.field.size].copy()


@dataclass(frozen=True)
class _PartLimits(Limits):
    parts: _Parts
    sign: int

    def on(self, variable: Variable, keyword: str, roles: Roles) -> Bounds:
        return _PartBounds(variable, self, keyword, roles)


class _PartBounds(Bounds):
    """Those of one part, from the user's bounds on the control."""

    def __init__(self, variable: Variable, limits: _PartLimits, keyword: str, roles: Roles) -> None:
        super().__init__(variable, (None, None), keyword, roles)
        self._parts, self._sign = limits.parts, limits.sign
        self._whole = Bounds(
            Variable(self._parts.field, variable.slots), limits.pair, keyword, roles
        )
        self.name = self._whole.name

    def tables(self, layout: Layout) -> list[Vector]:
        self._box = box = Box(np.full(layout.size, -np.inf), np.full(layout.size, np.inf))
        self._whole.apply(layout, box)
        slots, parts = self.variable.slots.values(), self._parts
        lower, upper = (np.array([side[slot] for slot in slots]) for side in (box.lower, box.upper))
        refuse_if(
            layout.comm,
            (parts.is_rewarded & (lower < 0) & (upper > 0)).any(),
            "abs of a control has a negative factor somewhere. Bound the control to one sign "
            "there; or, if a Constant has changed its sign, make the problem anew.",
        )
        if self._sign > 0:
            return [np.where(parts.is_split, np.maximum(side, 0), side) for side in (lower, upper)]
        return [np.where(parts.is_split, np.maximum(-side, 0), 0.0) for side in (upper, lower)]

    def have_changed(self, layout: Layout, step: int) -> bool:
        return self._whole.have_changed(layout, step)

    def warn_of_overshoot(self, box: Box) -> None:
        if self._sign > 0:
            self._whole.warn_of_overshoot(self._box)


def _entries(layout: Layout, control: Source) -> np.ndarray:
    """Its places among all controls' entries."""
    index = [each.field.source is control for each in layout.controls].index(True)
    return np.r_[layout.control_parts[index]]


def _is_no_worse(model: Any, trial: Vector, x: Vector, tol: float) -> bool:
    before, after = model.evaluate(x), model.evaluate(trial)
    sides = after.residual[model.states.local_size :]
    excess = np.concatenate(
        [model.box.project(trial) - trial, model.side_box.project(sides) - sides]
    )
    is_feasible = not model.variables.any(excess != 0)
    return is_feasible and after.objective <= before.objective + tol * abs(before.objective)


def _lowered(statement: Statement) -> list[ufl.Form]:
    """The forms in which a smaller value is never worse."""
    return [*statement.costs, *(each.form for each in statement.constraints if each.lower is None)]


def _with_parts(bc: Any, statement: Statement, differences: dict[Source, Any]) -> Any:
    """The same condition, with a - b where its value reads a sparse control."""
    roles, is_expression = statement.roles(), isinstance(bc, ExpressionCondition)
    owners = roles.read_by(bc.expression if is_expression else bc)
    if not any(owner.source in differences for owner in owners):
        return bc
    if not is_expression:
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
    if not any(control is each for each in statement.initial_state):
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
