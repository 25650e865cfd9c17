"""A problem as the user states it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..unknowns.field import Source
from ..unknowns.layout import Variable
from ..unknowns.roles import Role, Roles, index_of
from .bounds import Bounds
from .constraint import Constraint
from .sensors import Sensors


@dataclass(frozen=True)
class BoundPair:
    """The bounds of one unknown, before it has a place in the solvers' vector."""

    pair: Any

    def on(self, variable: Variable, keyword: str, roles: Roles) -> Bounds:
        return Bounds(variable, self.pair, keyword, roles)


@dataclass(frozen=True, kw_only=True)
class Statement:
    """The arguments of `Problem` and `TransientProblem`, with a list wherever one may stand."""

    states: list[fem.Function]
    equations: list[ufl.Form]
    state_bounds: list[BoundPair | None]
    controls: list[Any]
    bounds: list[BoundPair | None]
    objective: ufl.Form | None
    bcs: list[Any]
    constraints: list[Constraint]
    sensors: list[Sensors]
    entity_maps: Sequence[Any] | None
    replaced: list[Any] = field(default_factory=list)
    """The user's controls that layers have replaced by others."""

    times: Any = None
    """None in a stationary problem, which has none of the following either."""
    time: fem.Constant | None = None
    dt: fem.Constant | None = None
    terminal_cost: ufl.Form | None = None
    previous: list[fem.Function] = field(default_factory=list)
    initial_state: list[Any] = field(default_factory=list)
    static: list[Any] = field(default_factory=list)
    data: dict[Source, Any] = field(default_factory=dict)

    @property
    def mesh(self) -> Mesh:
        return self.states[0].function_space.mesh

    @property
    def is_transient(self) -> bool:
        return self.times is not None

    @property
    def unknowns(self) -> list[Any]:
        return [*self.states, *self.previous, *self.controls]

    @property
    def costs(self) -> list[ufl.Form]:
        return [form for form in (self.objective, self.terminal_cost) if form is not None]

    @property
    def forms(self) -> list[ufl.Form]:
        return [*self.costs, *self.equations, *(each.form for each in self.constraints)]

    def roles(self) -> Roles:
        """The roles of the unknowns. Each call makes a new object, which a timeline adds to."""
        roles, controls = Roles(), self.controls + self.replaced
        roles.add(Role.STATE, self.states)
        roles.add(Role.PREVIOUS, self.previous)
        roles.add(Role.CONTROL, [each for each in controls if is_source(each)])
        return roles

    def with_costs(self, rewrite: Callable[[ufl.Form], ufl.Form]) -> Self:
        objective, terminal_cost = (
            None if form is None else rewrite(form) for form in (self.objective, self.terminal_cost)
        )
        return replace(self, objective=objective, terminal_cost=terminal_cost)

    def with_forms(self, rewrite: Callable[[ufl.Form], ufl.Form]) -> Self:
        return replace(
            self.with_costs(rewrite),
            equations=[rewrite(form) for form in self.equations],
            constraints=[replace(each, form=rewrite(each.form)) for each in self.constraints],
        )

    def with_state(self, state: fem.Function, equation: ufl.Form) -> Self:
        """One more state. In time, each step's equation determines it without a history."""
        before = [fem.Function(state.function_space)] if self.is_transient else []
        return replace(
            self,
            states=[*self.states, state],
            equations=[*self.equations, equation],
            state_bounds=[*self.state_bounds, None],
            previous=self.previous + before,
            initial_state=self.initial_state + before,
        )

    def with_control_replaced(self, old: Any, *new: tuple[Source, BoundPair | None]) -> Self:
        """Put (control, bounds) pairs in the place of one control. The forms stay as they are."""
        index = index_of(old, self.controls)
        controls, bounds = list(self.controls), list(self.bounds)
        controls[index : index + 1] = [control for control, _ in new]
        bounds[index : index + 1] = [pair for _, pair in new]
        static = [each for each in self.static if each is not old]
        if len(static) < len(self.static):
            static += [control for control, _ in new]
        replaced = [*self.replaced, old]
        return replace(self, controls=controls, bounds=bounds, static=static, replaced=replaced)


def is_source(control: Any) -> bool:
    """Whether it holds values, as opposed to standing for something that a layer builds."""
    return isinstance(control, fem.Function | fem.Constant)
