"""The primal-dual logarithmic barrier, through which all full-space methods treat bounds.

Conn, Gould, Orban and Toint, "A primal-dual trust-region algorithm for minimizing a non-convex
function subject to general inequality and linear equality constraints".
"""

from dataclasses import dataclass

import numpy as np

from ..space import Vector
from .program import Program

TO_BOUNDARY = 0.99


@dataclass
class BarrierMemory:
    parameter: float
    duals: Vector
    """One for each finite bound."""


class Barrier:
    """-parameter * sum(weights * log(distances)), over the finite bounds of free variables."""

    def __init__(self, program: Program, memory: BarrierMemory) -> None:
        box, self._space, self.memory = program.box, program.variables, memory
        lower, upper = (
            np.flatnonzero(np.isfinite(bound) & program.free) for bound in (box.lower, box.upper)
        )
        self._box, self._entries = box, np.concatenate([lower, upper])
        self._bounds = np.concatenate([box.lower[lower], box.upper[upper]])
        self._signs = np.concatenate([np.ones(lower.size), -np.ones(upper.size)])
        self._weights = program.barrier_weights[self._entries]
        self.total_weight = self._space.sum(self._weights)

    def centre(self, x: Vector, parameter: float) -> None:
        self.memory.parameter = parameter if self.total_weight else 0.0
        self.memory.duals = self._targets / self._distances(x)

    def change(self, x: Vector, trial: Vector) -> float:
        """Of the barrier's value, free of the round-off in the values themselves."""
        return -self._space.dot(self._targets, np.log(self._distances(trial) / self._distances(x)))

    def gradient(self, x: Vector) -> Vector:
        return -self._scatter(self._signs * self._targets / self._distances(x))

    def curvature(self, x: Vector) -> Vector:
        """The diagonal (3.4)."""
        return self._scatter(self.memory.duals / self._distances(x))

    @property
    def multipliers(self) -> Vector:
        """The bounds' share of the Lagrangian's gradient: positive for an upper bound."""
        return -self._scatter(self._signs * self.memory.duals)

    def gap(self, x: Vector) -> float:
        """By how much the barrier keeps the objective from its optimum."""
        return self._space.dot(self.memory.duals, self._distances(x))

    def longest_step(self, x: Vector, step: Vector) -> float:
        """The share of a step that meets (3.15). It tends to the whole way with the parameter."""
        fraction = max(TO_BOUNDARY, 1 - max(self.memory.parameter, 1e-8))
        return min(1.0, fraction * self._box.longest_step(self._space, x, step))

    def update_duals(self, x: Vector, step: Vector | None, new_x: Vector) -> None:
        """Newton's prediction (4.39) for the whole step, projected into (4.40)."""
        duals, central = self.memory.duals, self._targets / self._distances(new_x)
        predicted = duals
        if step is not None:
            closer = self._signs * step[self._entries]
            predicted = (self._targets - duals * closer) / self._distances(x)
        self.memory.duals = np.clip(predicted, 0.5 * np.minimum(duals, central), 1e10 * central)

    @property
    def _targets(self) -> Vector:
        return self.memory.parameter * self._weights

    def _distances(self, x: Vector) -> Vector:
        return np.maximum(self._signs * (x[self._entries] - self._bounds), 1e-100)

    def _scatter(self, values: Vector) -> Vector:
        return np.bincount(self._entries, values, self._space.local_size).astype(float)
