"""The data of a finished solve, which the rest of this package shows."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ..solvers.driver import Iteration, Status
from ..solvers.space import Vector

if TYPE_CHECKING:
    from .annotations import Annotations


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The data of a `Result`. Its numbers are the same on all ranks."""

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
    objectives: Vector | None = field(default=None, repr=False)
    """With `Scenarios`: each one's objective."""
    mesh_quality: float | None = field(default=None, repr=False)
    """With a `Shape`: the worst cell's quality on the moved mesh, from 0 to 1."""
    _comm: MPI.Comm = field(repr=False)
    _writers: MPI.Comm | None = field(default=None, repr=False)
    """All ranks, where groups of them each hold the whole result on their own `_comm`."""
    _annotations: "Annotations | None" = field(default=None, repr=False)
    _iterate: Any = field(default=None, repr=False)
    """The solver's x, multiplier and bound multiplier, and the model's settings. Not stored."""

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def _has_fields(self) -> bool:
        return self.state is not None

    def summary(self) -> dict[str, Any]:
        """The scalar fields and the counts, ready for JSON."""
        names = "converged status message method objective iterations optimality infeasibility"
        names += " seconds counts" + " mesh_quality" * (self.mesh_quality is not None)
        return {name: getattr(self, name) for name in names.split()}
