"""Layers rewrite a statement before it is compiled, and map the values back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from ..linear.matrices import Resources
from ..solvers.space import Vector
from .statement import Statement
from .unknowns import Unknowns

type Opener = Callable[[Resources], Any]
"""Reads the user's present data into a new model, as `interface/user_model.py` describes it."""


@dataclass
class Solution:
    """A result's fields, by the state or control that each belongs to."""

    values: dict[Any, Any]
    adjoints: dict[Any, Any]
    state_multipliers: dict[Any, Any]
    multipliers: Vector
    extras: dict[str, Any] = field(default_factory=dict)
    """Further attributes of the `Result`."""


class Layer:
    """A subclass takes a statement, and keeps the rewritten one. All calls are collective.

    `load` runs in the order in which the layers were applied; `publish` and `report` in reverse.
    """

    statement: Statement
    comm: MPI.Comm | None = None
    """The ranks that solve together, if they are more than the mesh's."""
    needs_solved_start = False
    """Whether an optimisation must begin with a forward solve."""
    allows_continuation = True
    """Whether the penalties in its objective may be given less weight for a while."""
    wraps_last = False
    """Whether its wrapper goes around those of all other layers."""

    def load(self, unknowns: Unknowns) -> None:
        """Before any computation: read the user's data, and set this layer's own unknowns."""

    def wrap(self, open_inner: Opener, resources: Resources) -> Any:
        """The model that the solvers get."""
        return open_inner(resources)

    def added_cost(self) -> float:
        """What this layer has added to the objective, at the step that the forms now see."""
        return 0.0

    def polish(self, model: Any, x: Vector, bound_multiplier: Vector, tol: float) -> Vector:
        """A converged iterate of the solvers' model, with changes that stay within `tol`."""
        return x

    def publish(self, unknowns: Unknowns) -> None:
        """After an iterate is stored: set the user's unknowns that this layer has replaced."""

    def report(self, solution: Solution) -> None:
        """Add the entries of the unknowns that this layer has replaced, or change some."""
