"""Methods that treat state and control alike, and so need no regular state Jacobian.

`InteriorMethod` gives each of them bounds, inequalities and a phase 1.
"""

from .dci import Dci, DciOptions
from .inexact_sqp import InexactSqp, InexactSqpOptions
from .primal_dual import PrimalDual, PrimalDualOptions
from .trins import Trins, TrinsOptions

__all__ = [
    "Dci",
    "DciOptions",
    "InexactSqp",
    "InexactSqpOptions",
    "PrimalDual",
    "PrimalDualOptions",
    "Trins",
    "TrinsOptions",
]
