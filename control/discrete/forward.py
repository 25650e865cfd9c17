"""The plain forward solve: a damped Newton method, one step after the other."""

import numpy as np

from ..compiled.problem import CompiledProblem
from ..errors import ConvergenceError
from ..linear.matrices import Resources
from ..linear.options import Options
from ..linear.pool import SolverPool
from ..solvers.protocol import Breakdown
from ..solvers.space import Space, Vector
from .assembly import MatrixAssembler, local_sum
from .equation import Residual, solver_context, step_matrices
from .misfit import Misfit
from .preparation import prepare
from .workspace import Workspace

MAX_ITERATIONS = 100
SHORTEST_DAMPING = 1e-8


class ForwardSolver:
    def __init__(self, compiled: CompiledProblem, resources: Resources, overrides: Options) -> None:
        self._start = prepare(compiled, resources)
        self._compiled, self._layout = compiled, compiled.layout
        workspace = Workspace(resources)
        self._residual = Residual(compiled, resources)
        self._misfits = [Misfit(each, resources) for each in compiled.observations]
        kernels = [k for k in compiled.equations.first if k.arguments[1] in self._layout.states]
        self._jacobian = MatrixAssembler(kernels, workspace, keep_steps=False)
        context, matrix = (
            solver_context(compiled, workspace, overrides),
            step_matrices(compiled, self._jacobian)[0],
        )
        self._solver = SolverPool(context, [matrix], compiled.memory_budget)
        self._space = Space(self._layout.comm, np.ones(self._layout.step_size))
        self._work = np.zeros(self._layout.state_size)

    def run(self, tol: float) -> tuple[Vector, float]:
        """The start with its states solved for, and the objective there."""
        layout, x, objective = self._layout, self._start, 0.0
        for step in layout.timeline.steps:
            for state, previous in zip(layout.states, layout.previous, strict=False):
                before = x[previous.slots[step]] if step in previous.slots else previous.initial
                x[state.slots[step]] = before
            try:
                self._newton(step, x, tol)
            except Breakdown as error:
                where = f" in step {step}" if layout.previous else ""
                raise ConvergenceError(
                    f"Newton's method found no state{where}: {error}. There may be none for this "
                    "control; otherwise start from a better guess."
                ) from None
            layout.load(step, x)
            objective += local_sum(self._compiled.objective.value, step)
            objective += sum(misfit.local_value(step, x) for misfit in self._misfits)
        return self._compiled.gauges.centred(x), float(layout.comm.allreduce(objective))

    def _newton(self, step: int, x: Vector, tol: float) -> None:
        """Deuflhard's monotonicity test: a step must shorten the next correction."""
        norm, state = self._space.norm, x[self._layout.rows(step)]
        residual, guess, first = self._evaluate(step, x), None, 0.0
        for _ in range(MAX_ITERATIONS):
            self._jacobian.update(step)
            correction = self._correction(step, residual, 1e-6, guess)
            start, length, damping = state.copy(), norm(correction), 1.0
            first = first or min(length, norm(start))
            if length <= tol * max(norm(start), 1e-4 * first):
                state += correction
                return
            while True:
                state[:] = start + damping * correction
                try:
                    residual = self._evaluate(step, x)
                    guess = self._correction(step, residual, 1e-3)
                    if norm(guess) <= (1 - damping / 4) * length:
                        break
                except Breakdown:
                    pass  # a point where the model overflows is just too far away
                damping /= 2
                if damping < SHORTEST_DAMPING:
                    raise Breakdown("no step reduces the residual")
            if norm(guess) <= tol * norm(state):
                state += guess
                return
        raise Breakdown(f"{MAX_ITERATIONS} iterations were not enough")

    def _evaluate(self, step: int, x: Vector) -> Vector:
        self._layout.load(step, x)
        self._residual.assemble(step, x, self._work)
        residual = self._work[self._layout.rows(step)].copy()
        if not np.isfinite(self._space.norm(residual)):
            raise Breakdown("the equation is not finite")
        return residual

    def _correction(
        self, step: int, residual: Vector, rtol: float, guess: Vector | None = None
    ) -> Vector:
        fixed = self._compiled.dirichlet.step_rows
        boundary = np.zeros_like(residual)
        boundary[fixed] = -residual[fixed]
        lifted = residual.copy()
        for kernel, matrices in self._jacobian.matrices.items():
            row, column = kernel.arguments
            matrices[step].add_product(boundary[column.slots[0]], lifted[row.slots[0]])
        lifted[fixed] = 0.0
        if guess is not None:
            guess[fixed] = 0.0
        correction = self._solver.solve(0, -lifted, rtol, guess)
        correction[fixed] = boundary[fixed]
        return correction
