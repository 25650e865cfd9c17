"""Where each function's values lie in the solvers' vector x."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import accumulate, pairwise

from dolfinx import fem

from ..solvers.space import Vector
from .field import Field
from .timeline import Timeline


@dataclass(eq=False)
class Variable:
    """A function in the forms, and its entries of x in each step."""

    field: Field
    slots: dict[int, slice]
    initial: Vector | None = None
    """Its values in a step without a slot: a given initial state."""

    @property
    def function(self) -> fem.Function:
        return self.field.function


class Layout:
    """x holds the states step by step, then each control step by step.

    Residuals and multipliers are laid out as the states are.
    """

    def __init__(
        self,
        timeline: Timeline,
        states: Sequence[Field],
        controls: Sequence[Field],
        static: Sequence[Field] = (),
    ) -> None:
        self.timeline, self.roles, self.comm = timeline, timeline.roles, states[0].comm
        steps = timeline.steps
        offsets = [0, *accumulate(field.size for field in states)]
        self.step_size = offsets[-1]
        self.state_size = self.size = len(steps) * self.step_size
        self.states = [
            Variable(field, {k: _shifted(slice(*ends), k * self.step_size) for k in steps})
            for field, ends in zip(states, pairwise(offsets), strict=True)
        ]
        self.multipliers = [
            Variable(Field(fem.Function(state.field.space), state.field.space.mesh), state.slots)
            for state in self.states
        ]
        self.previous: list[Variable] = []
        self.controls: list[Variable] = []
        self.initial_controls: list[Variable] = []
        self.control_parts: list[slice] = []
        self.static = list(static)
        for field in controls:
            self._add_control(field)

    def with_controls(self, fields: Sequence[Field]) -> "Layout":
        """A layout whose x goes on with more controls. Both have the same variables so far."""
        longer = copy(self)
        longer.controls, longer.control_parts = list(self.controls), list(self.control_parts)
        for field in fields:
            longer._add_control(field)
        return longer

    def _add_control(self, field: Field) -> None:
        steps, stride = self.timeline.steps, 0 if field in self.static else field.size
        first = slice(self.size, self.size + field.size)
        self.controls.append(Variable(field, {k: _shifted(first, k * stride) for k in steps}))
        self.size = self.controls[-1].slots[steps[-1]].stop
        self.control_parts.append(_shifted(slice(first.start, self.size), -self.state_size))

    def add_previous(self, field: Field, state: Variable, initial: Variable | None) -> Variable:
        """`field` is the state one step ago. At first, that is the control `initial` or data."""
        slots = {k: state.slots[k - 1] for k in self.timeline.steps[1:]}
        if initial is not None:
            slots[0] = initial.slots[0]
            self.initial_controls.append(initial)
        self.previous.append(Variable(field, slots))
        return self.previous[-1]

    @property
    def unknowns(self) -> list[Variable]:
        return self.states + self.previous + self.controls

    def distinct_slots(self, variable: Variable) -> list[slice]:
        """One for each step, or one in all for a control that is constant in time."""
        return list(variable.slots.values())[: 1 if variable.field in self.static else None]

    def rows(self, step: int) -> slice:
        """The entries of all states in a step."""
        return slice(step * self.step_size, (step + 1) * self.step_size)

    def by_step(self, x: Vector) -> Vector:
        """A view of the states' entries, with a row for each step."""
        return x[: self.state_size].reshape(len(self.timeline.steps), self.step_size)

    def load(self, step: int, x: Vector) -> None:
        """Make the forms see one step of x."""
        self.timeline.activate(step)
        for variable in self.unknowns:
            values = x[variable.slots[step]] if step in variable.slots else variable.initial
            assert values is not None
            variable.field.write(values)

    def walk(self, x: Vector, multiplier: Vector | None = None) -> Iterator[int]:
        """Load each step in turn."""
        for step in self.timeline.steps:
            self.load(step, x)
            if multiplier is not None:
                for variable in self.multipliers:
                    variable.field.write(multiplier[variable.slots[step]])
            yield step

    def present(self, x: Vector) -> Iterator[int]:
        """Load each step in turn, into the user's Constants too."""
        for step in self.walk(x):
            for control in self.controls:
                if control.field.source is not control.function:
                    control.field.publish(x[control.slots[step]])
            yield step


def _shifted(entries: slice, offset: int) -> slice:
    return slice(entries.start + offset, entries.stop + offset)
