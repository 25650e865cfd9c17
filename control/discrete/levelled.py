"""Solves with a Jacobian whose pinned values move whole levels."""

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.matrices import Block
from ..linear.options import Options
from ..solvers.space import ROUND_OFF, Vector
from .equation import Jacobian
from .workspace import Workspace


class LevelledJacobian(Jacobian):
    """A pinned value raises its component by a constant, and changes nothing else.

    A linear solver finds that up to its error only. Where the objective is flat in the level,
    that error would pass for its slope and curvature.
    """

    def __init__(
        self,
        compiled: CompiledProblem,
        imposed: list[Block],
        workspace: Workspace,
        overrides: Options,
    ) -> None:
        super().__init__(compiled, imposed, workspace, overrides)
        self._levels = compiled.levels
        self._moving = [level for level in compiled.levels.free if level.matters]

    def solve(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        if not self._moving:
            return super().solve(rhs, rtol, guess)
        levels, rhs, raised = self._levels, rhs.copy(), np.zeros_like(rhs)
        for level in self._moving:
            raised = levels.raised(raised, level, levels.sums(rhs, level.pin))
            self._layout.by_step(rhs)[:, level.pin] = 0.0
        return super().solve(rhs, rtol, None if guess is None else guess - raised) + raised

    def solve_transpose(self, rhs: Vector, rtol: float) -> Vector:
        solution = super().solve_transpose(rhs, rtol)
        for level in self._moving:
            sums = self._levels.sums(rhs, level.entries)
            sums[np.abs(sums) <= ROUND_OFF * self._levels.sums(np.abs(rhs), level.entries)] = 0.0
            self._layout.by_step(solution)[:, level.pin] = sums[:, np.newaxis]
        return solution
