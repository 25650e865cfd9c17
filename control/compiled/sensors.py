"""Measurements at points."""

from dataclasses import KW_ONLY, dataclass

from dolfinx import fem
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Sensors:
    """The misfit  sum(weights * (function(points) - values)**2) / 2.

    All ranks pass the same arrays. Each solve reads them anew.

    Args:
        function: A state, or a part of one from `sub`.
        points: A row of coordinates for each sensor.
        values: An entry for each sensor, with the function's shape. In a `TransientProblem`,
            such an array for the end of each step.
        weights: A number, one for each sensor, or an array like `values`. Zero marks a gap.
    """

    function: fem.Function
    points: ArrayLike
    values: ArrayLike
    _: KW_ONLY
    weights: ArrayLike = 1.0
