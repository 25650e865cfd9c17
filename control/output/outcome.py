"""The data of a finished solve, which the rest of this package shows."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from ..solvers.driver import Iteration, Status
from ..solvers.space import Vector


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """Its numbers are the same on all ranks."""

    status: Status
    message: str
    """Why the solve ended, and what to try next."""
    method: str
    objective: float
    iterations: int
    """Rejected steps count."""
    optimality: float
    infeasibility: float
    seconds: float
    counts: dict[str, int]
    history: tuple[Iteration, ...] = field(repr=False)
    state: Any = field(repr=False)
    """A copy of the solution: a Function, a `Trajectory`, or a list for a list of states."""
    control: Any = field(repr=False)
    adjoint: Any = field(repr=False)
    """The multiplier p in the Lagrangian J + F(p)."""
    multipliers: Vector = field(repr=False)
    """For each constraint: how fast the optimum falls as its bound rises."""
    state_multiplier: Any = field(repr=False)
    """The same for the state's bounds, node by node, in the state's form. None without any."""
    _comm: MPI.Comm = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def summary(self) -> dict[str, Any]:
        """The scalar fields and the counts, ready for JSON."""
        names = "converged status message method objective iterations optimality infeasibility"
        return {name: getattr(self, name) for name in [*names.split(), "seconds", "counts"]}
