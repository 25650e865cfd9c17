"""The derivatives of all scenarios at one point."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..solvers.protocol import (
    AugmentedSolver,
    ConstrainedLinearization,
    ControlBlock,
    LinearMap,
    Maps,
    SingularJacobian,
)
from ..solvers.space import Vector, reduced
from .member import equal_operators
from .risk import Assessment

if TYPE_CHECKING:
    from .ensemble import Ensemble


class EnsembleLinearization:
    """Implements `ConstrainedLinearization`. Of the scenarios with one operator, only the first
    is ever asked to solve, so the others factorise nothing.
    """

    def __init__(
        self, model: "Ensemble", parts: Sequence[ConstrainedLinearization], risk: Assessment
    ) -> None:
        self._model, self._parts, self._risk = model, parts, risk
        stack, self._shares = model.stack, risk.shares[model.mine]
        self.operators = equal_operators(model.first.states, parts)
        leaders = {index: indices[0] for indices in self.operators for index in indices}
        self._solvers = [parts[leaders[index]] for index in range(len(parts))]
        self.gradient = stack.gradient(
            [share * part.gradient for share, part in zip(self._shares, parts, strict=True)]
        )

        def of(name: str, transpose: bool = False) -> list[LinearMap]:
            operators = [getattr(part, name) for part in parts]
            return [each.apply_transpose if transpose else each.apply for each in operators]

        self.jacobian = Maps(
            _stacked(stack.rows, of("jacobian"), stack.each_point),
            _stacked(stack.gradient, of("jacobian", True), stack.each_rows),
        )
        self.state_jacobian = Maps(
            _stacked(np.concatenate, of("state_jacobian"), stack.each_state),
            _stacked(np.concatenate, of("state_jacobian", True), stack.each_state),
        )
        self.control_jacobian = Maps(
            _stacked(np.concatenate, of("control_jacobian"), stack.each_control),
            _stacked(stack.control_gradient, of("control_jacobian", True), stack.each_state),
        )

    def solve_state(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        each_state = self._model.stack.each_state
        guesses = [None] * len(self._parts) if guess is None else each_state(guess)
        tasks = zip(self._solvers, each_state(rhs), guesses, strict=True)
        with self._model.groups.together():
            solutions = [solver.solve_state(own, rtol, guess) for solver, own, guess in tasks]
        return np.concatenate(solutions)

    def solve_adjoint(self, rhs: Vector, rtol: float) -> Vector:
        tasks = zip(self._solvers, self._model.stack.each_state(rhs), strict=True)
        with self._model.groups.together():
            solutions = [solver.solve_adjoint(own, rtol) for solver, own in tasks]
        return np.concatenate(solutions)

    @cached_property
    def objective_hessian(self) -> LinearMap:
        return self._plus_objective(())

    def constraint_hessian(self, multiplier: Vector) -> LinearMap:
        stack = self._model.stack
        return _stacked(stack.gradient, self._constraint_hessians(multiplier), stack.each_point)

    def hessian(self, multiplier: Vector) -> LinearMap:
        return self._plus_objective(self._constraint_hessians(multiplier))

    def _constraint_hessians(self, multiplier: Vector) -> list[LinearMap]:
        rows = self._model.stack.each_rows(multiplier)
        return self._model.each(
            lambda _, part, own: part.constraint_hessian(own), self._parts, rows
        )

    @cached_property
    def _objective_hessians(self) -> list[LinearMap]:
        return self._model.each(lambda _, part: part.objective_hessian, self._parts)

    def _plus_objective(self, others: Sequence[LinearMap]) -> LinearMap:
        """With one of the others, if any, for each scenario. The groups then talk only once."""
        model, stack, hessians = self._model, self._model.stack, self._objective_hessians

        def apply(step: Vector) -> Vector:
            steps = stack.each_point(step)
            products = [
                share * hessian(own)
                for share, hessian, own in zip(self._shares, hessians, steps, strict=True)
            ]
            for product, other, own in zip(products, others, steps, strict=False):
                product += other(own)
            if self._risk.curvatures.any():
                slopes = [part.gradient @ own for part, own in zip(self._parts, steps, strict=True)]
                changes = model.groups.joined(list(reduced(model.first.states.comm, slopes)))
                factors = self._risk.hessian(np.array(changes))[model.mine]
                for product, factor, part in zip(products, factors, self._parts, strict=True):
                    product += factor * part.gradient
            return stack.gradient(products)

        return apply

    @cached_property
    def control_block(self) -> ControlBlock:
        """The first scenario's stands for all: it only preconditions and scales."""
        with self._model.groups.together(), self._model.members[0].active():
            block = self._parts[0].control_block
        return _SharedBlock(block, self._model)

    def row_sizes(self) -> Vector:
        sizes = {id(solver): solver for solver in self._solvers}
        sums = {key: solver.row_sizes() for key, solver in sizes.items()}
        return np.concatenate([sums[id(solver)] for solver in self._solvers])

    @property
    def growth(self) -> float:
        """It is not measured: there is no augmented matrix to turn to."""
        return 1.0

    @contextmanager
    def state_jacobian_shifted(self) -> Iterator[None]:
        with ExitStack() as shifts:
            for first, *_ in self.operators:
                shifts.enter_context(self._parts[first].state_jacobian_shifted())
            yield

    def factorize_exactly(self, diagonal: Vector, softness: Vector) -> None:
        return None

    def reduced_inverse(self, shift: Vector) -> None:
        return None

    def factorize(self, diagonal: Vector, softness: Vector, *, curved: bool) -> AugmentedSolver:
        raise SingularJacobian(
            "the method asked for the augmented matrix, which scenarios do not have: they need a "
            "regular state equation, and no `factorize=True`"
        )


class _SharedBlock:
    """Implements `ControlBlock`. The scenarios' own controls have no regularisation."""

    def __init__(self, block: ControlBlock, model: "Ensemble") -> None:
        self._block, self._groups, self._shared = block, model.groups, model.stack.shared
        self.lumped, self.softest = model.controls.zeros(), model.controls.zeros()
        self.lumped[self._shared] = block.lumped[self._shared]
        self.softest[self._shared] = block.softest[self._shared]

    def apply(self, step: Vector) -> Vector:
        product = np.zeros_like(step)
        if self._groups.is_first:
            product[self._shared] = self._block.apply(self._of_first(step))[self._shared]
        return product

    def preconditioner(self, shift: Vector) -> LinearMap:
        is_first = self._groups.is_first
        inverse = self._block.preconditioner(self._of_first(shift)) if is_first else None

        def solve(rhs: Vector) -> Vector:
            with np.errstate(divide="ignore", invalid="ignore"), self._groups.together():
                solution = rhs / shift
                if inverse is not None:
                    solution[self._shared] = inverse(self._of_first(rhs))[self._shared]
            return solution

        return solve

    def _of_first(self, controls: Vector) -> Vector:
        return controls[: self._block.lumped.size]


def _stacked(
    join: Callable[[list[Vector]], Vector],
    maps: Sequence[LinearMap],
    split: Callable[[Vector], list[Vector]],
) -> LinearMap:
    return lambda vector: join([apply(own) for apply, own in zip(maps, split(vector), strict=True)])
