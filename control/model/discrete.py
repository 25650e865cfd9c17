"""The solvers' `ControlModel`, for the length of one solve."""

import math
from collections import Counter
from functools import cached_property

import numpy as np

from ..linear.matrices import BlockOperator, Resources
from ..linear.options import Options
from ..solvers.protocol import Breakdown, LinearMap, Values
from ..solvers.space import Space, Vector
from .assembly import MatrixAssembler
from .equation import Jacobian, Residual
from .functional import Functional
from .regularization import Regularization
from .system import System


class DiscreteModel:
    """Reads the user's data afresh, so that no matrix outlives a change to them."""

    def __init__(self, system: System, resources: Resources, overrides: Options) -> None:
        system.refresh()
        layout = self.layout = system.layout
        self.counts: Counter[str] = Counter()
        self.start = system.read()
        self.residual = Residual(system, resources)
        weights, self.box = system.weights_and_box(self.start, self.residual.imposed)
        first = layout.state_size
        self.states = Space(layout.comm, weights[:first])
        self.controls = Space(layout.comm, weights[first:], tuple(layout.control_parts))
        parts = [slice(first + part.start, first + part.stop) for part in layout.control_parts]
        self.variables = Space(layout.comm, weights, (slice(0, first), *parts))
        self.objective = Functional(layout, system.objective, resources, self.counts)
        self.jacobian = Jacobian(system, self.residual.imposed, resources, self.counts, overrides)
        self.curvature = MatrixAssembler(system.equations.second, resources, self.counts)
        self.regularization = Regularization(
            system, self.objective.second, self.controls, resources
        )
        self.dirichlet_rows = system.dirichlet.rows

    def evaluate(self, x: Vector) -> Values:
        self.counts["evaluations"] += 1
        objective = self.objective.value(x)
        if not math.isfinite(objective):
            raise Breakdown("the objective is not finite")
        residual = self.states.zeros()
        for step in self.layout.walk(x):
            self.residual.assemble(step, x, residual)
        self.require_finite(residual, "the equation")
        return Values(objective, residual)

    def linearize(self, x: Vector) -> "Linearization":
        self.counts["linearizations"] += 1
        return Linearization(self, x)

    def require_finite(self, values: Vector, what: str) -> None:
        if not math.isfinite(self.states.dot(values, values)):
            raise Breakdown(f"{what} is not finite")


class Linearization:
    """Implements `ControlLinearization`."""

    def __init__(self, model: DiscreteModel, x: Vector) -> None:
        self._model, self._x = model, x
        self.gradient = model.objective.gradient(x)
        model.require_finite(self.gradient, "the objective's derivative")
        jacobian = model.jacobian
        if not jacobian.assembler.is_settled:
            for step in model.layout.walk(x):
                jacobian.assembler.update(step)
            model.require_finite(jacobian.whole.apply(np.ones_like(x)), "the equation's derivative")
        self.jacobian = jacobian.whole
        self.state_jacobian, self.control_jacobian = jacobian.by_state, jacobian.by_control
        self.solve_state, self.solve_adjoint = jacobian.solve, jacobian.solve_transpose

    @cached_property
    def objective_hessian(self) -> LinearMap:
        hessian = self._model.objective.hessian(self._x)
        self._model.require_finite(hessian.apply(np.ones_like(self._x)), "the objective's Hessian")
        return hessian.apply

    @cached_property
    def control_block(self) -> Regularization:
        _ = self.objective_hessian
        self._model.regularization.refresh()
        return self._model.regularization

    def hessian(self, multiplier: Vector) -> LinearMap:
        model, of_objective = self._model, self.objective_hessian
        model.counts["hessians"] += 1
        if not model.curvature.matrices:
            return of_objective
        interior = multiplier.copy()
        interior[model.dirichlet_rows] = 0.0
        for step in model.layout.walk(self._x, interior):
            model.curvature.update(step)
        size = model.layout.size
        of_equation = BlockOperator((size, size), model.curvature.symmetric_blocks()).apply
        model.require_finite(of_equation(np.ones(size)), "the equation's second derivative")
        return lambda step: of_objective(step) + of_equation(step)
