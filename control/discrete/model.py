"""The solvers' `ConstrainedModel`, for the length of one solve."""

import math
from functools import cached_property

import numpy as np

from ..compiled.constraint import limits
from ..compiled.problem import CompiledProblem
from ..linear.matrices import BlockOperator, Resources
from ..linear.memory import BASIS_SHARE, Budget
from ..linear.options import Options
from ..solvers.box import Box
from ..solvers.protocol import (
    ROUGHLY,
    AugmentedSolver,
    Breakdown,
    LinearMap,
    Maps,
    Operator,
    OutsideDomain,
    Values,
    lift,
)
from ..solvers.space import Mask, Space, Vector, kept, reduced
from ..solvers.standard.elimination import with_side_rows
from .assembly import MatrixAssembler
from .augmented import AugmentedSolvers
from .components import component_labels
from .equation import Residual
from .forward import ForwardSolver, by_chords
from .functional import Functional
from .levelled import LevelledJacobian
from .misfit import Misfit
from .preparation import lift_met_bounds, prepare
from .regularization import Regularization
from .sweeps import largest_product
from .workspace import Workspace

UNCHANGED = 1e-4  # a Hessian is kept while no entry changes by this share of its component
# The augmented matrix is scaled by its diagonal, so the state needs one. With a hundredth of this,
# the factorisation loses its accuracy.
STATE_SHIFT = 1e-9


class DiscreteModel:
    """Reads the user's data afresh, so that no matrix outlives a change to them."""

    def __init__(self, compiled: CompiledProblem, resources: Resources, overrides: Options) -> None:
        compiled, self.start = prepare(compiled)
        layout = self.layout = compiled.layout
        self.levels = compiled.levels
        workspace = Workspace(resources, Budget(compiled.memory_budget))
        self.counts, self.budget = workspace.counts, workspace.budget
        self.residual = Residual(compiled, resources)
        weights, self.box = compiled.weights_and_box(self.start, self.residual.imposed)
        self.contradiction = lift_met_bounds(compiled, self.box, self.residual.imposed)
        first = layout.state_size
        memory = BASIS_SHARE * compiled.memory_budget
        labels, of_controls = component_labels(layout)
        self.states = Space(layout.comm, weights[:first], labels=labels[:first])
        self.controls = Space(
            layout.comm, weights[first:], tuple(layout.control_parts), of_controls, memory
        )
        parts = [slice(first + part.start, first + part.stop) for part in layout.control_parts]
        self.variables = Space(layout.comm, weights, (slice(0, first), *parts), labels, memory)
        misfits = [Misfit(each, resources) for each in compiled.observations]
        self.objective = Functional(layout, compiled.objective, workspace, misfits)
        self.jacobian = LevelledJacobian(compiled, self.residual.imposed, workspace, overrides)
        self.curvature = MatrixAssembler(compiled.equations.second, workspace)
        self._latest: tuple[Vector, Values] | None = None
        self._curved_at: tuple[Vector, Vector] | None = None
        self.regularization = Regularization(
            compiled, self.objective.second, self.controls, workspace
        )
        self.dirichlet_rows = compiled.dirichlet.rows
        self.integrals = [Functional(layout, k, workspace) for k in compiled.integrals]
        # Rank 0 owns the side constraints' rows.
        self.sides = Space(layout.comm, np.ones(len(self.integrals) * (layout.comm.rank == 0)))
        pairs = np.reshape([limits(each) for each in compiled.constraints], (-1, 2))
        self.side_box = Box(*pairs[: self.sides.local_size].T)
        self._compiled = compiled
        self._workspace, self._overrides = workspace, overrides
        self._state_box = compiled.box() if compiled.state_bounds else None
        self.augmented = AugmentedSolvers(
            compiled,
            self.objective,
            self.integrals,
            list(self.curvature.symmetric_blocks()),
            self.jacobian,
            self.residual.imposed,
            workspace,
            self.start,
        )
        self.reduced_inverse_cost = self.augmented.exact_cost

    @property
    def factorization_is_cheap(self) -> bool:
        return self.augmented.is_cheap

    @cached_property
    def _forward(self) -> ForwardSolver:
        return ForwardSolver(self._compiled, self.residual, self._workspace, self._overrides)

    def solved(self, x: Vector, tol: float, *, persistent: bool = False) -> Vector:
        def correction_at(x: Vector) -> Vector:
            return self.jacobian.solve(-self._equation(x), tol)

        # A linear equation's Jacobian holds everywhere, and so does its factorisation.
        found = by_chords(self.states, x, correction_at, tol) if self.is_linear else None
        return self._forward.solved(x, tol, persistent) if found is None else found

    def for_user(self, x: Vector) -> Vector:
        """Free levels get mean zero, and Dirichlet values lose round-off that breaks a bound."""
        x = self.levels.centred(x)
        return x if self._state_box is None else self._state_box.project(x)

    def name_worst(self, bounds: Vector, rows: Vector) -> str:
        first, comm = self.states.local_size, self.layout.comm
        totals = dict(zip(self._compiled.constraint_names, comm.bcast(rows[first:]), strict=True))
        for bound in self._compiled.state_bounds:
            slots = bound.variable.slots.values()
            totals[bound.name] = self.states.sum(np.array([bounds[slot].sum() for slot in slots]))
        totals["state equation, within the bounds,"] = self.states.sum(rows[:first])
        return "the " + max(totals, key=totals.__getitem__)

    def evaluate(self, x: Vector) -> Values:
        self.counts["evaluations"] += 1
        x, self._latest = kept(x), None
        objective = self.objective.value(x)
        _require_number(objective, "the objective")
        residual = self._equation(x)
        self.require_finite(residual, "the equation")
        integrals = [integral.value(x) for integral in self.integrals]
        for name, value in zip(self._compiled.constraint_names, integrals, strict=True):
            _require_number(value, f"the {name}")
        if integrals:
            residual = np.concatenate([residual, integrals[: self.sides.local_size]])
        self._latest = x, Values(objective, residual)
        return self._latest[1]

    def believed(self, x: Vector) -> Values:
        """What `evaluate` last gave, if that was for x."""
        if self._latest is None or self.variables.any(self._latest[0] != x):
            return self.evaluate(x)
        return self._latest[1]

    def _equation(self, x: Vector) -> Vector:
        """A linear one is assembled at zero, and elsewhere takes a product with its Jacobian."""
        if not self.is_linear:
            return self.residual(x)
        return self._equation_at_zero + self.jacobian.whole.apply(x)

    @property
    def is_linear(self) -> bool:
        """Whether the equation is, and its Jacobian has been assembled."""
        equations = self._compiled.equations
        return equations.is_polynomial(equations.first) and self.jacobian.assembler.is_settled

    @cached_property
    def _equation_at_zero(self) -> Vector:
        return self.residual(self.variables.zeros())

    def update_curvature(self, x: Vector, multiplier: Vector) -> None:
        """Assemble the equation's second derivative, unless it would hardly change."""
        if not self.curvature.matrices:
            return
        if self._curved_at is not None:
            (old_x, old_multiplier), is_read = self._curved_at, self._read_by_curvature
            if _is_near(self.states, multiplier, old_multiplier) and _is_near(
                self.variables, is_read * x, is_read * old_x
            ):
                return
        for step in self.layout.walk(x, multiplier):
            self.curvature.update(step)
        self._curved_at = kept(x), multiplier

    @cached_property
    def _read_by_curvature(self) -> Mask:
        read = {each for kernel in self.curvature.matrices for each in kernel.reads}
        entries = np.zeros(self.layout.size, dtype=bool)
        for variable in read.intersection(self.layout.unknowns):
            for slot in variable.slots.values():
                entries[slot] = True
        return entries

    def linearize(self, x: Vector) -> "Linearization":
        self.counts["linearizations"] += 1
        return Linearization(self, x)

    def require_finite(self, values: Vector | list[MatrixAssembler], what: str) -> None:
        if isinstance(values, list):
            size = 0.0 if all(assembler.is_finite for assembler in values) else math.inf
        else:
            size = float(values @ values)
        _require_number(float(reduced(self.layout.comm, size)), what)


class Linearization:
    """Implements `ConstrainedLinearization`."""

    def __init__(self, model: DiscreteModel, x: Vector) -> None:
        self._model, self._x = model, x
        self.gradient = model.objective.gradient(x)
        model.require_finite(self.gradient, "the objective's derivative")
        jacobian = model.jacobian
        if not jacobian.assembler.is_settled:
            for step in model.layout.walk(x):
                jacobian.assembler.update(step)
            model.require_finite([jacobian.assembler], "the equation's derivative")
        self.jacobian = self._with_side_rows(jacobian.whole) if model.integrals else jacobian.whole
        self.row_sizes, self.state_jacobian_shifted = jacobian.row_sizes, jacobian.shifted
        self.state_jacobian, self.control_jacobian = jacobian.by_state, jacobian.by_control
        self.solve_state, self.solve_adjoint = jacobian.solve, jacobian.solve_transpose

    @cached_property
    def growth(self) -> float:
        return largest_product(self._model.jacobian.growth_factors())

    @cached_property
    def objective_hessian(self) -> LinearMap:
        hessian = self._model.objective.hessian(self._x)
        self._model.require_finite([self._model.objective.second], "the objective's Hessian")
        return hessian.apply

    @cached_property
    def control_block(self) -> Regularization:
        _ = self.objective_hessian
        self._model.regularization.refresh()
        return self._model.regularization

    @cached_property
    def _side_hessians(self) -> list[BlockOperator]:
        return [integral.hessian(self._x) for integral in self._model.integrals]

    def hessian(self, multiplier: Vector) -> LinearMap:
        return self._plus_curvature(self.objective_hessian, multiplier)

    def constraint_hessian(self, multiplier: Vector) -> LinearMap:
        return self._plus_curvature(np.zeros_like, multiplier)

    def _plus_curvature(self, first: LinearMap, multiplier: Vector) -> LinearMap:
        model, size = self._model, self._model.layout.size
        model.counts["hessians"] += 1
        interior, side = np.split(multiplier.copy(), [model.states.local_size])
        interior[model.dirichlet_rows] = 0.0
        model.update_curvature(self._x, interior)
        of_equation = BlockOperator((size, size), model.curvature.symmetric_blocks())
        weights = model.layout.comm.bcast(side) if model.integrals else side.copy()
        of_integrals = self._side_hessians
        model.augmented.weigh(weights)

        def apply(step: Vector) -> Vector:
            product = of_equation.add_to(first(step), step)
            for weight, hessian in zip(weights, of_integrals, strict=True):
                product += weight * hessian.apply(step)
            return product

        assemblers = [model.curvature, *(integral.second for integral in model.integrals)]
        model.require_finite(assemblers, "the equation's second derivative")
        return apply

    def factorize(self, diagonal: Vector, softness: Vector, *, curved: bool) -> AugmentedSolver:
        model = self._with_hessians()
        solve = model.augmented.factorize(diagonal, softness[: model.states.local_size], curved)
        return with_side_rows(model, self, solve, softness)

    def factorize_exactly(self, diagonal: Vector, softness: Vector) -> AugmentedSolver | None:
        model = self._with_hessians()
        if not (model.augmented.is_affordable and model.curvature.matrices):
            return None
        solve = model.augmented.exact.if_convex(diagonal, softness[: model.states.local_size])
        return solve and with_side_rows(model, self, solve, softness)

    def reduced_inverse(self, shift: Vector) -> LinearMap | None:
        model = self._with_hessians()
        if not model.augmented.is_affordable:
            return None
        zeros = model.states.zeros()
        diagonal = np.concatenate([STATE_SHIFT * self._state_curvature(shift), shift])
        solve = model.augmented.exact.factorize(diagonal, zeros, curved=True)
        return lambda rhs: solve(np.concatenate([zeros, rhs]), zeros)[0][len(zeros) :]

    def _with_hessians(self) -> DiscreteModel:
        """The augmented matrix reads their blocks, so they must have been assembled."""
        _ = self.objective_hessian, self._side_hessians
        return self._model

    def _state_curvature(self, shift: Vector) -> Vector:
        """For each component, the diagonal that alone would give a random step its curvature."""
        states, controls = self._model.states, self._model.controls
        lifted = lift(self, controls.signs / np.sqrt(shift + self.control_block.lumped), ROUGHLY)
        curvature = controls.size + abs(controls.dot(lifted, self.objective_hessian(lifted)))
        sizes = states.components.sizes(lifted[: states.local_size])
        squares = np.where(sizes > 0, sizes, 1.0) ** 2 * states.components.volumes
        return states.weights * states.components.spread(curvature / squares)

    def _with_side_rows(self, equation: Operator) -> Operator:
        model, first = self._model, self._model.states.local_size
        comm, owned = model.layout.comm, model.sides.local_size
        rows = np.array([integral.gradient(self._x) for integral in model.integrals])
        model.require_finite(rows.ravel(), "a constraint's derivative")
        return Maps(
            lambda step: np.concatenate([equation.apply(step), reduced(comm, rows @ step)[:owned]]),
            lambda y: equation.apply_transpose(y[:first]) + comm.bcast(y[first:]) @ rows,
        )


def _require_number(value: float, what: str) -> None:
    if not math.isfinite(value):
        raise (OutsideDomain if math.isnan(value) else Breakdown)(f"{what} is not finite")


def _is_near(space: Space, new: Vector, old: Vector) -> bool:
    allowed = space.components.spread(UNCHANGED * space.components.sizes(old))
    return not space.any(~(np.abs(new - old) <= allowed))
