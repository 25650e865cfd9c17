"""The one outer loop. It owns stopping and history; a method is its memory and its step."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

from mpi4py import MPI

from .protocol import Breakdown, SingularJacobian
from .space import Vector


class Status(StrEnum):
    """Why a solve ended."""

    CONVERGED = "converged"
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
class Measures:
    """How good an iterate is. Optimality and infeasibility are compared with `tol`."""

    objective: float
    optimality: float
    infeasibility: float

    @property
    def error(self) -> float:
        return max(self.optimality, self.infeasibility)

    @property
    def is_far_from_feasible(self) -> bool:
        """So far that an adjoint misleads."""
        return self.infeasibility > 0.3


@dataclass(frozen=True)
class StepReport:
    accepted: bool
    length: float
    inner_iterations: int
    negligible: bool = False
    """The change that the step promised was lost in the merit function's round-off."""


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

    def is_minimum(self) -> bool:
        """Asked at a first-order point: False if the next step can still leave it downhill."""


def stopwatch(comm: MPI.Comm) -> Callable[[], float]:
    """The seconds since now, the same on all ranks."""
    started = time.perf_counter()
    return lambda: float(comm.bcast(time.perf_counter() - started))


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

    def run(self, method: Method) -> Halt:
        """Iterate until there is a reason to stop, and return that reason."""
        watch = _ProgressWatch(self.tol)
        try:
            if not self.history:
                self._record(method, StepReport(accepted=True, length=0.0, inner_iterations=0))
            while not (method.measures.error <= self.tol and method.is_minimum()):
                if self.history[-1].iteration >= self._last:
                    raise Halt(Status.MAX_ITERATIONS, self._out_of_iterations(method.measures))
                report = method.step()
                self._record(method, report)
                watch.check(method.measures, report)
        except Halt as halt:
            return halt.with_traceback(None)
        except Breakdown as error:
            return breakdown_at_iterate(error)
        return Halt(Status.CONVERGED, f"Optimality and infeasibility are below {self.tol:.1e}.")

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
    """Ends runs that more iterations cannot help."""

    PATIENCE = 10
    RUNAWAY = 1e40  # beyond any change of units, and beyond an escape from round-off

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._idle = 0
        self._best_error = math.inf
        self._first_objective = 0.0

    def check(self, measures: Measures, report: StepReport) -> None:
        if report.negligible and measures.error > max(self._tol, 0.9 * self._best_error):
            self._idle += 1
        elif report.accepted:
            self._idle, self._best_error = 0, measures.error
        if self._idle >= self.PATIENCE:
            raise Halt(
                Status.STALLED,
                f"Steps no longer make a difference, and {_standing(measures, self._tol)}. If "
                "that is close enough, loosen tol. Otherwise check that the model is smooth "
                "(check_derivatives) and has a state near the start (solve_state).",
            )
        self._first_objective = self._first_objective or abs(measures.objective)
        runaway = measures.objective < -self.RUNAWAY * self._first_objective
        if runaway and measures.infeasibility < 0.5:
            raise Halt(
                Status.UNBOUNDED,
                f"The objective fell to {measures.objective:.1e} and seems to have no minimum. "
                "Check its signs, or add bounds or a regularisation.",
            )


def _standing(measures: Measures, tol: float) -> str:
    return (
        f"optimality is {measures.optimality:.1e} and infeasibility "
        f"{measures.infeasibility:.1e}, against tol = {tol:.1e}"
    )
