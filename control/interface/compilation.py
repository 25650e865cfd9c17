"""Compiles the statement that the last layer leaves."""

from typing import Any

import ufl
from dolfinx import fem

from ..compiled.problem import CompiledProblem
from ..compiled.statement import Statement
from ..compiled.transient import CompiledTransientProblem
from ..compiled.written import Term
from ..errors import ModelError
from ..unknowns.field import Field
from ..unknowns.layout import Layout
from ..unknowns.roles import is_among
from ..unknowns.timeline import Timeline, TimeSteps


def compile_stationary(statement: Statement) -> CompiledProblem:
    states, controls = _fields(statement)
    layout = Layout(Timeline(statement.roles()), states, controls)
    return CompiledProblem(
        layout,
        objective=[(form, range(1)) for form in statement.costs],
        constraints=[(each, (each.form, range(1))) for each in statement.constraints],
        **_shared(statement, layout),
    )


def compile_transient(statement: Statement, memory_budget: float) -> CompiledTransientProblem:
    mesh, initial = statement.mesh, statement.initial_state
    timeline = TimeSteps(
        statement.roles(),
        statement.times,
        statement.time,
        fem.Constant(mesh, 1.0) if statement.dt is None else statement.dt,
        [(Field(source, mesh), value) for source, value in statement.data.items()],
    )
    states, controls = _fields(statement)
    constant = [*statement.static, *initial]
    static = [field for field in controls if is_among(field.source, constant)]
    layout = Layout(timeline, states, controls, static)
    for state, before, value in zip(layout.states, statement.previous, initial, strict=True):
        control = next((each for each in layout.controls if each.field.source is value), None)
        if control is not None and control.field.space != state.field.space:
            raise ModelError("A control for the initial state must be in the state's space.")
        layout.add_previous(Field(before, mesh), state, control)

    def term(form: ufl.Form, terminal: bool) -> Term:
        if terminal:
            return form, timeline.steps[-1:]
        return timeline.step_size * form, timeline.steps

    costs = (statement.objective, False), (statement.terminal_cost, True)
    return CompiledTransientProblem(
        layout,
        timeline,
        initial,
        objective=[term(form, terminal) for form, terminal in costs if form is not None],
        constraints=[(each, term(each.form, each.terminal)) for each in statement.constraints],
        memory_budget=memory_budget,
        **_shared(statement, layout),
    )


def _fields(statement: Statement) -> tuple[list[Field], list[Field]]:
    return (
        [Field(source, statement.mesh) for source in statement.states],
        [Field(source, statement.mesh) for source in statement.controls],
    )


def _shared(statement: Statement, layout: Layout) -> dict[str, Any]:
    bounded = (
        (layout.controls, statement.bounds, "bounds"),
        (layout.states, statement.state_bounds, "state_bounds"),
    )
    return {
        "sensors": statement.sensors,
        "equations": statement.equations,
        "bcs": statement.bcs,
        "bounds": [
            pair.on(variable, keyword, layout.roles)
            for variables, given, keyword in bounded
            for variable, pair in zip(variables, given, strict=True)
            if pair is not None
        ],
        "entity_maps": statement.entity_maps,
    }
