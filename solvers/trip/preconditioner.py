"""Approximate inverses of the reduced Hessian plus a diagonal."""

from typing import NamedTuple

import numpy as np

from ..protocol import Breakdown, ControlBlock, ControlModel, LinearMap
from ..recycling import LowRankCurvature
from ..scaling import STIFFNESS_LIMIT
from ..space import Space, Vector, pseudo_inverse, reduced
from .point import ReducedPoint

STIFFEST = 1e14  # in units of the metric: the bound term of an entry on its bound
FLATTEST = 1e-6  # of the least known curvature: what is assumed where there is no regularisation


class _Shifted(NamedTuple):
    """The regularisation plus a diagonal."""

    lumped: Vector
    shift: Vector
    solve: LinearMap
    near: Vector | None
    """A diagonal that is much like `solve`."""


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
        self._last: _Shifted | None = None
        self._is_bounded = model.controls.any(model.box[model.states.local_size :].is_bounded)
        self._has_diagonal, self._top_rank = False, 0
        self.has_missed_active_set = False
        """In this step. Plain clipping then serves, and a barrier method may take over sooner."""
        self.is_step_unfinished = False
        """If so, the next one goes on with its count of products."""

    @property
    def helpful_factorizations(self) -> int:
        """In this step."""
        return self._factorizations if self._products <= self._affordable else 0

    @property
    def foresees_active_set(self) -> bool:
        """That needs something learnt, and a regularisation that is much like a diagonal."""
        return self._has_diagonal and not (self.learnt.is_empty or self.has_missed_active_set)

    def begin_step(self) -> None:
        self._factorizations = 0
        if self._products <= self._affordable and not self.is_step_unfinished:
            self._products = 0
        self.is_step_unfinished = self.has_missed_active_set = False

    def learn(self, point: ReducedPoint, step: Vector, product: Vector) -> None:
        if not self.factorizes:
            own = point.linearization.control_block.apply(step)
            self.learnt.learn(step, product - own, own + FLATTEST * point.softest.weights * step)
        # With bounds, each round would take a factorisation, whereas the estimate serves them all.
        if self._is_bounded and self.foresees_active_set and self.learnt.rank > self._top_rank:
            self._top_rank = self.learnt.rank
        else:
            self._count_product()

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
        regularization = self._regularization_at(point, shift)
        if regularization.near is None:
            return self.learnt.inverse_with(regularization.solve)
        return self.learnt.balanced_with(regularization.solve, regularization.near)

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
        return self._regularization_at(point, shift).solve

    def _regularization_at(self, point: ReducedPoint, shift: Vector) -> _Shifted:
        """The last one serves while it is right within a factor of two."""
        block, free, last = point.linearization.control_block, ~point.box.fixed, self._last
        least = point.softest.weights
        least = np.minimum(least, np.where(block.softest > 0, block.softest, least))
        shift = np.where(free, shift + FLATTEST * least, STIFFEST * point.metric.weights)
        if last is not None and last.lumped is block.lumped:
            allowed = np.minimum(shift, last.shift) + block.softest
            if not point.metric.any(np.abs(shift - last.shift) > allowed):
                return last
            is_mass_like = last.near is not None
        else:
            is_mass_like = _is_mass_like(block, point.model.controls)
            self._has_diagonal = is_mass_like and point.metric.any(block.lumped > 0)
        solve = block.preconditioner(shift)
        near = free / (block.softest + shift) if is_mass_like else None
        self._last = _Shifted(block.lumped, shift, lambda rhs: free * solve(free * rhs), near)
        return self._last


def _is_mass_like(block: ControlBlock, controls: Space) -> bool:
    """Whether rough controls find it no stiffer than smooth ones do."""
    signs, sums = controls.signs, controls.components.sums
    return bool((sums(signs * (block.apply(signs) - 2 * block.softest * signs)) <= 0).all())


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
