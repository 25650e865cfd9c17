"""Fits the weight of a `Shape`'s penalty to the objective: at the start, and at the solution."""

import math
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
from dolfinx import fem

from ..compiled.layer import Opener
from ..discrete.reduction import Reduction
from ..discrete.wrapper import Wrapper
from ..linear.matrices import Resources
from ..solvers.protocol import Breakdown, split
from ..solvers.space import Mask, Vector

# The weight, against the objective's scale and the order of the discretisation error. On problems
# with known optima, the penalty then shifts the objective by a fifth of that error or less.
PENALTY = 0.05
WEIGHT_TOLERANCE = 4.0  # the factor by which the weight may be off, before it is renewed
POWER_LAW = 16.0  # curvature over value, for integrals that grow with the size's fourth power
STIFFEST = 1e8  # term against the others. It also ends the rounds if the objective tends to zero.


class PenaltyRounds(Wrapper):
    """A weight that suits a steep start, or one stiff term, would hold the shape back.

    The solve then goes on with less.
    """

    def __init__(
        self,
        open_inner: Opener,
        resources: Resources,
        weight: fem.Constant,
        resolution: float,
        traction: int,
    ) -> None:
        """`resolution` is the relative discretisation error, and `traction` a control's index."""
        self._open_inner, self._owned = open_inner, resources.enter_context(Resources())
        self._weight, self._resolution, self._traction = weight, resolution, traction
        self._earlier_counts: Counter[str] = Counter()
        super().__init__(open_inner(self._owned))

    @property
    def counts(self) -> Counter[str]:
        return self._earlier_counts + self.inner.counts

    def first_round(self) -> None:
        self.inner.first_round()
        lightest, heaviest = self.inner.of_first(self._weights_at, self.inner.start)
        if not lightest / WEIGHT_TOLERANCE <= float(self._weight) <= heaviest * WEIGHT_TOLERANCE:
            self._reopen(heaviest, self.inner.start)

    def next_round(self, x: Vector, tol: float) -> bool:
        if self.inner.next_round(x, tol):
            return True
        lightest, _ = self._weights_at(self.inner, x)
        if is_too_heavy := float(self._weight) > lightest * WEIGHT_TOLERANCE:
            self._reopen(lightest, x)
        return is_too_heavy

    @property
    def settings(self) -> dict[str, Any]:
        return {**(self.inner.settings or {}), "weight": float(self._weight)}

    @settings.setter
    def settings(self, saved: dict[str, Any] | None) -> None:
        others = dict(saved or {})
        if (weight := others.pop("weight", float(self._weight))) != float(self._weight):
            self._reopen(weight, self.inner.start)
        self.inner.settings = others or None

    def _reopen(self, weight: float, start: Vector) -> None:
        """The model is made anew, since it keeps matrices that hold the weight."""
        self.inner.publish(start)
        settings, self._earlier_counts = self.inner.settings, self.counts
        self._owned.close()
        self._weight.value = weight
        self.inner = self._open_inner(self._owned)
        self.inner.settings = settings

    def _weights_at(self, model: Any, x: Vector) -> tuple[float, float]:
        """For the curvature that the objective's value accounts for, and for all of it.

        They are powers of two, which round-off on another number of ranks does not change.
        """
        slope = curvature = value = 0.0
        with suppress(Breakdown):
            slope, curvature = _slope_and_curvature(model, _moving(model, self._traction), x)
            value = abs(model.evaluate(x).objective - model.added_cost(x))
        soft = min(max(POWER_LAW * value, curvature / STIFFEST), curvature)
        lightest, heaviest = (
            2.0 ** round(math.log2(PENALTY * self._resolution * (max(slope, each) or 1.0)))
            for each in (soft, curvature)
        )
        return lightest, heaviest


def _moving(model: Any, control: int) -> Mask:
    own = np.zeros(model.controls.local_size, dtype=bool)
    own[model.controls.parts[control]] = True
    return own & ~model.box[model.states.local_size :].fixed


def _slope_and_curvature(model: Any, own: Mask, x: Vector) -> tuple[float, float]:
    """Of the reduced objective, if these entries of the control change by 1.

    The curvature is that along the control, or else along the gradient.
    """
    controls, reduction = model.controls, Reduction(model, x)
    unit, gradient = controls.norm(1.0 * own), own * reduction.gradient
    direction = own * split(model, x)[1]
    direction = direction if controls.any(direction != 0) else gradient / controls.weights
    if not (length := controls.norm(direction)):
        return 0.0, 0.0
    curvature = controls.dot(direction, reduction.hessian_product(direction)) / length**2
    return controls.dual_norm(gradient) * unit, abs(curvature) * unit**2
