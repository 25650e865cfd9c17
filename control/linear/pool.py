"""The solvers for a series of matrices, such as those of all time steps."""

from ..solvers.space import Vector
from .context import SolverContext, Source
from .matrices import Resources
from .memory import Budget
from .multigrid.geometric import LatticeMultigrid
from .settings import LATTICE_FROM, NOT_THE_USERS
from .solver import LinearSolver

AS_GOOD_AS_LINEAR = 1e-8  # a low-rank update of the inverse may cancel six of its digits


class SolverPool:
    """Multigrid on lattices goes first, where it applies, and one instance serves all matrices.

    After that each matrix has its own solver. If memory is short, neighbours share one.
    """

    def __init__(self, context: SolverContext, sources: list[Source], budget: Budget) -> None:
        self._context, self._sources = context, sources
        self._budget = budget
        order = {source: index for index, source in enumerate(dict.fromkeys(sources))}
        self._order, self._distinct = [order[source] for source in sources], len(order)
        self._solvers = [LinearSolver(context)]
        self._sized = self._distinct == 1
        self._lattices = context.resources.enter_context(Resources())
        applies = _lattices_suit(context)
        self._multigrid = LatticeMultigrid(context, self._lattices) if applies else None

    def solve(
        self,
        index: int,
        rhs: Vector,
        rtol: float,
        guess: Vector | None = None,
        transpose: bool = False,
    ) -> Vector:
        task = self._sources[index], rhs, rtol, guess, transpose
        if self._multigrid is not None:
            if (solution := self._multigrid.solve(*task)) is not None:
                return solution
            self._give_up_lattices()
        if not self._sized:
            self._fill()
        return self._solvers[self._order[index] * len(self._solvers) // self._distinct].solve(*task)

    def precondition(self, index: int, rhs: Vector) -> Vector:
        """A rough solution that is linear in `rhs`, as that of a Krylov method is not."""
        if self._multigrid is not None:
            if (solution := self._multigrid.precondition(self._sources[index], rhs)) is not None:
                return solution
            self._give_up_lattices()
        return self.solve(index, rhs, AS_GOOD_AS_LINEAR)

    def _give_up_lattices(self) -> None:
        self._multigrid = None
        self._lattices.close()

    def _fill(self) -> None:
        first = self._solvers[0]
        first.prepare(self._sources[0])
        more = self._budget.claim(int(min(self._distinct, first.most_instances)) - 1, first.bytes)
        self._solvers += [LinearSolver(self._context) for _ in range(more)]
        self._sized = True


def _lattices_suit(context: SolverContext) -> bool:
    if len(context.splits) != 1 or context.overrides.keys() - NOT_THE_USERS:
        return False
    (split,) = context.splits
    is_large = split.nodes > LATTICE_FROM[context.dimension]
    return is_large and split.points is not None and split.entries.shape[1] == 1
