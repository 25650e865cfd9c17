"""Stationary optimal control problems."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from ..compiled import checks
from ..compiled.bounds import Bounds, bounds_of
from ..compiled.constraint import Constraint, constraints_of
from ..compiled.problem import CompiledProblem
from ..compiled.sensors import Sensors
from ..discrete.forward import solve_forward
from ..errors import ModelError, abort_on_uncaught_exceptions
from ..linear.options import user_options
from ..unknowns.field import Field
from ..unknowns.layout import Layout
from ..unknowns.roles import Role, Roles
from ..unknowns.timeline import Timeline
from ..unknowns.transfer import transfer
from .result import Result
from .runtime import numerical_work

type States = fem.Function | Sequence[fem.Function]
type Controls = fem.Function | fem.Constant | Sequence[fem.Function | fem.Constant]


class BaseProblem:
    """What stationary and time-dependent problems share."""

    _compiled: CompiledProblem

    def __init__(self, state: States, control: Controls, previous: States = ()) -> None:
        abort_on_uncaught_exceptions()
        checks.require_real_scalars()
        self.state: Any = state
        self.control: Any = control
        states, controls = checks.listed(state), checks.listed(control)
        checks.require_unknowns(states, controls, checks.listed(previous))
        self._roles = Roles()
        self._roles.add(Role.STATE, states)
        self._roles.add(Role.PREVIOUS, checks.listed(previous))
        self._roles.add(Role.CONTROL, controls)
        self._mesh = states[0].function_space.mesh
        self._states = [Field(source, self._mesh) for source in states]
        self._controls = [Field(source, self._mesh) for source in controls]

    def _bounds(self, layout: Layout, on_controls: Any, on_states: Any) -> list[Bounds]:
        return [
            *bounds_of(layout.controls, on_controls, "bounds", self.control, self._roles),
            *bounds_of(layout.states, on_states, "state_bounds", self.state, self._roles),
        ]

    def solve_state(
        self, *, tol: float = 1e-10, petsc_options: Mapping[str, object] | None = None
    ) -> float:
        """Solve the state equation for the present control, and return the objective.

        Raises `ConvergenceError`, and leaves the state as it was, if Newton's method fails.
        """
        compiled = self._compiled
        x = compiled.read()
        try:
            with numerical_work(compiled.layout.comm) as resources:
                x, objective = solve_forward(compiled, resources, user_options(petsc_options), tol)
        finally:
            compiled.store(x)
        return objective

    def start_from(self, result: Result) -> None:
        """Take the start from the solution of a like problem, on any mesh and any time steps."""
        compiled, layout = self._compiled, self._compiled.layout
        values = [*checks.listed(result.state), *checks.listed(result.control)]
        if len(values) != len(layout.states + layout.controls):
            raise ModelError("The result has other states or controls than this problem.")
        x = compiled.read()
        for variable, value in zip(layout.states + layout.controls, values, strict=True):
            transfer(value, variable, layout.timeline, x)
        compiled.refresh()
        compiled.store(x)


class Problem(BaseProblem):
    """Minimise `objective` subject to `equation` = 0, and to bounds and constraints.

    Args:
        objective: A scalar form of the state and the control.
        equation: The residual form, with a test function from the state's space.
        state: The Function that the equation determines, or a list with an equation each.
        control: A Function or a Constant, or a list of them.
        bcs: Dirichlet conditions. Each holds for every state in its space.
        bounds: (lower, upper), or a list of such pairs for a list of controls. Each bound is
            None, a number, a Function or a UFL expression.
        state_bounds: The same for the state.
        constraints: `Constraint`s on integrals.
        sensors: `Sensors`, whose misfit is added to the objective.
        entity_maps: As for `fem.form`, if the forms use functions on a submesh.

    The state and the control hold the start before a solve, and the solution after it.
    """

    def __init__(
        self,
        *,
        objective: ufl.Form | None = None,
        equation: ufl.Form | Sequence[ufl.Form],
        state: States,
        control: Controls,
        bcs: Sequence[fem.DirichletBC] = (),
        bounds: Any = None,
        state_bounds: Any = None,
        constraints: Sequence[Constraint] = (),
        sensors: Sensors | Sequence[Sensors] = (),
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(state, control)
        layout = Layout(Timeline(self._roles), self._states, self._controls)
        costs = [] if objective is None and sensors else [objective]
        self._compiled = CompiledProblem(
            layout,
            objective=[(checks.scalar_form(form, "The objective"), range(1)) for form in costs],
            sensors=checks.listed(sensors),
            equations=checks.residual_forms(equation, checks.listed(state)),
            bcs=bcs,
            bounds=self._bounds(layout, bounds, state_bounds),
            constraints=[(each, (each.form, range(1))) for each in constraints_of(constraints)],
            entity_maps=entity_maps,
        )
