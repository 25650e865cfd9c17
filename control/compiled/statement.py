"""A problem as the user states it, and the layers that rewrite it before it is compiled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..linear.matrices import Resources
from ..solvers.space import Vector
from ..unknowns.field import Source
from ..unknowns.layout import Variable
from ..unknowns.roles import Role, Roles
from .bounds import Bounds
from .constraint import Constraint
from .problem import CompiledProblem
from .sensors import Sensors


@dataclass(frozen=True)
class Limits:
    """The bounds of one unknown, before it has a place in the solvers' vector."""

    pair: Any

    def on(self, variable: Variable, keyword: str, roles: Roles) -> Bounds:
        return Bounds(variable, self.pair, keyword, roles)


@dataclass(frozen=True, kw_only=True)
class Statement:
    """The arguments of `Problem` and `TransientProblem`, with a list wherever one may stand."""

    states: list[fem.Function]
    equations: list[ufl.Form]
    state_bounds: list[Limits | None]
    controls: list[Any]
    bounds: list[Limits | None]
    objective: ufl.Form | None
    bcs: list[Any]
    constraints: list[Constraint]
    sensors: list[Sensors]
    entity_maps: Sequence[Any] | None
    replaced: list[Any] = field(default_factory=list)
    """The controls that layers have taken away from the core."""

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
        """Those of the unknowns. Each call makes new ones, since a timeline adds its own."""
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

    def with_control_replaced(self, old: Any, *new: tuple[Source, Limits | None]) -> Self:
        """Put (control, bounds) pairs in the place of one control. The forms stay as they are."""
        index = [each is old for each in self.controls].index(True)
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


class Iterate(Protocol):
    """The present values of every state and control, be it the user's or a layer's."""

    @property
    def compiled(self) -> CompiledProblem: ...

    def __getitem__(self, unknown: Source) -> Vector:
        """The owned values, with a row for each step; one row if they are constant in time."""

    def __setitem__(self, unknown: Source, rows: Vector) -> None: ...


class Start(Iterate, Protocol):
    def solve_state(self) -> None:
        """If there is one near the present state, which otherwise stays."""

    def leverage(self, control: Source) -> float:
        """By about how much the reduced objective changes if a control changes by 1 everywhere.

        It is the larger of its slope, and of its curvature along the control or the gradient.
        """


@dataclass
class Solution:
    """A result's fields, by the state or control that each belongs to."""

    values: dict[Any, Any]
    adjoints: dict[Any, Any]
    state_multipliers: dict[Any, Any]
    multipliers: Vector
    extras: dict[str, Any] = field(default_factory=dict)
    """Further attributes of the `Result`."""


class Layer:
    """Rewrites a statement into one that the core can solve, and maps values between the two.

    A subclass takes the statement and keeps the rewritten one. Layers enter in the order in
    which they were applied, and leave and report in reverse. All calls are collective.
    """

    statement: Statement
    comm: MPI.Comm | None = None
    """The ranks that solve together, if they are more than the mesh's."""

    def enter(self, iterate: Iterate) -> None:
        """Before any computation: read the user's data, and set this layer's own unknowns."""

    def prepare(self, start: Start) -> None:
        """After `enter`, if an optimisation follows: improve the start."""

    def wrap(self, below: Callable[[], Any], resources: Resources) -> Any:
        """The model that the solvers get. Each call of `below` reads the user's data anew."""
        return below()

    def settle(self, model: Any, x: Vector, bound_multiplier: Vector, tol: float) -> Vector:
        """A converged iterate of the solvers' model, with changes that stay within `tol`."""
        return x

    def leave(self, iterate: Iterate) -> None:
        """After the core has stored an iterate: set the user's unknowns that it does not know."""

    def surcharge(self) -> float:
        """What this layer has added to the objective, at the step that the forms now see."""
        return 0.0

    def report(self, solution: Solution) -> None:
        """Add the entries of the user's unknowns that the core does not know, or change some."""
