"""`solve`: runs a method on a problem."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import CheckpointError, ModelError, together
from ..linear.matrices import Resources
from ..output.annotations import annotations_of
from ..output.progress import progress, work_done
from ..output.table import print_ending, print_row
from ..solvers.driver import Driver, Halt, Iteration, MethodState, Status, stopwatch
from ..solvers.methods import MethodOptions, options_for, require_limits
from ..solvers.protocol import Breakdown
from ..solvers.run import Run
from ..solvers.space import Vector
from ..storage.checkpoint import Checkpoints, Saved
from .continuation import Continuation, NewRound
from .problem import BaseProblem
from .result import Result
from .runtime import numerical_work
from .stop_requests import StopRequests

STATE_TOLERANCE = 1e-10
POOR_QUALITY = 0.02  # that of a triangle about a hundred times as long as it is high
COUNTS = (
    "evaluations",
    "linearizations",
    "hessians",
    "matrix_assemblies",
    "state_solves",
    "adjoint_solves",
    "factorizations",
    "krylov_iterations",
)


def solve(
    problem: BaseProblem,
    method: str | MethodOptions | None = None,
    *,
    tol: float = 1e-8,
    max_iterations: int = 200,
    callback: Callable[[Iteration], object] | None = None,
    verbose: bool = True,
    petsc_options: Mapping[str, object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
) -> Result:
    """Find an optimal control. Collective.

    Args:
        problem: Its state and control are the start, and receive the last accepted iterate.
        method: A method's name or its options. None chooses one.
        tol: The relative optimality and infeasibility at which to stop.
        max_iterations: Rejected steps count.
        callback: Called on all ranks with each `Iteration`, while the state and the control
            hold the iterate. Returning True on any rank stops the solve.
        verbose: Whether rank 0 prints the iteration table.
        petsc_options: KSP options for the state and adjoint solves, without a prefix.
        checkpoint: A folder that receives every iterate. If it holds one, the solve resumes.
        time_limit: Seconds after which no further iteration begins.
    """
    if not isinstance(problem, BaseProblem):
        raise TypeError(f"solve takes a Problem or a TransientProblem, not {problem!r:.80}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r:.80}.")
    options = options_for(method)
    require_limits(tol, max_iterations)
    compiled, comm = problem._compiled, problem._comm
    clock = stopwatch(comm)
    stop_requests, prints = StopRequests(comm, time_limit), verbose and comm.rank == 0
    start, latest = compiled.read(), None

    def observe(running: MethodState, history: list[Iteration]) -> None:
        nonlocal start
        row, start = history[-1], np.empty(0)  # from here on, an error leaves an iterate
        history[-1] = replace(row, objective=row.objective - model.added_cost(running.x))
        if prints:
            print_row(history)
        if checkpoints is not None:
            checkpoints.save(running, run.options, history)
        answer = None
        if callback is not None:
            model.publish(running.x)
            with together(comm), model.as_written():
                answer = callback(history[-1])
        if model.contradiction:
            advice = "Give a bound that allows them on that boundary."
            raise Halt(Status.INFEASIBLE, f"No control helps: {model.contradiction}. {advice}")
        stop_requests.check(by_callback=answer is True or answer is np.True_)
        model.review(running, tol, accepted=row.accepted)

    try:
        with stop_requests, numerical_work(comm) as resources:
            model, checkpoints, saved = _opened(
                problem, resources, petsc_options, checkpoint, options
            )
            resources.enter_context(progress(lambda: work_done(model.first.counts), prints))
            latest = run = Run(model, options)
            driver = Driver(tol, max_iterations, observe, saved.history if saved else [], clock)
            if saved:
                run.options = saved.options
                if prints:
                    print(f"Resuming from {checkpoint} after {len(saved.history) - 1} iterations.")
            ending = _all_rounds(model, run, driver, saved and saved.memory, prints)
            assert run.method is not None
            ending, objective = _audited(model, run.method.x, *model.finished(ending, run.method))
            if checkpoints is not None and not checkpoints.is_current:
                note = "The last iterate is in no checkpoint."
                ending = Halt(ending.status, f"{ending.message} {note}")
            result = _result(problem, model, run.method, ending, objective, driver)
    except BaseException as error:
        if latest and latest.method:
            model.publish(latest.method.x)
        else:
            compiled.store(start)
        if isinstance(error, Breakdown):
            raise ModelError(f"At the start, {error}. Choose another start.") from None
        raise
    if prints:
        print_ending(result)
    return result


def _opened(
    problem: BaseProblem,
    resources: Resources,
    petsc_options: Mapping[str, object] | None,
    checkpoint: str | os.PathLike[str] | None,
    options: MethodOptions | None,
) -> tuple[Continuation, Checkpoints | None, Saved | None]:
    """The model of this solve, its checkpoints, and what they hold."""

    def opened() -> tuple[Continuation, Checkpoints | None]:
        model = problem._open(resources, petsc_options)
        if any(layer.needs_solved_start for layer in problem._layers):
            with suppress(Breakdown):
                model.start[:] = model.solved(model.start, STATE_TOLERANCE, persistent=True)
        model.first_round()
        may_weigh = all(layer.allows_continuation for layer in problem._layers)
        model = Continuation(model, resources, may_weigh=may_weigh)
        return model, None if checkpoint is None else Checkpoints(checkpoint, model)

    start, (model, checkpoints) = problem._compiled.read(), opened()
    try:
        return model, checkpoints, checkpoints.load(options) if checkpoints else None
    except CheckpointError:
        if not (model.first.levels.free or model.members):
            raise
        problem._compiled.store(start)
        with (
            problem._compiled.as_in_older_checkpoints(bool(model.members)),
            suppress(CheckpointError),
        ):
            model, checkpoints = opened()
            return model, checkpoints, checkpoints.load(options) if checkpoints else None
        raise


def _all_rounds(
    model: Continuation, run: Run, driver: Driver, memory: object, prints: bool
) -> Halt:
    while True:
        weight = model.weight
        with suppress(NewRound):
            ending = run.until_halt(driver, memory)
            assert run.method is not None
            if not model.goes_on_after(ending, run.method.x, driver.tol):
                return ending
        memory = run.method.memory if run.method and model.is_near else None
        if prints and model.weight != weight:
            print(
                f"The {model.weighted} in the objective get the weight {model.weight:.1e}.",
                flush=True,
            )


def _audited(model: Continuation, x: Vector, ending: Halt, objective: float) -> tuple[Halt, float]:
    """The ending and the objective, corrected if the audit disagrees with the solver."""
    outcome = model.audit(x, objective)
    if not outcome.disagreements:
        return ending, objective
    if ending.status is Status.CONVERGED:
        return Halt(Status.INCONSISTENT, str(outcome)), outcome.objective
    return Halt(ending.status, f"{ending.message} {outcome}"), outcome.objective


def _result(
    problem: BaseProblem,
    model: Continuation,
    method: MethodState,
    ending: Halt,
    objective: float,
    driver: Driver,
) -> Result:
    x = method.x
    for layer in problem._layers if ending.status is Status.CONVERGED else ():
        x = layer.polish(model, x, method.bound_multiplier, driver.tol)
    objective -= model.added_cost(method.x)
    counts = {name: model.counts[name] for name in COUNTS}
    fields, message = model.fields(x, method.multiplier, method.bound_multiplier), ending.message
    if (quality := fields.get("mesh_quality", 1.0)) < POOR_QUALITY:
        message += (
            f" The worst cell's quality is {quality:.1e}, so the objective may be inaccurate."
            " Remesh the moved domain, or bound the Shape."
        )
    return Result(
        status=ending.status,
        message=message,
        method=method.name,
        objective=objective,
        iterations=driver.history[-1].iteration,
        optimality=method.measures.optimality,
        infeasibility=method.measures.infeasibility,
        counts=counts,
        history=tuple(driver.history),
        **fields,
        _iterate=(x, method.multiplier, method.bound_multiplier, model.settings),
        _annotations=annotations_of(problem.state, problem.control, model.compiled),
        seconds=driver.clock(),
        _comm=model.compiled.layout.comm,
    )
