"""`solve`: runs a method on a problem."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .errors import ModelError, together
from .linear.options import user_options
from .model.discrete import DiscreteModel
from .model.layout import Variable
from .output.table import print_ending, print_row
from .problem import BaseProblem
from .result import Result
from .runtime import numerical_work
from .solvers.driver import Driver, Halt, Iteration, Standing, Status
from .solvers.methods import MethodOptions, Run, options_for, require_limits
from .solvers.protocol import Breakdown
from .solvers.space import Vector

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
    """
    started = time.perf_counter()
    if not isinstance(problem, BaseProblem):
        raise TypeError(f"solve takes a Problem or a TransientProblem, not {problem!r:.80}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r:.80}.")
    options = options_for(method)
    require_limits(tol, max_iterations)
    system = problem._system
    comm = system.layout.comm
    prints = verbose and comm.rank == 0

    def observe(running: Standing, row: Iteration) -> None:
        if prints:
            print_row(row)
        if callback is not None:
            system.store(running.x)
            with together(comm):
                answer = callback(row)
            if comm.allreduce(int(answer is True or answer is np.True_)):
                raise Halt(Status.STOPPED, "The callback asked to stop.")

    driver = Driver(tol, max_iterations, observe, started=started)
    with numerical_work(comm) as resources:
        model = DiscreteModel(system, resources, user_options(petsc_options))
        run = Run(model, options)
        try:
            ending = run.until_halt(driver)
        except Breakdown as error:
            raise ModelError(f"At the start, {error}. Choose another start.") from None
        finally:
            system.store(model.start if run.method is None else run.method.x)
    running = run.method
    assert running is not None
    adjoint, multipliers = np.split(running.multiplier.copy(), [model.states.local_size])
    adjoint[model.dirichlet_rows] = 0.0

    def copies(given: Any, variables: list[Variable], values: Vector, name: str) -> Any:
        if not isinstance(given, list | tuple):
            return system.snapshot(variables[0], values, name)
        return [system.snapshot(each, values, f"{name}{i}") for i, each in enumerate(variables)]

    result = Result(
        status=ending.status,
        message=ending.message,
        method=running.name,
        objective=running.measures.objective,
        iterations=driver.history[-1].iteration,
        optimality=running.measures.optimality,
        infeasibility=running.measures.infeasibility,
        counts={name: model.counts[name] for name in COUNTS},
        history=tuple(driver.history),
        state=copies(problem.state, system.layout.states, running.x, "state"),
        control=copies(problem.control, system.layout.controls, running.x, "control"),
        adjoint=copies(problem.state, system.layout.states, adjoint, "adjoint"),
        multipliers=comm.bcast(multipliers),
        state_multiplier=copies(
            problem.state, system.layout.states, running.bound_multiplier, "state_multiplier"
        )
        if any(bound.variable in system.layout.states for bound in system.bounds)
        else None,
        seconds=comm.bcast(time.perf_counter() - started),
        _comm=comm,
    )
    if prints:
        print_ending(result)
    return result
