"""The way between the solvers' vector and the user's objects, through the layers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..compiled import checks
from ..compiled.layer import Layer, Solution
from ..compiled.statement import is_source
from ..compiled.unknowns import Unknowns
from ..discrete.audit import Audit, audit
from ..discrete.model import DiscreteModel
from ..discrete.wrapper import Wrapper
from ..solvers.space import Vector


class UserModel(Wrapper):
    """The discrete model of one solve, with the means to hand its iterates to the user.

    This is what `solve` asks of a model. `Ensemble` implements it for scenarios, and `PriorModel`
    and `PenaltyRounds` wrap either.
    """

    members = ()
    """The scenarios, in an `Ensemble`."""
    priors = None
    """The priors, in a `PriorModel`."""
    settings = None
    """For checkpoints: the present round's parameters, if the model is solved in rounds."""

    def __init__(
        self,
        model: DiscreteModel,
        unknowns: Unknowns,
        layers: Sequence[Layer],
        state: Any,
        control: Any,
    ) -> None:
        super().__init__(model)
        self.states, self.controls, self.variables = model.states, model.controls, model.variables
        self.compiled, self._unknowns, self._layers = unknowns.compiled, unknowns, layers
        self._state, self._control = state, control

    @property
    def first(self) -> "UserModel":
        """The first scenario's model. Without scenarios, this is the only one."""
        return self

    def of_first[T](self, function: Callable[[Any, Vector], T], x: Vector) -> T:
        """function(first, its share of x)."""
        return function(self, x)

    def first_round(self) -> None:
        """Begin a continuation, if the model stands for a sequence of smooth problems."""

    def next_round(self, x: Vector, tol: float) -> bool:
        """Go on to the next from this solution. Returns whether there is one."""
        return False

    def publish(self, x: Vector, *, is_iterate: bool = True) -> None:
        """Store x in the user's objects. An iterate is first projected onto the state bounds."""
        self.compiled.store(self.for_user(x) if is_iterate else self.levels.centred(x))
        for layer in reversed(self._layers):
            layer.publish(self._unknowns)

    def audit(self, x: Vector, objective: float | None = None) -> Audit:
        return audit(self.inner, x, objective)

    def added_cost(self, x: Vector) -> float:
        """By how much the solvers' objective exceeds the user's."""
        if self._layers:
            self.compiled.layout.load(self.compiled.layout.timeline.steps[-1], x)
        return sum(layer.added_cost() for layer in self._layers)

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


def _named(given: Any, name: str) -> list[tuple[Any, str]]:
    if not isinstance(given, list | tuple):
        return [(given, name)]
    return [(each, f"{name}{index}") for index, each in enumerate(given)]


def _like(given: Any, values: dict[Any, Any]) -> Any:
    """A list for a list."""
    if not values:
        return None
    return [values[each] for each in given] if isinstance(given, list | tuple) else values[given]
