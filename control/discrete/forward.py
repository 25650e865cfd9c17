"""The plain forward solve: a damped Newton method, one step after the other."""

from collections.abc import Callable

import numpy as np

from ..compiled.problem import CompiledProblem
from ..errors import ConvergenceError
from ..linear.matrices import Resources
from ..linear.options import Options
from ..linear.pool import SolverPool
from ..solvers.protocol import Breakdown
from ..solvers.space import ROUND_OFF, Space, Vector
from .assembly import MatrixAssembler, local_sum
from .components import component_labels
from .equation import Residual, solver_context, step_matrices
from .misfit import Misfit
from .preparation import prepare
from .workspace import Workspace

MAX_ITERATIONS = 100
CHORD_STEPS = 3  # a linear equation takes one, and another to confirm it
SHORTEST_DAMPING = 1e-8
# Towards a fold, the damping falls by such a factor in each iteration. So many of those end it.
COLLAPSE, MOST_COLLAPSES = 8, 3
STEP_RTOL, TEST_RTOL = 1e-6, 1e-3  # of the solves for a correction, and for the test of its length
VANISHING = 1e-4  # of its first correction: below that, a component is not held against itself


def solve_forward(
    compiled: CompiledProblem, resources: Resources, overrides: Options, tol: float
) -> tuple[Vector, float]:
    """The user's start with its states solved for, and the objective there."""
    compiled, start = prepare(compiled)
    layout = compiled.layout
    residual, workspace = Residual(compiled, resources), Workspace(resources)
    # Unlike a method, this has no other way to go on.
    solver = NewtonSolver(compiled, residual, workspace, overrides, most_collapses=MAX_ITERATIONS)
    try:
        x = compiled.levels.aligned(solver.solved(start, tol), start)
    except Breakdown as error:
        raise ConvergenceError(
            f"{error}. There may be none for this control; otherwise start from a better guess."
        ) from None
    misfits, objective = [Misfit(each, resources) for each in compiled.observations], 0.0
    for step in layout.walk(x):
        objective += local_sum(compiled.objective.value, step)
        objective += sum(misfit.local_value(step, x) for misfit in misfits)
    return compiled.levels.centred(x), float(layout.comm.allreduce(objective))


def by_chords(
    states: Space, x: Vector, correction_at: Callable[[Vector], Vector], tol: float
) -> Vector | None:
    """x with its state solved for by a Jacobian that is at hand. None, if that is too slow."""
    x = x.copy()
    state = x[: states.local_size]
    for _ in range(CHORD_STEPS):
        correction = correction_at(x)
        state += correction
        change, size = states.components.sizes_of(correction, state)
        if (change <= tol * size).all():
            return x
    return None


class NewtonSolver:
    """It has a matrix of its own, in which the steps take turns."""

    def __init__(
        self,
        compiled: CompiledProblem,
        residual: Residual,
        workspace: Workspace,
        overrides: Options,
        most_collapses: int = MOST_COLLAPSES,
    ) -> None:
        layout = self._layout = compiled.layout
        self._compiled, self._residual, self._counts = compiled, residual, workspace.counts
        kernels = [k for k in compiled.equations.first if k.arguments[1] in layout.states]
        self._jacobian = MatrixAssembler(kernels, workspace, keep_steps=False)
        context = solver_context(compiled, workspace, overrides)
        matrix = step_matrices(compiled, self._jacobian)[0]
        self._solver = SolverPool(context, [matrix], workspace.budget)
        labels = component_labels(layout)[0][layout.rows(0)]
        self._space = Space(layout.comm, np.ones(layout.step_size), labels=labels)
        self._work = np.zeros(layout.state_size)
        self._solves, self._most_collapses = 0, most_collapses
        self._failure: tuple[Vector, float, str] | None = None
        """The last one's start, tolerance and message. A method that takes over asks again."""

    def solved(self, x: Vector, tol: float) -> Vector:
        """A stationary state starts from that in x, and each time step from the one before."""
        if self._failure is not None:
            start, failed_at, message = self._failure
            if tol <= failed_at and not self._space.any(x != start):
                raise Breakdown(message)
        layout, start, x, self._solves = self._layout, x, x.copy(), 0
        try:
            for step in layout.timeline.steps:
                for state, previous in zip(layout.states, layout.previous, strict=False):
                    before = x[previous.slots[step]] if step in previous.slots else previous.initial
                    x[state.slots[step]] = before
                self._newton(step, x, tol)
        except Breakdown as error:
            where = f" in step {step}" if layout.previous else ""
            self._failure = start.copy(), tol, f"Newton's method found no state{where}: {error}"
            raise Breakdown(self._failure[2]) from None
        finally:
            self._counts["state_solves"] += -(-self._solves // len(layout.timeline.steps))
        return x

    def _newton(self, step: int, x: Vector, tol: float) -> None:
        """Deuflhard's monotonicity test: a step must shorten the next correction.

        It looks at the components that have not converged, so large ones hide no small one.
        """
        sizes, state = self._space.components.sizes, x[self._layout.rows(step)]
        residual, guess, first = self._evaluate(step, x), None, None
        before, collapses = 0.0, 0
        for _ in range(MAX_ITERATIONS):
            self._jacobian.update(step)
            correction = self._correction(step, residual, STEP_RTOL, guess)
            start, lengths, damping = state.copy(), sizes(correction), 1.0
            first = np.minimum(lengths, sizes(start)) if first is None else first
            is_open = lengths > tol * np.maximum(sizes(start), VANISHING * first)
            if not is_open.any() or self._is_round_off(step, residual, state):
                state += correction
                return
            length = np.linalg.norm(lengths[is_open])
            while True:
                state[:] = start + damping * correction
                try:
                    residual = self._evaluate(step, x)
                    guess = self._correction(step, residual, TEST_RTOL)
                    left = sizes(guess)
                    if np.linalg.norm(left[is_open]) <= (1 - damping / 4) * length:
                        break
                    if self._is_round_off(step, residual, state):
                        return
                    if damping == 1 and (is_done := is_open & (left <= TEST_RTOL * lengths)).any():
                        # These do not depend on the others, which can wait for them.
                        shares = self._space.components.spread(is_done.astype(float))
                        state[:] = start + shares * correction
                        residual, guess = self._evaluate(step, x), np.zeros_like(state)
                        break
                except Breakdown:
                    pass  # a point where the model overflows is just too far away
                damping /= 2
                is_fold = COLLAPSE * damping <= before and collapses + 1 == self._most_collapses
                if is_fold or damping < SHORTEST_DAMPING:
                    raise Breakdown("no step reduces the residual")
            before, collapses = damping, collapses + 1 if COLLAPSE * damping <= before else 0
            if (left <= tol * sizes(state)).all():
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

    def _is_round_off(self, step: int, residual: Vector, state: Vector) -> bool:
        sizes, fixed = self._space.components.sizes, self._compiled.dirichlet.step_rows
        terms = self._product(step, self._space.signs * state)
        terms[fixed] = state[fixed]
        return bool((sizes(residual) <= ROUND_OFF * sizes(terms)).all())

    def _product(self, step: int, change: Vector) -> Vector:
        product = np.zeros_like(change)
        for kernel, matrices in self._jacobian.matrices.items():
            row, column = kernel.arguments
            matrices[step].add_product(change[column.slots[0]], product[row.slots[0]])
        return product

    def _correction(
        self, step: int, residual: Vector, rtol: float, guess: Vector | None = None
    ) -> Vector:
        fixed = self._compiled.dirichlet.step_rows
        boundary = np.zeros_like(residual)
        boundary[fixed] = -residual[fixed]
        lifted = residual + self._product(step, boundary)
        lifted[fixed] = 0.0
        if guess is not None:
            guess[fixed] = 0.0
        self._solves += 1
        correction = self._solver.solve(0, -lifted, rtol, guess)
        correction[fixed] = boundary[fixed]
        return correction
