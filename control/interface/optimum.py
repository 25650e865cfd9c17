"""What the functions that study an optimum have in common."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from ..compiled.checks import listed
from ..errors import ModelError, refuse_if
from ..inference.lagrangian import Optimum
from ..linear.matrices import Resources
from .problem import BaseProblem
from .result import Result
from .runtime import numerical_work
from .solve import solve

SAME_OPTIMUM = 1e-4  # relative difference of objectives that two solves may leave


@contextmanager
def at_optimum(
    problem: BaseProblem, result: Result, petsc_options: Mapping[str, object] | None = None
) -> Iterator[tuple[Optimum, Resources]]:
    """The solver's vectors behind a result. In the end, the problem gets its start back."""
    if not isinstance(problem, BaseProblem) or not isinstance(result, Result):
        raise TypeError("Pass a problem and its Result, in that order.")
    if not result.converged:
        raise ModelError(
            f"This needs an optimum, and the result has not converged. {result.message}"
        )
    compiled = problem._compiled
    compiled.refresh()
    start, previous = compiled.read(), [each.field.read() for each in compiled.layout.previous]
    try:
        if result._iterate is None:
            result = _solved_again(problem, result, petsc_options)
        with numerical_work(problem._comm) as resources:
            yield Optimum(*result._iterate), resources
    finally:
        compiled.store(start)
        for variable, values in zip(compiled.layout.previous, previous, strict=True):
            variable.field.write(values)
        compiled.refresh()


def require_same_problem(optimum: Optimum, size: int, problem: BaseProblem) -> None:
    refuse_if(problem._comm, optimum.x.size != size, "The result is that of another problem.")


def require_own_controls(problem: BaseProblem, otherwise: str) -> None:
    """Layers replace some controls by others, whose entries would mean nothing to the user."""
    if list(map(id, listed(problem.control))) != list(map(id, problem._statement.controls)):
        raise ModelError(f"{otherwise} for a Shape, or for a control inside abs().")


def _solved_again(
    problem: BaseProblem, loaded: Result, petsc_options: Mapping[str, object] | None
) -> Result:
    """A saved result lacks some multipliers. A solve that starts there finds them at once."""
    problem.start_from(loaded)
    result = solve(problem, verbose=False, petsc_options=petsc_options)
    floor = SAME_OPTIMUM**2 * abs(loaded.history[0].objective)
    is_same = math.isclose(result.objective, loaded.objective, rel_tol=SAME_OPTIMUM, abs_tol=floor)
    if not (result.converged and is_same):
        raise ModelError("The result is not this problem's optimum. Have the data changed?")
    return result
