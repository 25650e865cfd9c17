"""Derivatives by the control alone, at a point that meets the state equation."""

from functools import cached_property

import numpy as np

from ..solvers.protocol import ConstrainedModel, LinearMap, split
from ..solvers.space import Vector, first_index

RTOL = 1e-10  # of linear solves: callers take these derivatives for exact


class Reduction:
    """The objective, or a side constraint, with the state eliminated.

    It is valid until the model is linearised elsewhere.
    """

    def __init__(self, model: ConstrainedModel, x: Vector) -> None:
        self._model, self._linear = model, model.linearize(x)

    @property
    def gradient(self) -> Vector:
        return self._of_objective[0]

    def constraint_gradient(self, index: int) -> Vector:
        states, sides = self._model.states, self._model.sides
        row = first_index(sides.comm, sides.local_size) + np.arange(sides.local_size) == index
        by_x = self._linear.jacobian.apply_transpose(np.concatenate([states.zeros(), row]))
        return self._reduce(by_x)[0]

    def assemble(self) -> None:
        """The Hessian's matrices, which the first product would otherwise do."""
        _ = self._hessian

    def hessian_product(self, step: Vector) -> Vector:
        """One state solve and one adjoint solve."""
        linear = self._linear
        state = linear.solve_state(-linear.control_jacobian.apply(step), RTOL)
        return self._reduce(self._hessian(np.concatenate([state, step])))[0]

    @cached_property
    def _of_objective(self) -> tuple[Vector, Vector]:
        return self._reduce(self._linear.gradient)

    @cached_property
    def _hessian(self) -> LinearMap:
        adjoint = self._of_objective[1]
        return self._linear.hessian(np.concatenate([adjoint, self._model.sides.zeros()]))

    def _reduce(self, by_x: Vector) -> tuple[Vector, Vector]:
        """A gradient by x as one by the control, and the adjoint that this takes."""
        by_state, by_control = split(self._model, by_x)
        adjoint = self._linear.solve_adjoint(-by_state, RTOL)
        return by_control + self._linear.control_jacobian.apply_transpose(adjoint), adjoint
