"""The way between the solvers' vector and the user's objects, through the layers."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..compiled import checks
from ..compiled.problem import CompiledProblem
from ..compiled.statement import Layer, Solution, is_source
from ..discrete.audit import Audit, audit
from ..discrete.model import DiscreteModel
from ..discrete.wrapper import Wrapper
from ..inference.reduction import Reduction
from ..linear.matrices import Resources
from ..linear.options import Options
from ..solvers.protocol import Breakdown, split
from ..solvers.space import Vector
from ..unknowns.field import Field, Source
from ..unknowns.layout import Variable
from ..unknowns.trajectory import Trajectory

STATE_TOLERANCE = 1e-10


class Unknowns:
    """Implements `Iterate`: the present values of the user's unknowns, and of the layers'.

    The compiled problem keeps those that it knows. A control that a layer has replaced keeps its
    own, or, if it changes with time, has a trajectory here.
    """

    def __init__(self, compiled: CompiledProblem, trajectories: dict[Source, Trajectory]) -> None:
        self.compiled, self.trajectories = compiled, trajectories
        layout = compiled.layout
        self.variables = {each.field.source: each for each in layout.states + layout.controls}
        self._mesh = layout.states[0].field.space.mesh
        self._fields = {source: variable.field for source, variable in self.variables.items()}

    def field(self, unknown: Source) -> Field:
        if unknown not in self._fields:
            self._fields[unknown] = Field(unknown, self._mesh)
        return self._fields[unknown]

    def __getitem__(self, unknown: Source) -> Vector:
        if unknown in self.variables:
            x = self.compiled.read()
            return np.array([x[slot] for slot in self._slots(self.variables[unknown])])
        if unknown in self.trajectories:
            return self.trajectories[unknown]._rows.copy()
        return self.field(unknown).read()[np.newaxis]

    def __setitem__(self, unknown: Source, rows: Vector) -> None:
        if unknown in self.variables:
            x = self.compiled.read()
            for slot, row in zip(self._slots(self.variables[unknown]), rows, strict=True):
                x[slot] = row
            self.compiled.store(x)
            return
        self.field(unknown).publish(rows[-1])
        if unknown in self.trajectories:
            self.trajectories[unknown].array[...] = self._copy(unknown, rows, "").array

    def snapshot(self, unknown: Source, name: str) -> Any:
        return self._copy(unknown, self[unknown], name)

    def _copy(self, unknown: Source, rows: Vector, name: str) -> Any:
        if unknown in self.trajectories:
            return Trajectory(self.field(unknown), self.trajectories[unknown].times, rows, name)
        return self.field(unknown).snapshot(rows[0], name)

    def _slots(self, variable: Variable) -> list[slice]:
        slots = list(variable.slots.values())
        return slots[:1] if variable.field in self.compiled.layout.static else slots


class Preparation(Wrapper):
    """Implements `Start`: the unknowns, and what a layer may compute with them."""

    def __init__(self, unknowns: Unknowns, options: Options) -> None:
        super().__init__(unknowns)
        self._options = options

    def __getitem__(self, unknown: Source) -> Vector:
        return self.inner[unknown]

    def __setitem__(self, unknown: Source, rows: Vector) -> None:
        self.inner[unknown] = rows

    def solve_state(self) -> None:
        x = self.compiled.read()
        with Resources() as resources, suppress(Breakdown):
            model = DiscreteModel(self.compiled, resources, self._options)
            x = model.for_user(model.solved(model.start, STATE_TOLERANCE))
        self.compiled.store(x)

    def leverage(self, control: Source) -> float:
        x, leverage = self.compiled.read(), 0.0
        with Resources() as resources, suppress(Breakdown):
            model = DiscreteModel(self.compiled, resources, self._options)
            leverage = _leverage(model, self.variables[control], model.start)
        self.compiled.store(x)
        return leverage


class UserModel(Wrapper):
    """The discrete model of one solve, with the means to hand its iterates to the user."""

    settings = None
    """What a model that is solved in rounds needs to come back to the present one."""

    def __init__(
        self,
        model: DiscreteModel,
        unknowns: Unknowns,
        layers: Sequence[Layer],
        state: Any,
        control: Any,
    ) -> None:
        super().__init__(model)
        self.compiled, self._unknowns, self._layers = unknowns.compiled, unknowns, layers
        self._state, self._control = state, control

    @property
    def first(self) -> "UserModel":
        """Of the scenarios' models. Without scenarios, this is the only one."""
        return self

    def first_round(self) -> None:
        """A layer's model may stand for a series of smooth problems. This one is a single one."""

    def next_round(self, x: Vector, tol: float) -> bool:
        return False

    def publish(self, x: Vector, *, is_iterate: bool = True) -> None:
        """An iterate loses the round-off that breaks a bound. Other points may break them."""
        self.compiled.store(self.for_user(x) if is_iterate else self.levels.centred(x))
        for layer in reversed(self._layers):
            layer.leave(self._unknowns)

    def audit(self, x: Vector, objective: float | None = None) -> Audit:
        return audit(self.inner, x, objective)

    def leverage(self, control: Source, x: Vector) -> float:
        """As `Start.leverage`, at x."""
        return _leverage(self.inner, self._unknowns.variables[control], x)

    def surcharge(self, x: Vector) -> float:
        """By how much the solvers' objective exceeds the user's."""
        if self._layers:
            self.compiled.layout.load(self.compiled.layout.timeline.steps[-1], x)
        return sum(layer.surcharge() for layer in self._layers)

    def fields(self, x: Vector, multiplier: Vector, bound_multiplier: Vector) -> dict[str, Any]:
        """The attributes of a `Result` that are not the method's own. Publishes x."""
        self.publish(x)
        compiled, layout = self.compiled, self.compiled.layout
        adjoint, multipliers = np.split(multiplier.copy(), [layout.state_size])
        adjoint[self.dirichlet_rows] = 0.0
        states = checks.listed(self._state)

        def of_states(values: Vector, name: str) -> dict[Any, Any]:
            return {
                state: compiled.snapshot(self._unknowns.variables[state], values, its_name)
                for state, its_name in _named(self._state, name)
            }

        named = [*_named(self._state, "state"), *_named(self._control, "control")]
        solution = Solution(
            values={
                unknown: self._unknowns.snapshot(unknown, name)
                for unknown, name in named
                if is_source(unknown)
            },
            adjoints=of_states(adjoint, "adjoint"),
            state_multipliers=(
                of_states(bound_multiplier, "state_multiplier")
                if any(bound.variable.field.source in states for bound in compiled.state_bounds)
                else {}
            ),
            multipliers=layout.comm.bcast(multipliers),
        )
        for layer in reversed(self._layers):
            layer.report(solution)
        return solution.extras | {
            "state": _like(self._state, solution.values),
            "control": _like(self._control, solution.values),
            "adjoint": _like(self._state, solution.adjoints),
            "state_multiplier": _like(self._state, solution.state_multipliers),
            "multipliers": solution.multipliers,
        }


def _leverage(model: DiscreteModel, control: Variable, x: Vector) -> float:
    controls, reduction = model.controls, Reduction(model, x)
    own = np.zeros_like(x, dtype=bool)
    own[control.slots[0]] = True
    own = split(model, own & ~model.box.fixed)[1]
    unit, gradient = controls.norm(1.0 * own), own * reduction.gradient
    direction = own * split(model, x)[1]
    direction = direction if controls.any(direction != 0) else gradient / controls.weights
    if not (length := controls.norm(direction)):
        return 0.0
    bend = controls.dot(direction, reduction.hessian_product(direction)) * (unit / length) ** 2
    return max(controls.dual_norm(gradient) * unit, abs(bend))


def _named(given: Any, name: str) -> list[tuple[Any, str]]:
    if not isinstance(given, list | tuple):
        return [(given, name)]
    return [(each, f"{name}{index}") for index, each in enumerate(given)]


def _like(given: Any, values: dict[Any, Any]) -> Any:
    """A list for a list."""
    if not values:
        return None
    return [values[each] for each in given] if isinstance(given, list | tuple) else values[given]
