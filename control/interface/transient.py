"""Time-dependent optimal control problems."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..compiled import checks
from ..compiled.constraint import Constraint, constraints_of
from ..compiled.problem import DEFAULT_MEMORY_BUDGET
from ..compiled.sensors import Sensors
from ..compiled.transient import CompiledTransientProblem
from ..compiled.written import Term
from ..errors import ModelError
from ..unknowns.field import Field, Source
from ..unknowns.layout import Layout
from ..unknowns.roles import Role
from ..unknowns.timeline import TimeSteps
from ..unknowns.trajectory import Trajectory
from ..unknowns.values import require_double
from .problem import BaseProblem, Controls, States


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
        memory_budget: The bytes per rank for stored factorisations.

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
        objective: ufl.Form | None = None,
        terminal_cost: ufl.Form | None = None,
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
    ) -> None:
        super().__init__(state, control, previous)
        if not isinstance(memory_budget, Real) or not memory_budget > 0:
            raise ModelError(f"memory_budget is a positive number of bytes, not {memory_budget!r}.")
        timeline = self._timeline(times, time, dt, data or {})
        initial = self._initial_values(state, previous, initial_state)
        constant = [self._control_field(source) for source in checks.listed(static)]
        constant += [field for field in self._controls if any(field.source is v for v in initial)]
        layout = Layout(timeline, self._states, self._controls, constant)
        self._link_previous(layout, checks.listed(previous), initial)

        def term(form: ufl.Form, terminal: bool) -> Term:
            if terminal:
                return form, timeline.steps[-1:]
            return timeline.step_size * form, timeline.steps

        costs: list[Term] = []
        if objective is not None:
            costs.append(term(checks.scalar_form(objective, "The objective"), terminal=False))
        if terminal_cost is not None:
            costs.append(
                term(checks.scalar_form(terminal_cost, "The terminal cost"), terminal=True)
            )
        if not costs and not sensors:
            raise ModelError("Give an objective, a terminal_cost or sensors.")
        self.times = timeline.times.copy()
        self._compiled = CompiledTransientProblem(
            layout,
            timeline,
            initial,
            objective=costs,
            sensors=checks.listed(sensors),
            equations=checks.residual_forms(equation, checks.listed(state)),
            bcs=bcs,
            bounds=self._bounds(layout, bounds, state_bounds),
            constraints=[
                (each, term(each.form, each.terminal)) for each in constraints_of(constraints)
            ],
            entity_maps=entity_maps,
            memory_budget=memory_budget,
        )

    def trajectory(self, function: Source) -> Trajectory:
        """The values over time of a state or a control: the start, and then the solution."""
        return self._compiled.trajectories[self._compiled.variable_of(function)]

    def set_trajectory(self, function: Source, value: Any) -> None:
        """Set the start of a state or a control, from a `Trajectory` or anything `data` takes."""
        self._compiled.assign(self._compiled.variable_of(function), value)

    def _timeline(self, times: Any, time: Any, dt: Any, data: Mapping[Source, Any]) -> TimeSteps:
        for name, constant in (("time", time), ("dt", dt)):
            scalar = isinstance(constant, fem.Constant) and not constant.ufl_shape
            if constant is not None and not scalar:
                raise ModelError(f"{name} must be a scalar fem.Constant, not {constant!r:.80}.")
        if not all(isinstance(source, fem.Function | fem.Constant) for source in data):
            raise ModelError("The keys of data must be Functions or Constants.")
        for source in (time, dt, *data):
            require_double(source, "One of time, dt and data")
        return TimeSteps(
            self._roles,
            times,
            time,
            fem.Constant(self._mesh, 1.0) if dt is None else dt,
            [(Field(source, self._mesh), value) for source, value in data.items()],
        )

    def _initial_values(self, state: States, previous: States, given: Any) -> list[Any]:
        befores = checks.listed(previous)
        values = checks.listed(given) if isinstance(state, list | tuple) else [given]
        values = befores if given is None else values
        if not len(values) == len(befores) == len(self._states):
            raise ModelError("previous and initial_state need one entry for each state.")
        # A solve overwrites the states, so copies must stand for them.
        return [
            before
            if value is None
            else self._roles.with_copies(self._roles.whole(value), Role.STATE)
            for value, before in zip(values, befores, strict=True)
        ]

    def _link_previous(
        self, layout: Layout, previous: list[fem.Function], initial: list[Any]
    ) -> None:
        for state, before, value in zip(layout.states, previous, initial, strict=True):
            control = next((each for each in layout.controls if each.field.source is value), None)
            if before.function_space != state.field.space:
                raise ModelError("previous must be a Function in the state's space.")
            if control is not None and control.field.space != state.field.space:
                raise ModelError("A control for the initial state must be in the state's space.")
            layout.add_previous(Field(before, self._mesh), state, control)

    def _control_field(self, source: Source) -> Field:
        for field in self._controls:
            if field.source is self._roles.whole(source):
                return field
        raise ModelError("static lists something that is not one of the controls.")
