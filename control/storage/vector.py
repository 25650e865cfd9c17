"""Which function each entry of the solvers' vector x belongs to, so that it can be renumbered."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from ..solvers.space import Mask, Vector
from ..unknowns.layout import Variable
from .spaces import Lookup, Numbering, StoredSpaces


class VectorLayout:
    """x holds the layout's states, once for each scenario, and then its controls."""

    def __init__(self, model: Any) -> None:
        self.model, self._layout, self._levels = model, model.first.layout, model.first.levels
        size = self._layout.state_size
        self._copies = model.states.size // self._layout.comm.allreduce(size)
        self._variables = self._layout.states + self._layout.controls
        rows = model.first.dirichlet_rows
        self.dirichlet_rows = np.concatenate([rows + copy * size for copy in range(self._copies)])

    def describe(self, numbering: Numbering) -> dict[str, Any]:
        starts = [start for _, start in self._slots()]
        return {
            "spaces": [numbering.add(variable.field.space) for variable in self._variables],
            "starts": self._layout.comm.allgather(starts),
        }

    def is_numbered_as(self, description: dict[str, Any], stored: StoredSpaces) -> bool:
        pairs = zip(description["spaces"], self._variables, strict=True)
        return all(stored.is_numbered_as(number, each.field.space) for number, each in pairs)

    def is_laid_out_as(self, description: dict[str, Any]) -> bool:
        counts = len(description["spaces"]), len(description["starts"][0])
        return counts == (len(self._variables), len(list(self._slots())))

    def lookup(self, description: dict[str, Any], stored: StoredSpaces) -> Lookup:
        """From the x of all writing ranks to that of this rank."""
        of_variable = {
            variable: stored.lookup(number, variable.field.space)
            for number, variable in zip(description["spaces"], self._variables, strict=True)
        }
        slots = zip(self._slots(), np.transpose(description["starts"]), strict=True)
        matrices, pieces, positions = [], [], []
        for (variable, _), starts in sorted(slots, key=lambda slot: slot[0][1]):
            part = of_variable[variable]
            matrices.append(part.matrix)
            pieces.append(part.places[0])
            positions.append(starts[part.places[0]] + part.places[1])
        places = np.concatenate(pieces), np.concatenate(positions)
        return Lookup(places, scipy.sparse.block_diag(matrices, format="csr"))

    def pinned(self, x: Vector) -> Vector:
        """x, with each free level shifted to where this partition pins it."""
        *states, controls = np.split(x, self._layout.state_size * np.arange(1, self._copies + 1))
        shifted = [self._levels.pinned(np.concatenate([each, controls])) for each in states]
        if self._copies == 1:
            return shifted[0]
        return np.concatenate([*(each[: self._layout.state_size] for each in shifted), controls])

    def in_free_levels(self) -> Mask:
        """For each entry of the states, whether its component has a free level."""
        entries = np.zeros(self._layout.step_size, dtype=bool)
        for level in self._levels.free:
            entries |= level.entries
        return np.tile(entries, self._copies * len(self._layout.timeline.steps))

    def _slots(self) -> Iterator[tuple[Variable, int]]:
        """Where each function starts in x, in an order that all ranks share."""
        layout = self._layout
        for copy in range(self._copies):
            for state in layout.states:
                for slot in state.slots.values():
                    yield state, slot.start + copy * layout.state_size
        for control in layout.controls:
            for slot in layout.distinct_slots(control):
                yield control, slot.start + (self._copies - 1) * layout.state_size
