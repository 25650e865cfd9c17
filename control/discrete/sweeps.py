"""Solves with the state Jacobian of all steps, which is block bidiagonal."""

import math
from collections import defaultdict

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.block_matrix import BlockMatrix
from ..linear.context import SolverContext
from ..linear.guesses import Guesses
from ..linear.matrices import Block
from ..linear.memory import Budget
from ..linear.pool import SolverPool
from ..solvers.protocol import ROUGHLY
from ..solvers.space import EPSILON, Vector, reduced
from .assembly import MatrixAssembler

TIGHTEST = 1e-12


class Sweeps:
    def __init__(
        self,
        compiled: CompiledProblem,
        assembler: MatrixAssembler,
        squares: list[BlockMatrix],
        context: SolverContext,
        budget: Budget,
    ) -> None:
        """`squares` holds each step's derivative by its own state."""
        layout = self._layout = compiled.layout
        self._dirichlet, self._squares, self._counts = compiled.dirichlet, squares, context.counts
        self._pool = SolverPool(context, list(squares), budget)
        self.discounts = np.ones(len(squares))
        """For each step, a factor on its coupling to the one before."""
        self._own: dict[int, list[Block]] = defaultdict(list)
        self._coupling: dict[int, list[Block]] = defaultdict(list)
        for kernel, step, block in assembler.entries():
            if kernel.arguments[1] in layout.states:
                self._own[step].append(block)
            elif kernel.arguments[1] in layout.previous and step > 0:
                self._coupling[step].append(block)

    @property
    def blocks(self) -> list[Block]:
        steps = self._layout.timeline.steps
        return [block for step in steps for block in self._own[step] + self._coupling[step]]

    def shift(self, diagonal: Vector | None) -> None:
        for step, square in enumerate(self._squares):
            square.set_shift(None if diagonal is None else diagonal[self._layout.rows(step)])

    def growth_factors(self) -> Vector:
        """By how much each step amplifies what a disturbance of the first has become."""
        self._counts["state_solves"] += 1
        layout = self._layout
        solution, remaining = np.zeros((2, layout.state_size))
        seed = np.random.default_rng(layout.comm.rank).standard_normal(layout.step_size)
        factors, size = [], 0.0
        for step in layout.timeline.steps:
            rows, is_seeded = layout.rows(step), not size > 0
            for block in self._coupling[step]:
                block.matrix.add_product(solution[block.columns], remaining[block.rows])
            state = self._solve_step(step, seed if is_seeded else remaining[rows], ROUGHLY)
            size = math.sqrt(reduced(layout.comm, state @ state))
            solution[rows] = state / (size or 1.0)
            factors.append(1.0 if is_seeded else size)
        return np.array(factors)

    def solve(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        """A forward sweep, which lifts the Dirichlet rows."""
        self._counts["state_solves"] += 1
        layout, solution, remaining = self._layout, np.zeros_like(rhs), rhs.copy()
        boundary = solution[self._dirichlet.rows] = rhs[self._dirichlet.rows]
        must_lift = self._dirichlet.exists and reduced(layout.comm, boundary.any())
        guesses = self._guesses() if guess is None else None
        for step in layout.timeline.steps[self._first_loaded(rhs) :]:
            rows, known = layout.rows(step), self._coupling[step]
            for block in known:
                before = -self.discounts[step] * solution[block.columns]
                block.matrix.add_product(before, remaining[block.rows])
            for block in self._own[step] if must_lift else ():
                block.matrix.add_product(-solution[block.columns], remaining[block.rows])
            solution[rows] += self._solve_step(step, remaining[rows], rtol, guess, guesses=guesses)
        return solution

    def solve_transpose(self, rhs: Vector, rtol: float) -> Vector:
        """A backward sweep. The Dirichlet rows' multipliers follow from the others."""
        self._counts["adjoint_solves"] += 1
        layout, solution, remaining = self._layout, np.zeros_like(rhs), rhs.copy()
        guesses = self._guesses()
        for step in reversed(layout.timeline.steps):
            rows, known = layout.rows(step), self._coupling[step]
            solution[rows] = self._solve_step(
                step, remaining[rows].copy(), rtol, transpose=True, guesses=guesses
            )
            for block in self._own[step] if self._dirichlet.exists else ():
                block.matrix.add_product(-solution[block.rows], remaining[block.columns], True)
            for block in known:
                after = -self.discounts[step] * solution[block.rows]
                block.matrix.add_product(after, remaining[block.columns], True)
        solution[self._dirichlet.rows] = remaining[self._dirichlet.rows]
        return solution

    def _first_loaded(self, rhs: Vector) -> int:
        """Before that step, the solution is zero."""
        if len(self._squares) == 1:
            return 0
        return int(np.argmax(reduced(self._layout.comm, self._layout.by_step(rhs).any(axis=1)) > 0))

    def _guesses(self) -> Guesses | None:
        pays = len(self._squares) > 1 and self._pool.iterates
        return Guesses(self._layout.comm, self._layout.step_size) if pays else None

    def _solve_step(
        self,
        step: int,
        rhs: Vector,
        rtol: float,
        guess: Vector | None = None,
        transpose: bool = False,
        guesses: Guesses | None = None,
    ) -> Vector:
        fixed = self._dirichlet.step_rows
        rhs[fixed] = 0.0
        if guess is not None:
            guess = guess[self._layout.rows(step)].copy()
            guess[fixed] = 0.0
        elif guesses:
            guess = guesses.for_load(rhs)
        # The steps' errors add up (thesis, 6.5.1).
        rtol = max(rtol / len(self._squares), TIGHTEST)
        solution = self._pool.solve(step, rhs, rtol, guess, transpose)
        solution[fixed] = 0.0
        if guesses:
            guesses.add(solution)
        return solution


def largest_product(factors: Vector) -> float:
    """Of any run of successive ones."""
    logarithms = np.log(np.maximum(factors, EPSILON)).cumsum()
    return float(np.exp((logarithms - np.minimum.accumulate(logarithms)).max()))
