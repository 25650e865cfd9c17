"""Approximate inverses of the reduced Hessian plus a diagonal."""

import numpy as np

from ..protocol import Breakdown, ControlModel, LinearMap
from ..recycling import LowRankCurvature
from ..scaling import STIFFNESS_LIMIT
from ..space import Space, Vector, pseudo_inverse, reduced
from .point import ReducedPoint

STIFFEST = 1e14  # in units of the metric: the bound term of an entry on its bound
FLATTEST = 1e-6  # of the least known curvature: what is assumed where there is no regularisation


class Preconditioner:
    """The regularisation, and what earlier products have taught about the rest.

    That serves while the rest has few large eigenvalues. Once one step has taken as many products
    as factorisations of the optimality system would cost, those take over.
    """

    def __init__(self, model: ControlModel, *, may_factorize: bool) -> None:
        self.learnt = LowRankCurvature(model.controls)
        self._affordable = model.reduced_inverse_cost
        self.factorizes, self._may_factorize, self._products = False, may_factorize, 0
        self._last: tuple[Vector, Vector, LinearMap] | None = None

    def begin_step(self) -> None:
        if self._products <= self._affordable:
            self._products = min(self._products, 0)
        elif self.factorizes:
            # The objective's Hessian is a poor guide to the Lagrangian's, but may become a better
            # one. It is tried again after as many products as it has wasted.
            self.factorizes, self._products = False, -self._products

    def learn(self, point: ReducedPoint, step: Vector, product: Vector) -> None:
        self._products += 1
        if not self.factorizes:
            own = point.linearization.control_block.apply(step)
            self.learnt.learn(step, product - own, own + FLATTEST * point.softest.weights * step)

    def inverse(self, point: ReducedPoint, shift: Vector, *, factorize: bool = False) -> LinearMap:
        """It leaves fixed entries alone."""
        self._products += 1  # that of the trial step, after conjugate gradients
        is_stiff = point.stiffness > STIFFNESS_LIMIT and self._products >= 0
        is_slow = self._products > self._affordable or is_stiff
        if self._may_factorize and (factorize or self.factorizes or is_slow):
            try:
                exact = point.linearization.reduced_inverse(
                    np.where(point.box.fixed, np.inf, shift + FLATTEST**2 * point.softest.weights)
                )
            except Breakdown:
                exact = None
            self._products *= self.factorizes
            self.factorizes = self._may_factorize = exact is not None
            if exact is not None:
                self.learnt.forget()
                return exact
        return self.learnt.inverse_with(self.regularization_inverse(point, shift))

    def regularization_inverse(self, point: ReducedPoint, shift: Vector) -> LinearMap:
        """The last one serves while it is right within a factor of two."""
        block, fixed = point.linearization.control_block, point.box.fixed
        shift = np.where(
            fixed, STIFFEST * point.metric.weights, shift + FLATTEST * point.softest.weights
        )
        if self._last is not None and self._last[0] is block.lumped:
            _, old, inverse = self._last
            if not point.metric.any(np.abs(shift - old) > np.minimum(shift, old) + block.lumped):
                return inverse
        solve = block.preconditioner(shift)
        self._last = block.lumped, shift, lambda rhs: ~fixed * solve(~fixed * rhs)
        return self._last[2]


class AlongRows:
    """A preconditioner whose steps change none of some linear rows."""

    def __init__(self, space: Space, inverse: LinearMap, rows: Vector) -> None:
        self._comm, self._inverse, self._rows = space.comm, inverse, rows
        if len(rows):
            self._normals = np.array([inverse(row) for row in rows])
            self._core = pseudo_inverse(reduced(space.comm, rows @ self._normals.T))

    def __call__(self, gradient: Vector) -> Vector:
        return self.project(gradient)[0]

    def project(self, gradient: Vector) -> tuple[Vector, Vector]:
        """Implements `Projection`."""
        if len(self._rows):
            multipliers = self._core @ reduced(self._comm, self._normals @ gradient)
            gradient = gradient - multipliers @ self._rows
        return self._inverse(gradient), gradient
