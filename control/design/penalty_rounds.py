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
from ..solvers.space import Vector

WEIGHT_TOLERANCE = 4.0  # the factor by which the weight may be off, before it is renewed


class PenaltyRounds(Wrapper):
    """The objective may be far steeper at the start than at the solution.

    The penalty then weighs too much, and the solve goes on with less.
    """

    def __init__(
        self,
        open_inner: Opener,
        resources: Resources,
        weight: fem.Constant,
        share: float,
        traction: int,
    ) -> None:
        """The weight is to be `share` of the objective's scale in the control `traction`."""
        self._open_inner, self._owned = open_inner, resources.enter_context(Resources())
        self._weight, self._share, self._traction = weight, share, traction
        self._earlier_counts: Counter[str] = Counter()
        super().__init__(open_inner(self._owned))

    @property
    def counts(self) -> Counter[str]:
        return self._earlier_counts + self.inner.counts

    def first_round(self) -> None:
        self.inner.first_round()
        wanted = self.inner.of_first(self._weight_at, self.inner.start)
        if not 1 / WEIGHT_TOLERANCE <= float(self._weight) / wanted <= WEIGHT_TOLERANCE:
            self._reopen(wanted, self.inner.start)

    def next_round(self, x: Vector, tol: float) -> bool:
        if self.inner.next_round(x, tol):
            return True
        wanted, penalty = self._weight_at(self.inner, x), self.inner.added_cost(x)
        # A penalty that exceeds the objective may itself be what keeps that steep.
        dominates = penalty > abs(self.inner.evaluate(x).objective - penalty)
        if is_too_heavy := float(self._weight) > wanted * (1 if dominates else WEIGHT_TOLERANCE):
            self._reopen(wanted, x)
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

    def _weight_at(self, model: Any, x: Vector) -> float:
        """A power of two, which round-off on another number of ranks does not change."""
        scale = 0.0
        with suppress(Breakdown):
            scale = _objective_scale(model, model.controls.parts[self._traction], x)
        return 2.0 ** round(math.log2(self._share * (scale or 1.0)))


def _objective_scale(model: Any, part: slice, x: Vector) -> float:
    """By about how much the reduced objective changes if a control changes by 1 everywhere.

    It is the larger of its slope, and of its curvature along the control or the gradient.
    """
    controls, reduction = model.controls, Reduction(model, x)
    own = np.zeros(controls.local_size, dtype=bool)
    own[part] = ~model.box[model.states.local_size :].fixed[part]
    unit, gradient = controls.norm(1.0 * own), own * reduction.gradient
    direction = own * split(model, x)[1]
    direction = direction if controls.any(direction != 0) else gradient / controls.weights
    if not (length := controls.norm(direction)):
        return 0.0
    curvature = controls.dot(direction, reduction.hessian_product(direction)) / length**2
    return max(controls.dual_norm(gradient) * unit, abs(curvature) * unit**2)
