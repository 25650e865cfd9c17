"""The variants of TRIP."""

from dataclasses import dataclass
from typing import Literal

from ..options import require_choice, require_count


@dataclass(frozen=True, kw_only=True)
class TripOptions:
    """Options of the method "trip"."""

    trust_region: Literal["decoupled", "coupled"] = "decoupled"
    """Whether the region bounds the tangential step's control alone, or its state too."""
    hessian: Literal["exact", "reduced-bfgs", "full-bfgs"] = "exact"
    memory: int = 30
    """The number of pairs that the BFGS variants keep."""
    inexact: bool = True
    """Tie the accuracy of iterative state and adjoint solves to the iterate's."""
    second_order: bool = True
    """With exact Hessians: look for negative curvature before reporting convergence."""

    def __post_init__(self) -> None:
        require_choice("trust_region", self.trust_region, ("decoupled", "coupled"))
        require_choice("hessian", self.hessian, ("exact", "reduced-bfgs", "full-bfgs"))
        require_count("memory", self.memory)
