"""TRIP: the trust-region interior-point reduced SQP method.

Vicente, "Trust-Region Interior-Point Algorithms for a Class of Nonlinear Programming Problems".
Numbers of formulas and algorithms in this package are that thesis'.
"""

from .method import Trip
from .options import TripOptions

__all__ = ["Trip", "TripOptions"]
