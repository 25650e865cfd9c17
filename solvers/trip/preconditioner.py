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
        self.factorizes, self._may_factorize = False, may_factorize
        self._affordable = model.reduced_inverse_cost
        self._products = self._factorizations = 0  # in this step
        self._wasted = 0  # products for which a factorisation was no help
        self._pause = 0  # products until it is tried again
        self._last: tuple[Vector, Vector, LinearMap] | None = None

    @property
    def helpful_factorizations(self) -> int:
        """In this step."""
        return self._factorizations if self._products <= self._affordable else 0

    def begin_step(self) -> None:
        self._factorizations = 0
        if self._products <= self._affordable:
            self._products = 0

    def learn(self, point: ReducedPoint, step: Vector, product: Vector) -> None:
        self._count_product()
        if not self.factorizes:
            own = point.linearization.control_block.apply(step)
            self.learnt.learn(step, product - own, own + FLATTEST * point.softest.weights * step)

    def inverse(self, point: ReducedPoint, shift: Vector, *, factorize: bool = False) -> LinearMap:
        """It leaves fixed entries alone."""
        self._count_product()  # that of the trial step, after conjugate gradients
        if self.factorizes and self._products > self._affordable:
            # It lacks curvature that is not convex here, but may be later.
            self._wasted += self._products
            self.factorizes, self._pause = False, self._wasted
            self._products = self._factorizations = 0
        is_stiff = point.stiffness > STIFFNESS_LIMIT and not self._pause
        is_needed = factorize or self.factorizes or is_stiff or self._products > self._affordable
        if self._may_factorize and is_needed and (exact := self._factorized(point, shift)):
            return exact
        return self.learnt.inverse_with(self.regularization_inverse(point, shift))

    def _count_product(self) -> None:
        if self._pause:
            self._pause -= 1
        else:
            self._products += 1

    def _factorized(self, point: ReducedPoint, shift: Vector) -> LinearMap | None:
        shift = np.where(point.box.fixed, np.inf, shift + FLATTEST**2 * point.softest.weights)
        try:
            exact = point.linearization.reduced_inverse(shift)
        except Breakdown:
            exact = None
        self._factorizations += exact is not None
        self._products *= self.factorizes
        self.factorizes = self._may_factorize = exact is not None
        if self.factorizes:
            self.learnt.forget()
        return exact

    def regularization_inverse(self, point: ReducedPoint, shift: Vector) -> LinearMap:
        """The last one serves while it is right within a factor of two."""
        block, fixed = point.linearization.control_block, point.box.fixed
        least = point.softest.weights
        least = np.minimum(least, np.where(block.softest > 0, block.softest, least))
        shift = np.where(fixed, STIFFEST * point.metric.weights, shift + FLATTEST * least)
        if self._last is not None and self._last[0] is block.lumped:
            _, old, inverse = self._last
            if not point.metric.any(np.abs(shift - old) > np.minimum(shift, old) + block.softest):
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
