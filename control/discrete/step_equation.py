"""The state equation of one step at a time, as a forward solve needs it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.options import Options
from ..linear.pool import SolverPool
from ..solvers.protocol import Breakdown
from ..solvers.space import ROUND_OFF, Space, Vector
from .assembly import MatrixAssembler
from .components import component_labels
from .equation import Residual, solver_context, step_matrices
from .workspace import Workspace

STEP_RTOL, TEST_RTOL = 1e-6, 1e-3  # of the solves for a correction, and for the test of its length


class StepEquation:
    """It has a matrix of its own, in which the steps take turns."""

    def __init__(
        self,
        compiled: CompiledProblem,
        residual: Residual,
        workspace: Workspace,
        overrides: Options,
    ) -> None:
        layout = self._layout = compiled.layout
        self._residual, self.fixed = residual, compiled.dirichlet.step_rows
        kernels = [k for k in compiled.equations.first if k.arguments[1] in layout.states]
        self._jacobian = MatrixAssembler(kernels, workspace, keep_steps=False)
        context = solver_context(compiled, workspace, overrides)
        self._matrix = step_matrices(compiled, self._jacobian)[0]
        self._solver = SolverPool(context, [self._matrix], workspace.budget)
        labels = component_labels(layout)[0][layout.rows(0)].copy()
        self.space = Space(layout.comm, np.ones(layout.step_size), labels=labels)
        self._work = np.zeros(layout.state_size)
        self.solves = 0

    @contextmanager
    def at(self, step: int, x: Vector) -> Iterator[None]:
        """Inside, `state` is a view of x, which the solvers change."""
        self._step, self._x, self.state = step, x, x[self._layout.rows(step)]
        try:
            yield
        finally:
            del self._x, self.state  # x holds all steps

    def residual(self) -> Vector:
        self._layout.load(self._step, self._x)
        self._residual.assemble(self._step, self._x, self._work)
        residual = self._work[self._layout.rows(self._step)].copy()
        if not np.isfinite(self.space.norm(residual)):
            raise Breakdown("the equation is not finite")
        return residual

    def linearize(self) -> None:
        """Where the residual was last evaluated."""
        self._jacobian.update(self._step)

    def diagonal(self) -> Vector:
        """The Jacobian's, with zeros in the Dirichlet rows."""
        diagonal = np.zeros_like(self.state)
        for kernel, matrices in self._jacobian.matrices.items():
            row, column = kernel.arguments
            if row.slots[0] == column.slots[0]:
                diagonal[row.slots[0]] += matrices[self._step].diagonal()
        diagonal[self.fixed] = 0.0
        return diagonal

    @contextmanager
    def shifted(self, diagonal: Vector) -> Iterator[None]:
        """`correction` then adds it to the Jacobian."""
        self._matrix.set_shift(diagonal)
        try:
            yield
        finally:
            self._matrix.set_shift(None)

    def correction(self, residual: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        fixed, boundary = self.fixed, np.zeros_like(residual)
        boundary[fixed] = -residual[fixed]
        lifted = residual + self._product(boundary)
        lifted[fixed] = 0.0
        if guess is not None:
            guess[fixed] = 0.0
        self.solves += 1
        correction = self._solver.solve(0, -lifted, rtol, guess)
        correction[fixed] = boundary[fixed]
        return correction

    def is_round_off(self, residual: Vector) -> bool:
        sizes = self.space.components.sizes
        terms = self._product(self.space.signs * self.state)
        terms[self.fixed] = self.state[self.fixed]
        return bool((sizes(residual) <= ROUND_OFF * sizes(terms)).all())

    def _product(self, change: Vector) -> Vector:
        product = np.zeros_like(change)
        for kernel, matrices in self._jacobian.matrices.items():
            row, column = kernel.arguments
            matrices[self._step].add_product(change[column.slots[0]], product[row.slots[0]])
        return product
