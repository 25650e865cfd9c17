"""Constraints on integrals, linearised and seen from the control. Each takes an adjoint solve."""

import numpy as np

from ..box import Box
from ..protocol import ControlLinearization, ControlModel, Values, reduce
from ..space import Space, Vector, reduced, with_unit_diagonal
from .constants import TRIP


class Sides:
    """Every rank has all their values and limits, and its share of their gradients."""

    def __init__(
        self, model: ControlModel, linear: ControlLinearization, values: Values, rtol: float
    ) -> None:
        self._comm, self._first = model.variables.comm, model.states.local_size
        self._space: Space | None = getattr(model, "sides", None)
        count = self.count = self._space.size if self._space else 0
        self.gradients = np.empty((count, model.variables.local_size))
        self.rows = np.empty((count, model.controls.local_size))
        self.adjoints = np.empty((count, self._first))
        for index, unit in enumerate(self._space.unit_vectors() if self._space and count else ()):
            multiplier = np.concatenate([model.states.zeros(), unit])
            self.gradients[index] = linear.jacobian.apply_transpose(multiplier)
        self._solve_rows(model, linear, rtol)
        # The solves' errors would make dependent rows independent, each in another way.
        if count > 1 and rtol > max(TRIP.margin * self._independence(model), TRIP.tight_solve):
            self._solve_rows(model, linear, TRIP.tight_solve)
        own = getattr(model, "side_box", Box(np.empty(0), np.empty(0)))
        self.limits = Box(self._gathered(own.lower), self._gathered(own.upper))
        self.values = self.of(values)

    def of(self, values: Values) -> Vector:
        return self._gathered(values.residual[self._first :])

    def excess(self, values: Vector) -> Vector:
        return values - self.limits.project(values)

    def change(self, step: Vector) -> Vector:
        """To first order, for a step of x."""
        return reduced(self._comm, self.gradients @ step) if self.count else np.empty(0)

    def padded(self, of_states: Vector, of_sides: Vector) -> Vector:
        """Laid out as this rank's residual."""
        if self._space is None or not self.count:
            return of_states
        return np.concatenate([of_states, of_sides @ np.array(list(self._space.unit_vectors()))])

    def _solve_rows(self, model: ControlModel, linear: ControlLinearization, rtol: float) -> None:
        for index, gradient in enumerate(self.gradients):
            self.rows[index], self.adjoints[index] = reduce(model, linear, gradient, rtol)

    def _independence(self, model: ControlModel) -> float:
        """The least singular value of the rows, each of length 1."""
        gram = reduced(self._comm, self.rows / model.controls.weights @ self.rows.T)
        scaled = np.nan_to_num(with_unit_diagonal(gram)[0])  # the multiplier reports an overflow
        return float(np.abs(np.linalg.eigvalsh(scaled)).min() ** 0.5)

    def _gathered(self, own: Vector) -> Vector:
        return np.concatenate(self._comm.allgather(own)) if self.count else own
