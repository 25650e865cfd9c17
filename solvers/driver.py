"""The one outer loop. It owns stopping and history; a method is its memory and its step."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

from mpi4py import MPI

from .convergence import NOISE, Measures, Verdict
from .protocol import Breakdown, SingularJacobian
from .space import EPSILON, ROUND_OFF, Vector, quotient, reduced

ASK_AGAIN = 0.1  # a verdict is costly, so after a refusal the error must first fall by this factor


class Status(StrEnum):
    """Why a solve ended."""

    CONVERGED = "converged"
    INCONSISTENT = "inconsistent"
    INFEASIBLE = "infeasible"
    INTERRUPTED = "interrupted"
    MAX_ITERATIONS = "max_iterations"
    SINGULAR_JACOBIAN = "singular_jacobian"
    STALLED = "stalled"
    STOPPED = "stopped"
    TIME_LIMIT = "time_limit"
    UNBOUNDED = "unbounded"


class Halt(Exception):
    """Raised on every rank to end the run at the last accepted iterate."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


@dataclass(frozen=True)
class StepReport:
    accepted: bool
    length: float
    inner_iterations: int
    negligible: bool = False
    """The change that the step promised was lost in the merit function's round-off."""
    is_concave: bool = False
    """Whether it is known to have followed negative curvature."""
    is_blocked: bool = False
    """Whether it removed next to nothing of a violation."""
    has_lowered_barrier: bool = False


@dataclass(frozen=True)
class Iteration:
    """One row of the history: a step, and the iterate that stands after it."""

    iteration: int
    objective: float
    optimality: float
    infeasibility: float
    step: float
    accepted: bool
    inner_iterations: int
    seconds: float
    method: str


class MethodState(Protocol):
    """Where a method stands."""

    @property
    def name(self) -> str: ...

    @property
    def memory(self) -> object:
        """A dataclass from which the method can go on, or None."""

    @property
    def x(self) -> Vector:
        """The last accepted iterate."""

    @property
    def multiplier(self) -> Vector: ...

    @property
    def bound_multiplier(self) -> Vector:
        """For each variable: positive at an upper bound, negative at a lower one."""

    @property
    def measures(self) -> Measures: ...


class Method(MethodState, Protocol):
    def step(self) -> StepReport:
        """Try one step. May raise `Halt`."""

    def verdict(self, *, at_floor: bool) -> Verdict:
        """That of `Convergence`, on the present iterate."""

    def jump(self, x: Vector) -> StepReport:
        """Go on from a better point that the verdict has found."""


def stopwatch(comm: MPI.Comm) -> Callable[[], float]:
    """The seconds since now, the same on all ranks."""
    started = time.perf_counter()
    return lambda: float(reduced(comm, time.perf_counter() - started, MPI.MAX))


@dataclass
class Driver:
    tol: float
    max_iterations: int
    observe: Callable[[MethodState, list[Iteration]], None]
    """Sees the history after every iteration, and may raise `Halt`."""
    history: list[Iteration] = field(default_factory=list)
    clock: Callable[[], float] = field(default_factory=lambda: stopwatch(MPI.COMM_SELF))

    def __post_init__(self) -> None:
        self._last = self.max_iterations + max(len(self.history) - 1, 0)

    def run(self, method: Method, setbacks: float = math.inf) -> Halt:
        """Iterate until there is a reason to stop, and return that reason.

        After that many `setbacks`, steps that are rejected, blocked or concave, it has stalled.
        """
        watch, ask_below = _ProgressWatch(self.tol), self.tol
        try:
            if not self.history:
                self._record(method, StepReport(accepted=True, length=0.0, inner_iterations=0))
            while True:
                verdict, error = Verdict(False), method.measures.error
                # No verdict can vouch for a tolerance below the machine's precision.
                if error <= ask_below or (watch.is_at_floor and self.tol >= EPSILON):
                    verdict = method.verdict(at_floor=watch.is_at_floor)
                    if verdict.is_minimum:
                        return self._converged(method.measures, verdict)
                    if verdict.is_lost and watch.have_steps_grown:
                        raise _unbounded(method.measures)
                    ask_below = (
                        self.tol if verdict.better is not None else min(ASK_AGAIN * error, self.tol)
                    )
                if verdict.better is None:
                    watch.require_progress(method.measures, verdict.remark)
                if self.history[-1].iteration >= self._last:
                    raise Halt(Status.MAX_ITERATIONS, self._out_of_iterations(method.measures))
                report = method.step() if verdict.better is None else method.jump(verdict.better)
                self._record(method, report)
                watch.note(method.measures, report)
                setbacks -= report.is_concave or report.is_blocked or not report.accepted
                if setbacks <= 0:
                    raise Halt(Status.STALLED, "The model is far from a convex quadratic.")
        except Halt as halt:
            return halt.with_traceback(None)
        except Breakdown as error:
            return breakdown_at_iterate(error)

    def refuse(self, method: MethodState, error: Breakdown) -> Halt:
        """End a run that has broken down at its start."""
        if not self.history:
            with suppress(Halt):
                self._record(method, StepReport(accepted=True, length=0.0, inner_iterations=0))
        return breakdown_at_iterate(error)

    def _record(self, method: MethodState, report: StepReport) -> None:
        measures = method.measures
        row = Iteration(
            iteration=len(self.history),
            objective=measures.objective,
            optimality=measures.optimality,
            infeasibility=measures.infeasibility,
            step=report.length,
            accepted=report.accepted,
            inner_iterations=report.inner_iterations,
            seconds=self.clock(),
            method=method.name,
        )
        self.history.append(row)
        self.observe(method, self.history)

    def _converged(self, measures: Measures, verdict: Verdict) -> Halt:
        message = f"Optimality and infeasibility are below {self.tol:.1e}."
        if measures.error > self.tol:
            message = f"Round-off allows no more: {_standing(measures, self.tol)}."
        return Halt(Status.CONVERGED, f"{message} {verdict.remark}".rstrip())

    def _out_of_iterations(self, measures: Measures) -> str:
        return (
            f"After {self.max_iterations} iterations {_standing(measures, self.tol)}. "
            "Solve again to go on from here, raise max_iterations, or start from a better guess."
        )


def breakdown_at_iterate(error: Breakdown) -> Halt:
    if isinstance(error, SingularJacobian):
        advice = "Check the boundary conditions, or leave the choice of the method to solve."
        return Halt(Status.SINGULAR_JACOBIAN, f"At the last iterate, {error}. {advice}")
    advice = "Check that the model is twice differentiable there."
    return Halt(Status.STALLED, f"At the last iterate, {error}. {advice}")


class _ProgressWatch:
    """Tells when more iterations cannot help."""

    SUSPECTED, PATIENCE = 3, 8  # idle steps, after which round-off is suspected, and the run ends
    PROGRESS = 0.9  # a negligible step is not idle if it lowers the error by this factor
    # Growth beyond any escape from round-off. A step alone must outgrow any change of units.
    RUNAWAY_OBJECTIVE, RUNAWAY_STEP, RUNAWAY_STEP_ALONE = 1e40, 1e15, 1e60
    GROWN = 1e6  # the same, where the verdict has found the objective lost in round-off

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._idle = self._level = 0
        self._best_error = self._level_error = self._objective = self._lowest = math.inf
        self._first_objective = self._first_length = self._longest = 0.0

    @property
    def is_at_floor(self) -> bool:
        return self._level == self.PATIENCE or self._idle in (self.SUSPECTED, self.PATIENCE)

    @property
    def have_steps_grown(self) -> bool:
        return self._longest > self.GROWN * self._first_length

    def note(self, measures: Measures, report: StepReport) -> None:
        change, self._objective = abs(measures.objective - self._objective), measures.objective
        self._note_level(measures, quotient(change, abs(measures.objective)))
        is_unmoved = report.accepted and change <= NOISE * ROUND_OFF * abs(measures.objective)
        is_unmoved &= measures.infeasibility <= self._tol
        is_idle = (report.negligible or is_unmoved) and not report.has_lowered_barrier
        if is_idle and not measures.error < self.PROGRESS * self._best_error:
            self._idle += 1
        elif report.accepted:
            self._idle, self._best_error = 0, measures.error
        self._first_objective = self._first_objective or abs(measures.objective)
        self._first_length = self._first_length or report.length
        self._longest = max(self._longest, report.accepted * report.length)
        has_fallen = measures.objective < -self.RUNAWAY_OBJECTIVE * self._first_objective
        growth = self.RUNAWAY_STEP if has_fallen else self.RUNAWAY_STEP_ALONE
        runs_away = report.accepted and report.length > growth * self._first_length
        if runs_away and measures.objective < 0 and not measures.is_far_from_feasible:
            raise _unbounded(measures)

    def _note_level(self, measures: Measures, change: float) -> None:
        """Stiff terms, or a constraint whose gradient vanishes, have more than the usual round-off.

        It shows in steps that keep the objective level, while the error stays or even rises. An
        objective that is zero keeps no digit, and merely sets no new low.
        """
        is_level = max(change, measures.infeasibility) <= min(self._tol, math.sqrt(EPSILON))
        if measures.error <= self._tol:
            is_level |= measures.objective >= self._lowest
            self._lowest = min(self._lowest, measures.objective)
        if is_level and not measures.error < self.PROGRESS * self._level_error:
            self._level += 1
        else:
            self._level, self._level_error = 0, measures.error

    def require_progress(self, measures: Measures, remark: str) -> None:
        if self._idle >= self.PATIENCE:
            advice = remark or (
                "If that is close enough, loosen tol. Otherwise check that the model is smooth "
                "(check_derivatives) and has a state near the start (solve_state)."
            )
            standing = _standing(measures, self._tol)
            raise Halt(
                Status.STALLED, f"Steps no longer make a difference, and {standing}. {advice}"
            )


def _unbounded(measures: Measures) -> Halt:
    return Halt(
        Status.UNBOUNDED,
        f"The objective fell to {measures.objective:.1e} and seems to have no minimum. "
        "Check its signs, or add bounds or a regularisation.",
    )


def _standing(measures: Measures, tol: float) -> str:
    return (
        f"optimality is {measures.optimality:.1e} and infeasibility "
        f"{measures.infeasibility:.1e}, against tol = {tol:.1e}"
    )
