"""Derivatives by the control alone, at a point that meets the state equation."""

from functools import cached_property

import numpy as np

from ..solvers.protocol import ConstrainedModel, LinearMap, lift, reduce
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
        return self._reduce(self._hessian(lift(self._linear, step, RTOL)))[0]

    @cached_property
    def _of_objective(self) -> tuple[Vector, Vector]:
        return self._reduce(self._linear.gradient)

    @cached_property
    def _hessian(self) -> LinearMap:
        adjoint = self._of_objective[1]
        return self._linear.hessian(np.concatenate([adjoint, self._model.sides.zeros()]))

    def _reduce(self, by_x: Vector) -> tuple[Vector, Vector]:
        return reduce(self._model, self._linear, by_x, RTOL)
