"""Solves with the state Jacobian of all steps, which is block bidiagonal."""

from collections import defaultdict

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.block_matrix import BlockMatrix
from ..linear.context import SolverContext
from ..linear.matrices import Block
from ..linear.memory import Budget
from ..linear.pool import SolverPool
from ..solvers.space import Vector, reduced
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

    def solve(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        """A forward sweep, which lifts the Dirichlet rows."""
        self._counts["state_solves"] += 1
        layout, solution, remaining = self._layout, np.zeros_like(rhs), rhs.copy()
        boundary = solution[self._dirichlet.rows] = rhs[self._dirichlet.rows]
        must_lift = self._dirichlet.exists and reduced(layout.comm, boundary.any())
        for step in layout.timeline.steps:
            rows, known = layout.rows(step), self._coupling[step]
            for block in known + self._own[step] if must_lift else known:
                block.matrix.add_product(-solution[block.columns], remaining[block.rows])
            solution[rows] += self._solve_step(step, remaining[rows], rtol, guess)
        return solution

    def solve_transpose(self, rhs: Vector, rtol: float) -> Vector:
        """A backward sweep. The Dirichlet rows' multipliers follow from the others."""
        self._counts["adjoint_solves"] += 1
        layout, solution, remaining = self._layout, np.zeros_like(rhs), rhs.copy()
        for step in reversed(layout.timeline.steps):
            rows, known = layout.rows(step), self._coupling[step]
            solution[rows] = self._solve_step(step, remaining[rows].copy(), rtol, transpose=True)
            for block in self._own[step] + known if self._dirichlet.exists else known:
                block.matrix.add_product(-solution[block.rows], remaining[block.columns], True)
        solution[self._dirichlet.rows] = remaining[self._dirichlet.rows]
        return solution

    def _solve_step(
        self,
        step: int,
        rhs: Vector,
        rtol: float,
        guess: Vector | None = None,
        transpose: bool = False,
    ) -> Vector:
        fixed = self._dirichlet.step_rows
        rhs[fixed] = 0.0
        if guess is not None:
            guess = guess[self._layout.rows(step)].copy()
            guess[fixed] = 0.0
        # The steps' errors add up (thesis, 6.5.1).
        rtol = max(rtol / len(self._squares), TIGHTEST)
        solution = self._pool.solve(step, rhs, rtol, guess, transpose)
        solution[fixed] = 0.0
        return solution
