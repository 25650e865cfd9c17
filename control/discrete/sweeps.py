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
        """Like `_own`, with rows and columns counted within their steps."""
        self.blocks: list[Block] = []
        """Both kinds, as they lie in x."""
        for kernel, step, block in assembler.entries():
            first = layout.rows(step).start
            if kernel.arguments[1] in layout.states:
                self._own[step].append(block.shifted(-first, -first))
            elif kernel.arguments[1] in layout.previous and step > 0:
                self._coupling[step].append(block.shifted(-first, layout.step_size - first))
            else:
                continue
            self.blocks.append(block)

    def shift(self, diagonal: Vector | None) -> None:
        for step, square in enumerate(self._squares):
            square.set_shift(None if diagonal is None else diagonal[self._layout.rows(step)])

    def growth_factors(self) -> Vector:
        """By how much each step amplifies what a disturbance of the first has become."""
        self._counts["state_solves"] += 1
        layout = self._layout
        seed = np.random.default_rng(layout.comm.rank).standard_normal(layout.step_size)
        factors, size, state = [], 0.0, np.zeros(layout.step_size)
        for step in layout.timeline.steps:
            load, is_seeded = np.zeros(layout.step_size), not size > 0
            _add_products(self._coupling[step], state / (size or 1.0), load)
            state = self._solve_step(step, seed if is_seeded else load, ROUGHLY)
            size = math.sqrt(reduced(layout.comm, state @ state))
            factors.append(1.0 if is_seeded else size)
        return np.array(factors)

    def solve(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        """A forward sweep, which lifts the Dirichlet rows."""
        self._counts["state_solves"] += 1
        layout, solution = self._layout, np.zeros(len(rhs))
        by_step, loads = layout.by_step(solution), layout.by_step(rhs)
        boundary = solution[self._dirichlet.rows] = rhs[self._dirichlet.rows]
        must_lift = self._dirichlet.exists and reduced(layout.comm, boundary.any())
        guesses = self._guesses() if guess is None else None
        for step in layout.timeline.steps[self._first_loaded(rhs) :]:
            load = loads[step].copy()
            if self._coupling[step]:
                _add_products(self._coupling[step], -self.discounts[step] * by_step[step - 1], load)
            if must_lift:
                _add_products(self._own[step], -by_step[step], load)
            by_step[step] += self._solve_step(step, load, rtol, guess, guesses=guesses)
        return solution

    def solve_transpose(self, rhs: Vector, rtol: float) -> Vector:
        """A backward sweep. The Dirichlet rows' multipliers follow from the others."""
        self._counts["adjoint_solves"] += 1
        layout, solution, fixed = self._layout, np.empty(len(rhs)), self._dirichlet.step_rows
        by_step, loads, guesses = layout.by_step(solution), layout.by_step(rhs), self._guesses()
        load = loads[-1].copy()
        for step in reversed(layout.timeline.steps):
            boundary = load[fixed]
            inner = by_step[step]
            inner[:] = self._solve_step(step, load, rtol, transpose=True, guesses=guesses)
            if self._dirichlet.exists:
                _add_products(self._own[step], inner, load, transpose=True)
                boundary -= load[fixed]
            if step:
                load, after = loads[step - 1].copy(), -self.discounts[step] * inner
                _add_products(self._coupling[step], after, load, transpose=True)
            inner[fixed] = boundary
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


def _add_products(
    blocks: list[Block], vector: Vector, out: Vector, transpose: bool = False
) -> None:
    for block in blocks:
        rows, columns = (block.columns, block.rows) if transpose else (block.rows, block.columns)
        block.matrix.add_product(vector[columns], out[rows], transpose)


def largest_product(factors: Vector) -> float:
    """Of any run of successive ones."""
    logarithms = np.log(np.maximum(factors, EPSILON)).cumsum()
    return float(np.exp((logarithms - np.minimum.accumulate(logarithms)).max()))
