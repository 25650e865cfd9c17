"""A model in standard form:  minimise f(x)  subject to  c(x) = 0,  x in a box.

Each side constraint gets a slack variable, which an equality fixes. The objective is divided
by its unit, and derivatives by fixed variables are zero.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..box import Box
from ..lanczos import basis_size
from ..protocol import (
    FACTORIZED_STEP,
    AugmentedSolver,
    ConstrainedModel,
    LinearMap,
    SingularJacobian,
    Unaffordable,
    Values,
)
from ..space import EPSILON, Space, Vector
from .elimination import eliminating_solver
from .null_space import NullSpace
from .units import Units, shares


@dataclass(frozen=True)
class Constants:
    few_controls: int = 50
    """A state solve for each costs about as much as the Krylov iterations that it spares."""
    most_controls: int = 2000
    """For which that may still pay. Their dense matrix takes a few seconds."""
    hidden_share: float = 0.125
    """Of the controls. A hidden barrier that takes so many iterations soon takes one for each."""
    few_states: int = 10_000
    """A factorisation of this size, other than in 3D, costs next to nothing."""
    flattest: float = 1e-3
    """The share of a field's natural curvature that the preconditioner adds to the objective's.

    Most of that curvature is compact, and belongs to a few smooth modes only.
    """
    least_share: float = 1e-6
    """To which that falls with the objective. Any less, and a factorisation loses accuracy."""
    lumping: float = 0.1
    """The least curvature of a mass matrix against its lumped diagonal, with a margin."""
    beside_regularization: float = 0.1
    """One digit."""
    softening: float = 1e-8
    """Of dependent rows: the root of the precision, which balances its error with round-off."""


CONSTANTS = Constants()


class Program:
    def __init__(self, model: ConstrainedModel, units: Units, factorize: bool | None) -> None:
        """`factorize` chooses between the augmented matrix and state and adjoint solves."""
        self.model, self.units = model, units
        space, size = model.variables, model.variables.local_size
        comm, components = space.comm, space.components
        self.sides, self.slacks = slice(model.states.local_size, None), slice(size, None)
        self.barrier_weights = np.concatenate([shares(space), np.ones(model.sides.local_size)])
        self.sizes = np.concatenate(
            [components.spread(units.sizes), units.rows[self.sides] ** -0.5]
        )
        """For each entry, its natural size."""
        self.variables = Space(comm, self.barrier_weights / self.sizes**2, memory=space.memory)
        is_field = self.barrier_weights < 1
        self.least_curvature = np.where(is_field, CONSTANTS.flattest, 1.0) * self.variables.weights
        self.equations = Space(comm, units.rows)
        self.box = Box(
            np.concatenate([model.box.lower, model.side_box.lower]),
            np.concatenate([model.box.upper, model.side_box.upper]),
        )
        self.free = ~self.box.fixed
        # One state and one adjoint solve know nothing of a barrier on the state.
        is_bounded, count = has_state_bounds(model), model.controls.size
        are_few = count <= CONSTANTS.few_controls
        self.null_space = NullSpace(model)
        self._lifts_each = is_bounded and are_few and self.null_space.fits
        fixed_state = model.states.any(model.box.fixed[: model.states.local_size])
        can_eliminate = model.states.size > 0 and not (units.singular or fixed_state)
        self.may_eliminate = can_eliminate and not factorize
        if factorize is None:
            is_small = model.states.size < CONSTANTS.few_states
            pays = not are_few or (is_small and model.reduced_inverse_cost <= FACTORIZED_STEP)
            needs = (is_bounded and pays) or units.is_stiff or units.is_unstable
            factorize = needs and model.factorization_is_cheap
        self.eliminates = can_eliminate and not factorize

    @cached_property
    def shake(self) -> Vector:
        """Random factors, under which the terms of a row do not cancel."""
        return self.variables.random()

    @property
    def sees_state(self) -> bool:
        """Whether the augmented matrix has the state's curvature, and so its barrier."""
        return self._lifts_each or self.units.lifts_each or not self.eliminates

    def should_lift_each(self, iterations: int) -> bool:
        """Whether a step's Krylov iterations show that a state solve for each control would pay."""
        count = self.model.controls.size
        most = basis_size(self.variables, int(CONSTANTS.hidden_share * count))
        is_slow = count <= CONSTANTS.most_controls and iterations >= most
        return is_slow and not self.sees_state and has_state_bounds(self.model)

    def adapt_preconditioner(self, least: float, largest: float) -> None:
        """To the extreme curvatures that a Krylov method has seen against it.

        Where a factorisation holds the Hessian, only the diagonal that is added makes one small.
        """
        if not self.eliminates and least < CONSTANTS.lumping * largest:
            self.units.flatness *= min(least * largest, 1.0)

    def with_slacks(self, x: Vector) -> Vector:
        return self.box.project(np.concatenate([x, self.model.evaluate(x).residual[self.sides]]))

    def without_slacks(self, x: Vector) -> Vector:
        return x[: self.slacks.start]

    def evaluate(self, x: Vector) -> Values:
        values = self.model.evaluate(self.without_slacks(x))
        residual = values.residual.copy()
        residual[self.sides] -= x[self.slacks]
        return Values(values.objective / self.units.objective, residual)


class ProgramLinearization:
    def __init__(self, program: Program, x: Vector, objective: float) -> None:
        self._program, self._objective = program, objective
        self.of_model = program.model.linearize(program.without_slacks(x))
        self.gradient = self._padded(self.of_model.gradient / program.units.objective)

    def apply(self, step: Vector) -> Vector:
        program, step = self._program, self._program.free * step
        change = self.of_model.jacobian.apply(program.without_slacks(step))
        change[program.sides] -= step[program.slacks]
        return change

    def apply_transpose(self, multiplier: Vector) -> Vector:
        pulled = self.of_model.jacobian.apply_transpose(multiplier)
        return self._program.free * np.concatenate([pulled, -multiplier[self._program.sides]])

    def hessian(self, multiplier: Vector) -> LinearMap:
        program, unit = self._program, self._program.units.objective
        hessian = self.of_model.hessian(unit * multiplier)
        return lambda step: self._padded(
            hessian(program.without_slacks(program.free * step)) / unit
        )

    def augmented(self, barrier_curvature: Vector) -> AugmentedSolver:
        """Solves  G d + A^T y = a,  A d = b,  where G stands in for the Hessian."""
        diagonal, softness = self._without_slacks(barrier_curvature)
        try:
            return self._with_slacks(self._model_solver(diagonal, softness), softness)
        except Unaffordable:
            self._program.eliminates = self._program.may_eliminate
            return self.augmented(barrier_curvature)

    def exactly_augmented(self, barrier_curvature: Vector) -> AugmentedSolver | None:
        """The same with the latest Hessian in G, if the model offers that."""
        diagonal, softness = self._without_slacks(barrier_curvature)
        solve = self.of_model.factorize_exactly(diagonal, softness)
        return solve and self._with_slacks(solve, softness)

    def _without_slacks(self, barrier_curvature: Vector) -> tuple[Vector, Vector]:
        """G's diagonal, and the softness that eliminating a slack gives its row, in the model's
        unit.
        """
        program, unit = self._program, self._program.units.objective
        diagonal = np.where(program.free, barrier_curvature + self._least_curvature(), np.inf)
        softness = program.equations.zeros()
        softness[program.sides] = 1 / diagonal[program.slacks]
        return unit * program.without_slacks(diagonal), softness / unit

    def _with_slacks(self, solve: AugmentedSolver, softness: Vector) -> AugmentedSolver:
        program, unit = self._program, self._program.units.objective
        of_sides = unit * softness[program.sides]

        def solve_with_slacks(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            by_slack, b = a[program.slacks], b.copy()
            b[program.sides] += of_sides * by_slack
            step, multiplier = solve(unit * program.without_slacks(a), b)
            multiplier = multiplier / unit
            slacks = of_sides * (by_slack + multiplier[program.sides])
            return program.free * np.concatenate([step, slacks]), multiplier

        return solve_with_slacks

    def _least_curvature(self) -> Vector:
        """The natural curvature that a stiff term has set would hide all other modes.

        A factorised matrix holds that term itself, so there it falls with the objective. For a
        stiff control, it also stays below the regularisation.
        """
        program, least = self._program, self._program.least_curvature.copy()
        if program.eliminates or not program.model.states.size:
            return least
        left = abs(self._objective) + program.variables.dual_norm(self.gradient) ** 2
        least *= max(min(left, 1.0) * program.units.flatness, CONSTANTS.least_share)
        if program.units.is_stiff:
            of_controls = least[program.sides.start : program.slacks.start]
            softest = self.of_model.control_block.softest / program.units.objective
            # Far below the metric, it would hide from the residuals what a constraint holds.
            most = np.maximum(CONSTANTS.beside_regularization * softest, EPSILON * of_controls)
            np.minimum(of_controls, most, out=of_controls, where=softest > 0)
        return least

    def _model_solver(self, diagonal: Vector, softness: Vector) -> AugmentedSolver:
        program = self._program
        if program.eliminates and program.sees_state:
            return program.null_space.solver(self.of_model, diagonal, softness)
        if program.eliminates:
            return eliminating_solver(program.model, self.of_model, diagonal, softness)
        return self._factorized(diagonal, softness)

    def _factorized(self, diagonal: Vector, softness: Vector) -> AugmentedSolver:
        """Dependent rows are softened. An iterative solver may show them only in a later solve."""
        units, factorize = self._program.units, partial(self.of_model.factorize, curved=True)

        def softened() -> AugmentedSolver:
            return factorize(
                diagonal, softness + CONSTANTS.softening / (units.rows * units.objective)
            )

        try:
            solver = factorize(diagonal, softness)
        except SingularJacobian:
            return softened()

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            nonlocal solver
            try:
                return solver(a, b)
            except SingularJacobian:
                solver = softened()
                return solver(a, b)

        return solve

    def _padded(self, gradient: Vector) -> Vector:
        return self._program.free * np.concatenate([gradient, self._program.model.sides.zeros()])


def has_state_bounds(model: ConstrainedModel) -> bool:
    return model.states.any(model.box[: model.states.local_size].is_bounded)
