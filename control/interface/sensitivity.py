"""`sensitivity`: how the optimal objective changes with a datum."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from ..errors import ModelError
from ..inference.ensemble import Ensemble
from ..inference.lagrangian import INDIRECT, Optimum, Parameter, unit_directions
from ..inference.usage import may_read
from ..solvers.space import Space, Vector
from ..unknowns.field import Source
from ..unknowns.roles import UNKNOWN, Role, is_among
from ..unknowns.trajectory import Trajectory
from ..unknowns.values import describe
from .optimum import at_optimum, require_same_problem
from .problem import BaseProblem
from .result import Result

AGREEMENT = 1e-4  # between a derivative and its check by differences, relative to its terms


def sensitivity(problem: BaseProblem, result: Result, parameter: Source) -> Any:
    """The derivative of the optimal objective by a Constant or a data Function. Collective.

    It comes from the result's multipliers, with no solve. For a Constant it is a number or an
    array. For a Function it is a Function that holds the derivative by each entry. A key of `data`
    gives a `Trajectory`, and a key of `Scenarios` a list, with the derivative by each value.
    """
    if not isinstance(parameter, fem.Function | fem.Constant):
        raise TypeError(f"The parameter must be a Constant or a Function, not {parameter!r:.80}.")
    with at_optimum(problem, result) as (optimum, resources):
        _require_datum(problem, parameter)
        open_model = partial(problem._open, resources, None)
        model = open_model()
        require_same_problem(optimum, model.variables.local_size, problem)
        model.settings = optimum.settings
        _require_same_data(model, optimum, result)
        derivative = _Derivative(
            Parameter(parameter, problem._statement, problem._compiled), problem
        )
        if not model.members:
            own = derivative.in_one_scenario(model, optimum)
            return derivative.completed(own, open_model, optimum, model)
        optima = _each_optimum(model, optimum)
        if model.members[0].varies(parameter):
            found = model.each(
                lambda one, member, at: derivative.completed(
                    derivative.in_one_scenario(one, at), member.open_model, at, one
                ),
                model.members,
                optima,
            )
            return model.groups.joined_fields(found)
        own = model.groups.sum(np.sum(model.each(derivative.in_one_scenario, optima), axis=0))
        return derivative.completed(own, open_model, optimum, model)


class _Derivative:
    """A datum acts through the forms, and through the values that a solve tabulates.

    For a Constant, the latter share is taken by differences. A Function has too many entries for
    that: its direct uses are differentiated, and one difference checks that it has no others.
    """

    def __init__(self, datum: Parameter, problem: BaseProblem) -> None:
        self._datum, self._statement = datum, problem._statement
        self._is_series = is_among(datum.source, problem._statement.data)
        self._is_constant = isinstance(datum.source, fem.Constant)

    def in_one_scenario(self, model: Any, at: Optimum) -> Vector:
        """What comes through the forms and what through the tables; for a series, by step."""
        datum = self._datum
        of_forms = datum.through_forms(model, at)
        if self._is_series:
            return of_forms + datum.through_dirichlet(at)
        of_tables = np.zeros(datum.field.size)
        if not self._is_constant:
            of_tables += datum.through_dirichlet(at).sum(axis=0) + datum.through_bounds(at)
            of_tables += datum.through_initial_state(model, at)
        return np.array([of_forms.sum(axis=0), of_tables])

    def completed(
        self, rows: Vector, open_model: Callable[[], Any], at: Optimum, model: Any
    ) -> Any:
        datum, field, name = self._datum, self._datum.field, "sensitivity"
        if self._is_series:
            return Trajectory(field, np.array(self._statement.times, float)[1:], rows, name)
        of_forms, of_tables = rows
        along = partial(datum.through_tables, open_model, at)
        if self._is_constant:
            slopes = np.array([along(direction) for direction in unit_directions(field)])
            total = field.snapshot(of_forms + slopes[: field.size], name)
            return total if datum.source.ufl_shape else float(total)
        if model.priors is not None:
            of_tables = of_tables + model.by_mean(datum.source, at.x)
        space = Space(field.comm, np.ones(field.size))
        error = abs(along(space.signs) - space.dot(of_tables, space.signs))
        if error > AGREEMENT * (space.norm(of_forms) + space.norm(of_tables)):
            raise ModelError(
                f"An expression of {describe(datum.source)} serves as a bound, an initial state, "
                f"data in time or a prior's argument. {INDIRECT}"
            )
        return field.snapshot(of_forms + of_tables, name)


def _each_optimum(ensemble: Ensemble, whole: Optimum) -> list[Optimum]:
    stack, shares = ensemble.stack, ensemble.risk.assess(ensemble.objectives(whole.x)).shares
    forces = ensemble.each_bound_multiplier(whole.bound_multiplier)
    vectors = zip(stack.each_point(whole.x), stack.each_rows(whole.multiplier), forces, strict=True)
    return [
        Optimum(*own, share=float(share))
        for own, share in zip(vectors, shares[ensemble.mine], strict=True)
    ]


def _require_datum(problem: BaseProblem, parameter: Source) -> None:
    statement, roles = problem._statement, problem._compiled.layout.roles
    is_initial = is_among(parameter, statement.initial_state)
    for owner in roles.read_by(parameter, [*UNKNOWN, Role.TIME, Role.STEP_SIZE]):
        if not (owner.role is Role.PREVIOUS and is_initial):
            raise ModelError(f"Sensitivities are by data, and this is {owner}.")
    priors = [each for layer in problem._layers for each in getattr(layer, "priors", ())]
    if not may_read(statement, parameter, [(p.mean, p.sigma, p.length) for p in priors]):
        raise ModelError(f"The problem never reads this parameter, {describe(parameter)}.")
    pairs = [each.pair for each in problem._compiled.bounds]
    readers = roles.read_by([pairs, list(statement.data.values())], [Role.DATUM])
    if any(owner.source is parameter for owner in readers):
        raise ModelError("There is no sensitivity by a key of data that bounds or other data read.")


def _require_same_data(model: Any, optimum: Optimum, result: Result) -> None:
    states, x = model.states, optimum.x
    values = model.evaluate(x)
    residual = values.residual[: states.local_size]
    terms = model.linearize(x).jacobian.apply(model.variables.signs * x)[: states.local_size]
    slack = max(100 * result.infeasibility, 1e-10)
    objective = values.objective - model.added_cost(x)
    is_feasible = states.norm(residual) <= slack * states.norm(terms)
    floor = 1e-12 * abs(result.history[0].objective)
    if not is_feasible or abs(objective - result.objective) > 1e-8 * abs(objective) + floor:
        raise ModelError("The data have changed since the solve. Solve again, or put them back.")
