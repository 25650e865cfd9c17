"""The quadratic model of the Lagrangian, with a full or a reduced Hessian (5.2.3)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..convergence import Measures
from ..protocol import LinearMap, split
from ..secant import Pair, bfgs
from ..space import ROUND_OFF, Vector, quotient
from . import conditions
from .constants import TRIP
from .point import ReducedPoint


def useful_accuracy(error: float) -> float:
    """A Newton step squares the error at best, so more relative accuracy is wasted on it."""
    return min(TRIP.margin * error, TRIP.margin * TRIP.loosest_solve)


class Accuracy:
    """The relative tolerances of state and adjoint solves."""

    def __init__(self, inexact: bool, tol: float) -> None:
        self._inexact, self._tol = inexact, tol
        self.of_step = self.of(TRIP.loosest_solve**2)
        """For the solves that a step or a measure consists of."""

    def of(self, needed: float | None) -> float:
        if needed is None:
            return self.of_step
        if not self._inexact:
            return TRIP.tight_solve
        return min(max(needed, TRIP.tight_solve), TRIP.loosest_solve)

    def of_multiplier(self, error: float) -> float:
        """The next step can square the error only if the gradient is that accurate."""
        return max(error**2 / 3, TRIP.margin * self._tol)

    def forcing(self, before: float, error: float) -> float:
        """Eisenstat and Walker's, unless a little more accuracy may spare the next iteration."""
        rate, last = quotient(error, before) ** 2, quotient(self._tol, 2 * error)
        forcing = min(TRIP.loosest_forcing, max(rate, useful_accuracy(error)))
        return last if last < forcing < TRIP.worth_finishing * last else forcing

    def tie(self, measures: Measures, relative_radius: float, forcing: float) -> None:
        """(6.49) and (6.50), but never tighter than the step or `tol` can make use of."""
        enough = self._tol / max(measures.error, self._tol)
        tied = conditions.solve_tolerance(measures.infeasibility, relative_radius)
        useful = min(useful_accuracy(measures.error), forcing)
        self.of_step = self.of(max(tied, TRIP.margin * enough, useful))


class NormalResponse(NamedTuple):
    """How the whole Newton step changes the reduced gradient and the multiplier (5.94)."""

    gradient: Vector
    multiplier: Vector
    curvature: float
    """Of the model, along that step."""


class Quadratic:
    """The model with a Hessian H by x. A product with W^T H W takes two solves.

    An `rtol` of None asks for the accuracy of a step.
    """

    def __init__(self, point: ReducedPoint, hessian: LinearMap, accuracy: Accuracy) -> None:
        self.point, self.hessian, self._accuracy = point, hessian, accuracy
        self._last: tuple[Vector, float, Vector] | None = None
        self._last_product: tuple[Vector, Vector] | None = None

    def lift(self, step: Vector, rtol: float | None = None) -> Vector:
        """W step. Curvature, product and trust region ask for the same one in turn."""
        rtol = self._accuracy.of(rtol)
        if self._last is None or self._last[0] is not step or self._last[1] > rtol:
            self.forget()
            self._last = step, rtol, self.point.lift(step, rtol)
        return self._last[2]

    def forget(self) -> None:
        """Free the vectors of the last step."""
        self._last = self._last_product = None

    def known_lift(self, step: Vector) -> Vector | None:
        """W step, if it has just been solved for."""
        return self._last[2] if self._last is not None and self._last[0] is step else None

    def tolerance_for(self, share: float) -> float:
        """For a change that is this share of a step."""
        return self._accuracy.of(quotient(self._accuracy.of_step, min(share, 1.0)))

    def curvature(self, step: Vector, rtol: float | None = None) -> float:
        lifted = self.lift(step, rtol)
        return self.point.model.variables.dot(lifted, self._times_hessian(lifted))

    def round_off(self, step: Vector) -> float:
        """In the curvature. That of a seminorm along a constant is nothing else."""
        space, lifted = self.point.model.variables, self.lift(step, TRIP.loosest_solve)
        return ROUND_OFF * space.dot(np.abs(lifted), np.abs(self.hessian(space.signs * lifted)))

    def resolved_curvature(self, step: Vector) -> float:
        """Roughly, and zero if it is round-off."""
        value = self.curvature(step, TRIP.loosest_solve)
        return value if abs(value) > self.round_off(step) else 0.0

    def product(self, step: Vector, rtol: float | None = None) -> Vector:
        product, self._last_product = self._times_hessian(self.lift(step, rtol)), None
        return self.point.reduce(product, self._accuracy.of(rtol))[0]

    def _times_hessian(self, lifted: Vector) -> Vector:
        if self._last_product is None or self._last_product[0] is not lifted:
            self._last_product = lifted, self.hessian(lifted)
        return self._last_product[1]

    @cached_property
    def normal_response(self) -> NormalResponse:
        point, rtol = self.point, self._accuracy.of(self._accuracy.of_step / TRIP.loosest_solve)
        product = self.hessian(point.normal)
        curvature = point.model.variables.dot(point.normal, product)
        return NormalResponse(*point.reduce(product, rtol), curvature)


class ReducedQuadratic(Quadratic):
    """The model with a Hessian by the control alone (5.32). Its products take no solve."""

    def __init__(self, point: ReducedPoint, hessian: LinearMap, accuracy: Accuracy) -> None:
        def padded(step: Vector) -> Vector:
            state, control = split(point.model, step)
            return np.concatenate([0 * state, hessian(control)])

        super().__init__(point, padded, accuracy)
        self._reduced = hessian

    def curvature(self, step: Vector, rtol: float | None = None) -> float:
        return self.point.model.controls.dot(step, self._reduced(step))

    def product(self, step: Vector, rtol: float | None = None) -> Vector:
        return self._reduced(step)

    def round_off(self, step: Vector) -> float:
        return 0.0

    @cached_property
    def normal_response(self) -> NormalResponse:
        model, normal = self.point.model, self.point.normal
        curvature = self.curvature(split(model, normal)[1])
        return NormalResponse(model.controls.zeros(), model.states.zeros(), curvature)


def quadratic_model(
    kind: str, point: ReducedPoint, pairs: list[Pair], accuracy: Accuracy
) -> Quadratic:
    """BFGS starts from the objective's own curvature, as the thesis starts from gamma I."""
    linear, model = point.linearization, point.model
    if kind == "exact":
        return Quadratic(point, point.hessian, accuracy)
    if kind == "gauss-newton":
        return Quadratic(point, linear.objective_hessian, accuracy)
    if kind == "full-bfgs":
        return Quadratic(point, bfgs(model.variables, linear.objective_hessian, pairs), accuracy)
    stand_in = _unregularised_curvature(point, pairs)
    return ReducedQuadratic(
        point,
        bfgs(
            model.controls, lambda step: linear.control_block.apply(step) + stand_in * step, pairs
        ),
        accuracy,
    )


def _unregularised_curvature(point: ReducedPoint, pairs: list[Pair]) -> Vector:
    """A diagonal for controls that have no regularisation: the flattest curvature seen."""
    controls = point.model.controls
    diagonal = controls.zeros()
    for part in controls.parts:
        if controls.any(point.linearization.control_block.lumped[part] > 0):
            continue
        weights = controls.weights[part]
        seen = [
            quotient(controls.dot(step[part], change[part]), controls.dot(weights, step[part] ** 2))
            for step, change in pairs
        ]
        diagonal[part] = weights * min((value for value in seen if value > 0), default=0.0)
    return diagonal
