"""The plain forward solve, one step after the other."""

from collections.abc import Callable
from typing import NamedTuple

from ..compiled.problem import CompiledProblem
from ..errors import ConvergenceError
from ..linear.matrices import Resources
from ..linear.memory import Budget
from ..linear.options import Options
from ..solvers.protocol import Breakdown
from ..solvers.space import Space, Vector
from .assembly import local_sum
from .equation import Residual
from .misfit import Misfit
from .newton import newton
from .preparation import prepare
from .pseudo_time import relax
from .step_equation import StepEquation
from .workspace import Workspace

CHORD_STEPS = 3  # a linear equation takes one, and another to confirm it


def solve_forward(
    compiled: CompiledProblem, resources: Resources, overrides: Options, tol: float
) -> tuple[Vector, float]:
    """The user's start with its states solved for, and the objective there."""
    compiled, start = prepare(compiled)
    layout = compiled.layout
    residual = Residual(compiled, resources)
    workspace = Workspace(resources, Budget(compiled.memory_budget))
    solver = ForwardSolver(compiled, residual, workspace, overrides)
    try:
        x = compiled.levels.aligned(solver.solved(start, tol, persistent=True), start)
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


class Failure(NamedTuple):
    start: Vector
    tol: float
    persistent: bool
    message: str


class ForwardSolver:
    def __init__(
        self,
        compiled: CompiledProblem,
        residual: Residual,
        workspace: Workspace,
        overrides: Options,
    ) -> None:
        self._layout, self._counts = compiled.layout, workspace.counts
        self._equation = StepEquation(compiled, residual, workspace, overrides)
        self._failure: Failure | None = None
        """The last one. A method that takes over asks again."""

    def solved(self, x: Vector, tol: float, persistent: bool) -> Vector:
        """A stationary state starts from that in x, and each time step from the one before."""
        layout, equation, failure = self._layout, self._equation, self._failure
        persistent |= bool(layout.previous)  # One step in vain costs little beside a sweep.
        if (
            failure is not None
            and tol <= failure.tol
            and persistent <= failure.persistent
            and not equation.space.any(x != failure.start)
        ):
            raise Breakdown(failure.message)
        start, x, equation.solves = x, x.copy(), 0
        try:
            for step in layout.timeline.steps:
                for state, previous in zip(layout.states, layout.previous, strict=False):
                    before = x[previous.slots[step]] if step in previous.slots else previous.initial
                    x[state.slots[step]] = before
                with equation.at(step, x):
                    (_solve_persistently if persistent else newton)(equation, tol)
        except Breakdown as error:
            where = f" in step {step}" if layout.previous else ""
            message = f"Newton's method found no state{where}: {error}"
            self._failure = Failure(start.copy(), tol, persistent, message)
            raise Breakdown(message) from None
        finally:
            self._counts["state_solves"] += -(-equation.solves // len(layout.timeline.steps))
        return x


def _solve_persistently(equation: StepEquation, tol: float) -> None:
    start = equation.state.copy()
    try:
        newton(equation, tol, through_folds=True)
    except Breakdown as first:
        equation.state[:] = start
        try:
            relax(equation)
            newton(equation, tol)
        except Breakdown:
            raise Breakdown(f"{first}, and steps in pseudo-time found none either") from None
