"""`solve`: runs a method on a problem."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..discrete.audit import audit
from ..discrete.model import DiscreteModel
from ..errors import ModelError, together
from ..linear.options import user_options
from ..output.table import print_ending, print_row
from ..solvers.driver import Driver, Halt, Iteration, MethodState, Status, stopwatch
from ..solvers.methods import MethodOptions, Run, options_for, require_limits
from ..solvers.protocol import Breakdown
from ..solvers.space import Vector
from ..storage.checkpoint import Checkpoints
from ..unknowns.layout import Variable
from .problem import BaseProblem
from .result import Result
from .runtime import numerical_work
from .stop_requests import StopRequests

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
    compiled = problem._compiled
    comm = compiled.layout.comm
    clock = stopwatch(comm)
    stop_requests, prints = StopRequests(comm, time_limit), verbose and comm.rank == 0

    def observe(running: MethodState, history: list[Iteration]) -> None:
        if prints:
            print_row(history)
        if checkpoints is not None:
            checkpoints.save(running, run.options, history)
        answer = None
        if callback is not None:
            compiled.store(model.for_user(running.x))
            with together(comm):
                answer = callback(history[-1])
        stop_requests.check(by_callback=answer is True or answer is np.True_)

    start, latest = compiled.read(), None
    try:
        with stop_requests, numerical_work(comm) as resources:
            model = DiscreteModel(compiled, resources, user_options(petsc_options))
            latest = run = Run(model, options)
            checkpoints = None if checkpoint is None else Checkpoints(checkpoint, model)
            saved = checkpoints.load(options) if checkpoints else None
            driver = Driver(tol, max_iterations, observe, saved.history if saved else [], clock)
            if saved:
                run.options = saved.options
                if prints:
                    print(f"Resuming from {checkpoint} after {len(saved.history) - 1} iterations.")
            ending = run.until_halt(driver, saved and saved.memory)
            assert run.method is not None
            ending, objective = _audited(model, run.method, ending)
    except Breakdown as error:
        raise ModelError(f"At the start, {error}. Choose another start.") from None
    finally:
        compiled.store(model.for_user(latest.method.x) if latest and latest.method else start)
    if checkpoints is not None and not checkpoints.is_current:
        ending = Halt(ending.status, f"{ending.message} The last iterate is in no checkpoint.")
    result = _result(problem, model, run.method, ending, objective, driver)
    if prints:
        print_ending(result)
    return result


def _audited(model: DiscreteModel, method: MethodState, ending: Halt) -> tuple[Halt, float]:
    """The ending and the objective that the model, as it was written, bears out."""
    outcome = audit(model, method.x, method.measures.objective)
    if not outcome.disagreements:
        return ending, method.measures.objective
    if ending.status is Status.CONVERGED:
        return Halt(Status.STALLED, str(outcome)), outcome.objective
    return Halt(ending.status, f"{ending.message} {outcome}"), outcome.objective


def _result(
    problem: BaseProblem,
    model: DiscreteModel,
    method: MethodState,
    ending: Halt,
    objective: float,
    driver: Driver,
) -> Result:
    compiled, layout = problem._compiled, problem._compiled.layout
    adjoint, multipliers = np.split(method.multiplier.copy(), [layout.state_size])
    adjoint[model.dirichlet_rows] = 0.0

    def copies(given: Any, variables: list[Variable], values: Vector, name: str) -> Any:
        if not isinstance(given, list | tuple):
            return compiled.snapshot(variables[0], values, name)
        return [compiled.snapshot(each, values, f"{name}{i}") for i, each in enumerate(variables)]

    def like_state(values: Vector, name: str) -> Any:
        return copies(problem.state, layout.states, values, name)

    return Result(
        status=ending.status,
        message=ending.message,
        method=method.name,
        objective=objective,
        iterations=driver.history[-1].iteration,
        optimality=method.measures.optimality,
        infeasibility=method.measures.infeasibility,
        counts={name: model.counts[name] for name in COUNTS},
        history=tuple(driver.history),
        state=like_state(model.for_user(method.x), "state"),
        control=copies(problem.control, layout.controls, method.x, "control"),
        adjoint=like_state(adjoint, "adjoint"),
        multipliers=layout.comm.bcast(multipliers),
        state_multiplier=(
            like_state(method.bound_multiplier, "state_multiplier")
            if compiled.state_bounds
            else None
        ),
        seconds=driver.clock(),
        _comm=layout.comm,
    )
