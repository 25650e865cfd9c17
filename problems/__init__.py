"""Ready-made models, from Vicente's thesis. Each function returns a problem to `solve`."""

from .elliptic import bratu, semilinear
from .heat import heat_probe

__all__ = ["bratu", "heat_probe", "semilinear"]
