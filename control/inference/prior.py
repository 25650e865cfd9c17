"""Gaussian priors on controls."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import ufl
from dolfinx import fem

from ..errors import ModelError
from ..unknowns.field import Source

# The Robin coefficient over kappa, by dimension. It keeps the variance near a flat boundary close
# to that inside. On a half-space they differ by at most 10% in 1D, by 14% in 2D, with hIPPYlib's
# value, and by 8% in 3D, where that excess offsets what a coarse mesh takes away.
ROBIN = {1: 0.49, 2: 1 / 1.42, 3: 0.85}


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian prior on a control, which adds its negative log-density to the objective.

    For a field it is the Matern prior of the squared elliptic operator; for a Constant, a plain
    normal one. Components, and the steps of a control that varies in time, are independent.

    Args:
        control: One of the problem's controls.
        sigma: The standard deviation: a number, or anything that a bound may be.
        length: For a field, the distance at which the correlation has fallen to about 0.14.
        mean: A number, a Function or a UFL expression.
    """

    control: Source
    sigma: Any = 1.0
    length: float | fem.Constant | None = None
    mean: Any = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.control, fem.Function | fem.Constant):
            raise ModelError(f"A prior is for a Function or a Constant, not {self.control!r:.80}.")
        if isinstance(self.sigma, Real) and not 0 < float(self.sigma) < math.inf:
            raise ModelError(f"A prior's sigma must be positive and finite, not {self.sigma}.")
        if not is_field(self):
            if self.length is not None:
                raise ModelError("A Constant's prior has no correlation length.")
            return
        correlation_length(self)
        if self.control.ufl_element() not in ufl.H1:
            raise ModelError(
                "A prior's field must be continuous. Take a Lagrange space for the control, or "
                "write a regularisation into the objective."
            )


def is_field(prior: Prior) -> bool:
    return isinstance(prior.control, fem.Function) and not prior.control.ufl_element().is_real


def correlation_length(prior: Prior) -> float:
    length = prior.length
    is_number = isinstance(length, Real) or (
        isinstance(length, fem.Constant) and not length.ufl_shape
    )
    if length is None or not is_number or not 0 < float(length) < math.inf:
        raise ModelError(f"A field's prior needs a positive correlation length, not {length!r}.")
    return float(length)


def matern_coefficients(length: float, dimension: int) -> tuple[float, float, float]:
    """The factors of stiffness, mass and boundary mass in A that give A^-1 M A^-1 variance 1.

    The length is the range of Lindgren, Rue and Lindstrom, as in hIPPYlib.
    """
    smoothness = 2 - dimension / 2
    kappa = math.sqrt(8 * smoothness) / length
    stiffness = math.sqrt(math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2))
    stiffness /= kappa**smoothness
    return stiffness, stiffness * kappa**2, stiffness * ROBIN[dimension] * kappa
