"""`posterior`: error bars for the optimal control."""

from collections.abc import Mapping
from numbers import Real

from ..errors import ModelError
from ..inference.laplace import Posterior
from ..inference.layers import ScenarioLayer
from ..solvers.options import require_count
from ..solvers.protocol import Breakdown
from .optimum import at_optimum, require_own_controls, require_same_problem
from .problem import BaseProblem
from .result import Result
from .solve import COUNTS, STATE_TOLERANCE


def posterior(
    problem: BaseProblem,
    result: Result,
    *,
    tol: float = 0.02,
    max_rank: int = 2000,
    petsc_options: Mapping[str, object] | None = None,
) -> Posterior:
    """The Laplace approximation at the optimum, which takes the objective for a negative
    log-density. Collective. The problem's state and control stay as they are.

    Args:
        problem: With the data that it had in the solve.
        result: It must have converged.
        tol: Smaller eigenvalues are left out. It bounds the variance's relative error.
        max_rank: The most Hessian products, each a state and an adjoint solve.
        petsc_options: As for `solve`.
    """
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise ValueError(f"tol is a relative accuracy between 0 and 1, not {tol!r}.")
    require_count("max_rank", max_rank, least=1)
    with at_optimum(problem, result, petsc_options) as (optimum, resources):
        if any(isinstance(each, ScenarioLayer) and each.scenarios.risk for each in problem._layers):
            raise ModelError("A risk is no log-density. The posterior needs the scenarios' mean.")
        require_own_controls(problem, "There is no Gaussian posterior")
        model = problem._open(resources, petsc_options)
        require_same_problem(optimum, model.variables.local_size, problem)
        try:
            x = model.solved(optimum.x, STATE_TOLERANCE)
            found = Posterior(model, x, problem.control, result, tol, max_rank)
        except Breakdown as error:
            raise ModelError(f"At the result, {error}.") from None
        found.counts = {name: model.counts[name] for name in COUNTS}
    return found
