"""The solvers for a series of matrices, such as those of all time steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..solvers.space import Vector
from .context import Factorization, SolverContext, Source
from .costs import Losses
from .matrices import Resources
from .memory import Budget, free_megabytes
from .multigrid.geometric import LatticeMultigrid, Lattices
from .settings import LATTICE_FROM, NOT_THE_USERS
from .solver import LinearSolver

AS_GOOD_AS_LINEAR = 1e-8  # a low-rank update of the inverse may cancel six of its digits
FREE_SHARE = 0.25  # of the free memory: the most for a factorisation that only saves time

type Solver = LatticeMultigrid | LinearSolver


class SolverPool:
    """Each matrix has its own solver. If memory is short, neighbours share one.

    Multigrid on lattices goes first, where it applies.
    """

    def __init__(self, context: SolverContext, sources: list[Source], budget: Budget) -> None:
        self._owned = context.resources.enter_context(Resources())
        self._context, self._sources = replace(context, resources=self._owned), sources
        self._budget, self._claimed = budget, 0.0
        order = {source: index for index, source in enumerate(dict.fromkeys(sources))}
        self._order, self._distinct = [order[source] for source in sources], len(order)
        self._seats: list[Seat] = []
        self._make: Callable[[SolverContext], Solver] = LinearSolver
        if _lattices_suit(context):
            self._make = partial(LatticeMultigrid, lattices=Lattices(self._owned))

    def solve(
        self,
        index: int,
        rhs: Vector,
        rtol: float,
        guess: Vector | None = None,
        transpose: bool = False,
    ) -> Vector:
        task = self._sources[index], rhs, rtol, guess, transpose
        while (solution := self._seat(index).solve(*task)) is None:
            self._give_up_lattices()
        return solution

    def precondition(self, index: int, rhs: Vector) -> Vector:
        """A rough solution that is linear in `rhs`, as that of a Krylov method is not."""
        if isinstance(solver := self._seat(index).solver, LatticeMultigrid):
            if (solution := solver.precondition(self._sources[index], rhs)) is not None:
                return solution
            self._give_up_lattices()
        return self.solve(index, rhs, AS_GOOD_AS_LINEAR)

    @property
    def iterates(self) -> bool:
        """Whether a guess saves time."""
        return self._seat(0).solver.factorization is None

    def _seat(self, index: int) -> "Seat":
        if not self._seats:
            self._fill()
        return self._seats[self._order[index] * len(self._seats) // self._distinct]

    def _fill(self) -> None:
        new = partial(Seat, self._context, self._make, self._budget)
        first, more = new(), 0
        if self._distinct > 1:
            first.solver.prepare(self._sources[0])
            most, size = int(min(self._distinct, first.solver.most_instances)), first.solver.bytes
            more = self._budget.claim(most - 1, size)
            self._claimed = more * size
        self._seats = [first, *(new() for _ in range(more))]

    def _give_up_lattices(self) -> None:
        self._owned.close()
        self._budget.left += self._claimed
        self._make, self._seats, self._claimed = LinearSolver, [], 0.0


class Seat:
    """One solver. A factorisation takes its place once that would have been much the quicker."""

    def __init__(
        self, context: SolverContext, make: Callable[[SolverContext], Solver], budget: Budget
    ) -> None:
        self._owned = context.resources.enter_context(Resources())
        self._context, self._budget = replace(context, resources=self._owned), budget
        self.solver = make(self._context)
        self._losses: Losses | None = None
        self._is_final = context.dimension == 1 or _has_users_solver(context)

    def solve(
        self, source: Source, rhs: Vector, rtol: float, guess: Vector | None, transpose: bool
    ) -> Vector | None:
        counts, matrix = self._context.counts, self.solver.matrix
        iterations, loads = counts["krylov_iterations"], matrix.loads
        solution = self.solver.solve(source, rhs, rtol, guess, transpose)
        if solution is not None and not self._is_final:
            self._review(counts["krylov_iterations"] - iterations, matrix.loads - loads)
        return solution

    def _review(self, iterations: int, new_matrices: int) -> None:
        solver, present = self.solver, self.solver.factorization
        if present is Factorization.NATIVE or (present and solver.matrix.comm.size > 1):
            return
        losses = self._losses = self._losses or Losses(solver.matrix, self._context.dimension)
        spent = losses.costs[present].substitution if present else iterations
        for kind in losses.record(spent, new_matrices):
            losses.settle(kind)
            size = losses.costs[kind].bytes
            is_free = size < FREE_SHARE * 1e6 * free_megabytes(solver.matrix.comm)
            is_stable = kind is Factorization.MUMPS or solver.is_elliptic
            if is_stable and is_free and self._budget.claim(1, size):
                self._owned.close()
                self.solver = LinearSolver(replace(self._context, factorization=kind))
                return


def _has_users_solver(context: SolverContext) -> bool:
    return bool(context.overrides.keys() - NOT_THE_USERS)


def _lattices_suit(context: SolverContext) -> bool:
    if len(context.splits) != 1 or _has_users_solver(context):
        return False
    (split,) = context.splits
    is_large = split.nodes > LATTICE_FROM[context.dimension]
    return is_large and split.points is not None and split.entries.shape[1] == 1
