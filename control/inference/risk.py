"""One number from the scenarios' objectives: their mean, or their conditional value at risk."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ..errors import ModelError
from ..solvers.space import Vector

SHARPENING = 5.0  # per round; more saves rounds, but each then takes more iterations


@dataclass(frozen=True)
class CVaR:
    """The conditional value at risk: the mean over the worst 1 - `level` of the scenarios."""

    level: float

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0 <= self.level < 1:
            raise ModelError(f"CVaR's level must be at least 0 and below 1, not {self.level!r}.")


@dataclass(frozen=True)
class Assessment:
    """A risk's value and derivatives, by the scenarios' objectives."""

    value: float
    shares: Vector
    """The gradient. It sums to one."""
    curvatures: Vector
    """The Hessian is diag(s) - s s^T / sum(s)."""

    def hessian(self, changes: Vector) -> Vector:
        return self.curvatures * (changes - self.curvatures @ changes / self.curvatures.sum())


@dataclass(frozen=True)
class Risk:
    """The maximum of  q . J - smoothing / 2 * sum((q - anchor)**2 / caps)  over the shares
    0 <= q <= caps that sum to one.

    With caps = weights / (1 - level) and no smoothing, this is CVaR. With infinite smoothing it
    is the mean under the anchor. Moving the anchor to the last shares is the method of
    multipliers, so the rounds reach the exact CVaR before the smoothing vanishes.
    """

    caps: Vector
    anchor: Vector
    smoothing: float

    @property
    def is_linear(self) -> bool:
        return math.isinf(self.smoothing)

    def assess(self, objectives: Vector) -> Assessment:
        if self.is_linear or not self.smoothing:
            shares = self.anchor if self.is_linear else self._worst_first(objectives)
            return Assessment(float(shares @ objectives), shares, np.zeros_like(shares))
        counts = self.caps > 0
        anchor = np.divide(self.anchor, self.caps, out=np.zeros_like(self.caps), where=counts)
        levels = anchor + (objectives - self._worst_first(objectives) @ objectives) / self.smoothing
        filled = np.clip(levels - self._threshold(levels), 0, 1)
        shares, is_between = self.caps * filled, (filled > 0) & (filled < 1)
        value = shares @ objectives - self.smoothing / 2 * self.caps @ (filled - anchor) ** 2
        return Assessment(float(value), shares, is_between * self.caps / self.smoothing)

    def sharpened(self, objectives: Vector, tol: float) -> "Risk | None":
        """The next round's risk, or None if this one's minimum is CVaR's.

        This risk is nowhere above CVaR, so the gap between the two bounds the error.
        """
        here, worst = self.assess(objectives), self._worst_first(objectives)
        gap = float(worst @ objectives) - here.value
        if gap <= tol * (worst + here.shares) @ np.abs(objectives):
            return None
        smoothing = gap if self.is_linear else self.smoothing / SHARPENING
        return replace(self, anchor=here.shares, smoothing=smoothing)

    def _worst_first(self, objectives: Vector) -> Vector:
        order, shares = np.argsort(-objectives), np.empty_like(self.caps)
        shares[order] = np.diff(np.minimum(np.cumsum(self.caps[order]), 1), prepend=0)
        return shares

    def _threshold(self, levels: Vector) -> float:
        """The shares' sum falls as it rises, and is linear between the knots."""
        knots = np.unique([levels - 1, levels])[::-1]
        sums = np.clip(levels - knots[:, np.newaxis], 0, 1) @ self.caps
        return float(np.interp(1.0, sums, knots))
