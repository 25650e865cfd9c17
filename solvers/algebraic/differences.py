"""Jacobians by second-order differences, from values at allowed points only."""

import math
from collections.abc import Callable

import numpy as np

from ..protocol import Breakdown
from ..space import Mask, Vector

HALVINGS = 60  # of a step, before no allowed point is left beside x
SLACK = 30  # a step may be this much too long, which costs three of its ten digits


class Differences:
    """The step is the cube root of the values' precision, times each variable's size.

    That size is max(|x|, 1), unless the function's curvature shows the variable's unit to be
    far smaller.
    """

    def __init__(
        self, function: Callable[[Vector], Vector], allows: Callable[[Vector], bool], fixed: Mask
    ) -> None:
        self._function, self._allows, self._fixed = function, allows, fixed
        self._largest_value = 0.0

    def jacobian(self, x: Vector, precision: float) -> Vector:
        """The column of a fixed variable is zero."""
        here, root = self._function(x), precision ** (1 / 3)
        self._largest_value = max(self._largest_value, float(np.linalg.norm(here)))
        jacobian = np.zeros((len(here), len(x)))
        for index in map(int, np.flatnonzero(~self._fixed)):
            size = max(abs(x[index]), 1.0)
            while True:
                jacobian[:, index], curvature = self._derivatives(x, here, index, root * size)
                shorter = max(self._natural(jacobian[:, index], curvature, size), abs(x[index]))
                if not SLACK * shorter < size or size < precision**2:
                    break
                size = max(shorter, root * size)  # an estimate from so far out may overshoot
        return jacobian

    def _natural(self, slope: Vector, curvature: float, size: float) -> float:
        """The length over which the curvature rivals the function's values or its slope."""
        if not math.isfinite(curvature):
            return 0.0
        rivals = math.sqrt(self._largest_value * curvature) + float(np.linalg.norm(slope))
        return rivals / curvature if rivals and curvature else size

    def _derivatives(
        self, x: Vector, here: Vector, index: int, length: float
    ) -> tuple[Vector, float]:
        """The first, and the second's norm: central, or one-sided near the edge of the domain."""
        function, allows, step = self._function, self._allows, np.zeros_like(x)
        for _ in range(HALVINGS):
            step[index] = length
            if allows(x + step) and allows(x - step):
                ahead, behind = function(x + step), function(x - step)
                bend = float(np.linalg.norm(ahead - 2 * here + behind))
                return (ahead - behind) / (2 * length), bend / length**2
            for side in (step, -step):
                if allows(x + side) and allows(x + 2 * side):
                    near, far = function(x + side), function(x + 2 * side)
                    bend = float(np.linalg.norm(far - 2 * near + here))
                    return (4 * near - far - 3 * here) / (2 * side[index]), bend / length**2
            length /= 2
        raise Breakdown(f"no feasible point differs from x in entry {index} alone")
