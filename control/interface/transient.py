"""Time-dependent optimal control problems."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..compiled import checks
from ..compiled.constraint import Constraint
from ..compiled.problem import DEFAULT_MEMORY_BUDGET
from ..compiled.sensors import Sensors
from ..compiled.statement import Statement, is_source
from ..compiled.transient import CompiledTransientProblem
from ..errors import ModelError, refuse_if
from ..inference.scenarios import Scenarios
from ..unknowns.field import Source
from ..unknowns.roles import Role, is_among
from ..unknowns.trajectory import Trajectory
from ..unknowns.values import Interpolator, require_double
from .compilation import compile_transient
from .problem import BaseProblem, Controls, Cost, OptionalPriors, States, cost_form


class TransientProblem(BaseProblem):
    """Minimise the sum of dt * `objective` over the steps, plus `terminal_cost`.

    Args:
        equation: The residual of one time step, in `state` and `previous`.
        state: The state at the end of a step.
        previous: The state at its beginning: another Function in the same space.
        control: As for `Problem`. Each step has its own value, unless it is `static`.
        times: The initial time and the end of each step, increasing.
        objective: The running cost, a scalar form.
        terminal_cost: A scalar form, evaluated in the last step.
        time: A Constant in the forms, which is set to the time at the end of each step.
        dt: A Constant in the forms, which is set to the length of each step.
        initial_state: A number, Function, UFL expression or callable of x, or one of the
            controls. By default, what `previous` holds.
        static: The controls that are constant in time.
        data: Maps Functions and Constants, in the forms or the Dirichlet conditions, to their
            values in time: a UFL expression, a callable of t, or an entry for each step.
        bcs, bounds, state_bounds, constraints, sensors, entity_maps: As for `Problem`. A bound
            may vary in time as data do.
        memory_budget: The bytes per rank for the steps' matrices and factorisations.
        scenarios, prior: As for `Problem`. Scenarios may give a key of `data` a series each.

    The start and the solution live in `trajectory(state)` and `trajectory(control)`. At first
    every step has the initial state and the control's present value.
    """

    _compiled: CompiledTransientProblem

    def __init__(
        self,
        *,
        equation: ufl.Form | Sequence[ufl.Form],
        state: States,
        previous: States,
        control: Controls,
        times: Sequence[float] | np.ndarray,
        objective: Cost | None = None,
        terminal_cost: Cost | None = None,
        time: fem.Constant | None = None,
        dt: fem.Constant | None = None,
        initial_state: Any = None,
        static: Controls = (),
        data: Mapping[Source, Any] | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        bounds: Any = None,
        state_bounds: Any = None,
        constraints: Sequence[Constraint] = (),
        sensors: Sensors | Sequence[Sensors] = (),
        entity_maps: Sequence[Any] | None = None,
        memory_budget: float = DEFAULT_MEMORY_BUDGET,
        scenarios: Scenarios | None = None,
        prior: OptionalPriors = None,
    ) -> None:
        statement = self._statement_of(
            objective=objective,
            equation=equation,
            state=state,
            control=control,
            bcs=bcs,
            bounds=bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            sensors=sensors,
            entity_maps=entity_maps,
            previous=previous,
        )
        statement = replace(
            statement,
            times=() if times is None else times,
            time=time,
            dt=dt,
            terminal_cost=cost_form(terminal_cost, "The terminal cost"),
            initial_state=_initial_values(statement, state, initial_state),
            static=[statement.roles().whole(each) for each in checks.listed(static)],
            data=dict(data or {}),
        )
        _check(statement)
        if not isinstance(memory_budget, Real) or not memory_budget > 0:
            raise ModelError(f"memory_budget is a positive number of bytes, not {memory_budget!r}.")
        compile_statement = partial(compile_transient, memory_budget=memory_budget)
        super().__init__(statement, compile_statement, scenarios, prior)
        self.times: np.ndarray = np.array(times, dtype=float)
        self._keep_trajectories(statement)

    def trajectory(self, function: Source) -> Trajectory:
        """The values over time of a state or a control: the start, and then the solution."""
        if not isinstance(function, fem.Function | fem.Constant):
            raise ModelError("Only the problem's states and controls have trajectories.")
        if function in self._unknowns.trajectories:
            return self._unknowns.trajectories[function]
        if is_among(function, checks.listed(self.control)):
            raise ModelError("A static control has no trajectory: it holds its own value.")
        raise ModelError("Only the problem's states and controls have trajectories.")

    def set_trajectory(self, function: Source, value: Any) -> None:
        """Set the start of a state or a control, from a `Trajectory` or anything `data` takes."""
        trajectory, field = self.trajectory(function), self._unknowns.field(function)
        rows = self._compiled.layout.timeline.tabulate(Interpolator(field, "The trajectory"), value)
        refuse_if(field.comm, not np.isfinite(rows).all(), "The trajectory is not finite.")
        trajectory.array[...] = Trajectory(field, trajectory.times, rows, "").array

    def _keep_trajectories(self, statement: Statement) -> None:
        """Share the compiled problem's, and make new ones for controls that layers replaced."""
        unknowns, ends = self._unknowns, self.times[1:]
        for variable, trajectory in self._compiled.trajectories.items():
            if variable.field not in self._compiled.layout.static:
                unknowns.trajectories[variable.field.source] = trajectory
        constant = [*statement.static, *statement.initial_state]
        for control in statement.controls:
            is_replaced = is_source(control) and control not in unknowns.variables
            if is_replaced and not is_among(control, constant):
                field, rows = unknowns.field(control), np.tile(unknowns[control], (len(ends), 1))
                unknowns.trajectories[control] = Trajectory(field, ends, rows, field.function.name)


def _initial_values(statement: Statement, state: States, given: Any) -> list[Any]:
    befores, roles = statement.previous, statement.roles()
    values = checks.listed(given) if isinstance(state, list | tuple) else [given]
    values = befores if given is None else values
    if not len(values) == len(befores) == len(statement.states):
        raise ModelError("previous and initial_state need one entry for each state.")
    # A solve overwrites the states, so copies must stand for them.
    return [
        before if value is None else roles.with_copies(roles.whole(value), Role.STATE)
        for value, before in zip(values, befores, strict=True)
    ]


def _check(statement: Statement) -> None:
    for name, constant in (("time", statement.time), ("dt", statement.dt)):
        scalar = isinstance(constant, fem.Constant) and not constant.ufl_shape
        if constant is not None and not scalar:
            raise ModelError(f"{name} must be a scalar fem.Constant, not {constant!r:.80}.")
    if not all(isinstance(source, fem.Function | fem.Constant) for source in statement.data):
        raise ModelError("The keys of data must be Functions or Constants.")
    for source in (statement.time, statement.dt, *statement.data):
        require_double(source, "One of time, dt and data")
    for state, before in zip(statement.states, statement.previous, strict=True):
        if before.function_space != state.function_space:
            raise ModelError("previous must be a Function in the state's space.")
    if not all(is_among(each, statement.controls) for each in statement.static):
        raise ModelError("static lists something that is not one of the controls.")
    if not statement.costs and not statement.sensors:
        raise ModelError("Give an objective, a terminal_cost or sensors.")
