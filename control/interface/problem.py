"""`Problem`, and what it shares with `TransientProblem`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..compiled import checks
from ..compiled.constraint import Constraint, constraints_of
from ..compiled.layer import Opener
from ..compiled.problem import CompiledProblem
from ..compiled.sensors import Sensors
from ..compiled.statement import BoundPair, Statement
from ..compiled.unknowns import Unknowns
from ..design.layers import layers_for
from ..design.shape import Shape
from ..discrete.forward import solve_forward
from ..discrete.model import DiscreteModel
from ..errors import ConvergenceError, ModelError, abort_on_uncaught_exceptions
from ..forms.integral import form_of_integrals, require_outside_derivatives
from ..inference.layers import inference_layers
from ..inference.prior import Prior
from ..inference.scenarios import Scenarios
from ..linear.matrices import Resources
from ..linear.options import user_options
from ..solvers.protocol import Breakdown
from ..unknowns.layout import Variable
from ..unknowns.transfer import transfer
from .compilation import compile_stationary
from .result import Result
from .runtime import numerical_work
from .user_model import UserModel

type States = fem.Function | Sequence[fem.Function]
type Control = fem.Function | fem.Constant | Shape
type Controls = Control | Sequence[Control]
type OptionalPriors = Prior | Sequence[Prior] | None
type Cost = ufl.Form | ufl.core.expr.Expr


class BaseProblem:
    """What stationary and time-dependent problems share.

    The arguments become a `Statement`, layers rewrite it, and the last one is compiled.
    """

    def __init__(
        self,
        statement: Statement,
        compile_statement: Callable[[Statement], CompiledProblem],
        scenarios: Scenarios | None,
        prior: OptionalPriors,
    ) -> None:
        with checks.within_recursion_limit():
            self._layers = layers_for(statement)
            statement = self._layers[-1].statement if self._layers else statement
            self._layers += inference_layers(statement, scenarios, prior)
            self._statement = self._layers[-1].statement if self._layers else statement
            self._compiled = compile_statement(self._statement)
        self._unknowns = Unknowns(self._compiled)
        self._comm = self._compiled.layout.comm
        for layer in self._layers:
            self._comm = layer.comm or self._comm

    @checks.within_recursion_limit()
    def _statement_of(
        self,
        *,
        objective: Cost | None,
        equation: Any,
        state: States,
        control: Controls,
        bcs: Any,
        bounds: Any,
        state_bounds: Any,
        constraints: Any,
        sensors: Any,
        entity_maps: Sequence[Any] | None,
        previous: States = (),
    ) -> Statement:
        abort_on_uncaught_exceptions()
        checks.require_real_scalars()
        self.state: Any = state
        self.control: Any = control
        states, controls = checks.listed(state), checks.listed(control)
        functions = [each.displacement if isinstance(each, Shape) else each for each in controls]
        checks.require_unknowns(states, functions, checks.listed(previous))
        for form in checks.listed(equation):
            form = form.lhs if isinstance(form, ufl.equation.Equation) else form
            if isinstance(form, ufl.Form):
                require_outside_derivatives(form)
        return Statement(
            states=states,
            equations=checks.residual_forms(equation, states),
            state_bounds=_bound_pairs(state_bounds, state, "state_bounds"),
            controls=controls,
            bounds=_bound_pairs(bounds, control, "bounds"),
            objective=cost_form(objective, "The objective"),
            bcs=checks.listed(bcs or []),
            constraints=constraints_of(constraints),
            sensors=checks.listed(sensors),
            entity_maps=entity_maps,
            previous=checks.listed(previous),
        )

    def _open(self, resources: Resources, petsc_options: Mapping[str, object] | None) -> Any:
        """The model of one solve: a `UserModel`, in the wrappers of the layers."""
        options = user_options(petsc_options)

        def innermost(resources: Resources) -> UserModel:
            if self._layers:
                self._compiled.refresh()
            for layer in self._layers:
                layer.load(self._unknowns)
            model = DiscreteModel(self._compiled, resources, options)
            return UserModel(model, self._unknowns, self._layers, self.state, self.control)

        outermost: Opener = innermost
        for layer in sorted(self._layers, key=lambda layer: layer.wraps_last):
            outermost = partial(layer.wrap, outermost)
        return outermost(resources)

    def solve_state(
        self, *, tol: float = 1e-10, petsc_options: Mapping[str, object] | None = None
    ) -> float:
        """Solve the state equation for the present control, and return the objective.

        Raises `ConvergenceError`, and leaves the state as it was, if Newton's method fails.
        """
        compiled = self._compiled
        x = compiled.read()
        try:
            with numerical_work(self._comm) as resources:
                if self._layers:
                    return self._solve_through_layers(self._open(resources, petsc_options), tol)
                x, objective = solve_forward(compiled, resources, user_options(petsc_options), tol)
        except BaseException:
            compiled.store(x)
            raise
        compiled.store(x)
        return objective

    @staticmethod
    def _solve_through_layers(model: UserModel, tol: float) -> float:
        try:
            x = model.solved(model.start, tol, persistent=True)
            objective = model.evaluate(x).objective - model.added_cost(x)
        except Breakdown as error:
            raise ConvergenceError(f"For this control, {error}.") from None
        model.publish(x, is_iterate=False)
        return objective

    def start_from(self, result: Result) -> None:
        """Take the start from the solution of a similar problem, on any mesh and any time steps.

        A `Shape` stays as it is. To go on from another's, `move` the mesh.
        """
        if not result._has_fields:
            raise ModelError("The result has no fields to start from: it was saved in format 1.")
        unknowns, timeline = self._unknowns, self._compiled.layout.timeline
        targets = [*checks.listed(self.state), *checks.listed(self.control)]
        state = result.state if result.objectives is None else result.state[0]
        values = [*checks.listed(state), *checks.listed(result.control)]
        if len(values) != len(targets):
            raise ModelError("The result has other states or controls than this problem.")
        self._compiled.refresh()
        starts = {}
        for target, value in zip(targets, values, strict=True):
            if not isinstance(target, Shape):
                count, size = unknowns[target].shape
                slots = {k: slice(k % count * size, (k % count + 1) * size) for k in timeline.steps}
                x = np.empty(count * size)
                transfer(value, Variable(unknowns.field(target), slots), timeline, x)
                starts[target] = x.reshape(count, size)
        for target, rows in starts.items():
            unknowns[target] = rows


def cost_form(given: Cost | None, what: str) -> ufl.Form | None:
    return None if given is None else checks.scalar_form(form_of_integrals(given), what)


def _bound_pairs(given: Any, unknowns: Any, keyword: str) -> list[BoundPair | None]:
    """`given` is one pair, or, where the user's `unknowns` are a list, a pair or None for each."""
    count = len(checks.listed(unknowns))
    if given is None or not isinstance(unknowns, list | tuple):
        given = [given] * count
    elif (
        not isinstance(given, list | tuple)
        or len(given) != count
        or not all(pair is None or isinstance(pair, list | tuple) for pair in given)
    ):
        raise ModelError(f"{keyword} must list {count} pairs (lower, upper), or None for one.")
    return [None if pair is None else BoundPair(pair) for pair in given]


class Problem(BaseProblem):
    """Minimise `objective` subject to `equation` = 0, and to bounds and constraints.

    Args:
        objective: A scalar form of the state and the control, or a function of `Integral`s.
        equation: The residual form, with a test function from the state's space.
        state: The Function that the equation determines, or a list with an equation each.
        control: A Function, a Constant or a `Shape`, or a list of them.
        bcs: Dirichlet conditions. Each holds for every state in its space.
        bounds: (lower, upper), or a list of such pairs for a list of controls. Each bound is
            None, a number, a Function or a UFL expression.
        state_bounds: The same for the state.
        constraints: `Constraint`s on integrals.
        sensors: `Sensors`, whose misfit is added to the objective.
        entity_maps: As for `fem.form`, if the forms use functions on a submesh.
        scenarios: `Scenarios`: many values of the data, which share the control.
        prior: A `Prior` on a control, or a list of them.

    The state and the control hold the start before a solve, and the solution after it.
    """

    def __init__(
        self,
        *,
        objective: Cost | None = None,
        equation: ufl.Form | Sequence[ufl.Form],
        state: States,
        control: Controls,
        bcs: Sequence[fem.DirichletBC] = (),
        bounds: Any = None,
        state_bounds: Any = None,
        constraints: Sequence[Constraint] = (),
        sensors: Sensors | Sequence[Sensors] = (),
        entity_maps: Sequence[Any] | None = None,
        scenarios: Scenarios | None = None,
        prior: OptionalPriors = None,
    ) -> None:
        statement = self._statement_of(
            objective=objective,
            equation=equation,
            state=state,
            control=control,
            bcs=bcs,
            bounds=bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            sensors=sensors,
            entity_maps=entity_maps,
        )
        if objective is None and not sensors:
            raise ModelError("The objective must be a scalar UFL form, unless there are sensors.")
        super().__init__(statement, compile_stationary, scenarios, prior)
