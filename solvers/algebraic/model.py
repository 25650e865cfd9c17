"""The solvers' `ConstrainedModel` for an algebraic problem: all controls and side constraints."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..box import Box
from ..protocol import AugmentedSolver, Breakdown, LinearMap, Maps, Values, no_states
from ..secant import Pair, bfgs, symmetric_rank_one
from ..space import Space, Vector
from .augmented import augmented_solver
from .functions import Rows

SECANT_PAIRS = 30


@dataclass(frozen=True)
class _Derivatives:
    x: Vector
    gradient: Vector
    jacobians: list[Any]


class AlgebraicModel:
    factorization_is_cheap, reduced_inverse_cost = True, math.inf

    def __init__(
        self, objective: Rows, constraints: Sequence[Rows], box: Box, start: Vector
    ) -> None:
        self.objective, self.constraints, self.box, self.start = objective, constraints, box, start
        ends = [0, *accumulate(len(rows.box.lower) for rows in constraints)]
        self.slots = [slice(*pair) for pair in pairwise(ends)]
        self.variables = self.controls = Space(
            MPI.COMM_SELF, np.ones_like(start), labels=np.arange(len(start))
        )
        self.states = Space(MPI.COMM_SELF, np.empty(0))
        self.sides = Space(MPI.COMM_SELF, np.ones(ends[-1]))
        self.side_box = Box(
            _joined([rows.box.lower for rows in constraints]),
            _joined([rows.box.upper for rows in constraints]),
        )
        self.counts: Counter[str] = Counter()
        lacks_hessian = any(rows.hessian is None for rows in [objective, *constraints])
        self.visited: deque[_Derivatives] = deque(maxlen=1 + SECANT_PAIRS * lacks_hessian)

    def evaluate(self, x: Vector) -> Values:
        try:
            objective, *residuals = (
                _finite(rows.value, x, rows.name) for rows in [self.objective, *self.constraints]
            )
        except Breakdown:
            self.counts["not finite"] += 1
            raise
        return Values(float(objective[0]), _joined(residuals))

    def linearize(self, x: Vector) -> "Linearization":
        if not self.visited or not np.array_equal(self.visited[-1].x, x):
            self.counts["njev"] += 1
            gradient, *jacobians = (
                _finite(rows.jacobian, x, f"the derivative of {rows.name}")
                for rows in [self.objective, *self.constraints]
            )
            self.visited.append(_Derivatives(x, gradient.T @ np.ones(1), jacobians))
        return Linearization(self)

    def solved(self, x: Vector, tol: float, *, persistent: bool = False) -> Vector:
        return x

    def name_worst(self, bounds: Vector, rows: Vector) -> str:
        worst = int(np.argmax(rows))
        owner, slot = next(
            pair for pair in zip(self.constraints, self.slots, strict=True) if worst < pair[1].stop
        )
        several = slot.stop - slot.start > 1
        return f"entry {worst - slot.start} of {owner.name}" if several else owner.name


class Linearization:
    """Implements `ConstrainedLinearization`, and a `ControlBlock` that is zero."""

    def __init__(self, model: AlgebraicModel) -> None:
        self._model, self._visited = model, list(model.visited)
        self._x, self.gradient = self._visited[-1].x, self._visited[-1].gradient
        matrix = self._matrix = _stacked(self._visited[-1].jacobians, model.slots, len(self._x))
        transposed = matrix.T
        self.jacobian = Maps(lambda step: matrix @ step, lambda rows: transposed @ rows)
        self.state_jacobian, self.control_jacobian = no_states(len(self._x))
        self.control_block = self
        self.lumped = self.softest = np.zeros_like(self._x)

    def solve_state(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        return rhs

    def solve_adjoint(self, rhs: Vector, rtol: float) -> Vector:
        return rhs

    def factorize_exactly(self, diagonal: Vector, softness: Vector) -> None:
        return None

    def reduced_inverse(self, shift: Vector) -> None:
        return None

    @property
    def growth(self) -> float:
        return 1.0

    def state_jacobian_shifted(self) -> AbstractContextManager[None]:
        return nullcontext()

    def apply(self, step: Vector) -> Vector:
        return 0 * step

    def preconditioner(self, shift: Vector) -> LinearMap:
        return lambda rhs: rhs / shift

    def row_sizes(self) -> Vector:
        return self._model.sides.weights

    def factorize(self, diagonal: Vector, softness: Vector, *, curved: bool) -> AugmentedSolver:
        accuracy = 1e-9 if any(rows.is_differenced for rows in self._model.constraints) else 1e-12
        return augmented_solver(self._matrix, diagonal, softness, accuracy)

    @cached_property
    def objective_hessian(self) -> LinearMap:
        model = self._model
        if model.objective.hessian is None:
            return self._secant_hessian(model.sides.zeros())
        matrix = self._second_derivative(model.objective, np.ones(1))
        return lambda step: matrix @ step

    def hessian(self, multiplier: Vector) -> LinearMap:
        if self._model.objective.hessian is None:
            return self._secant_hessian(multiplier)
        of_objective, of_constraints = self.objective_hessian, self.constraint_hessian(multiplier)
        return lambda step: of_objective(step) + of_constraints(step)

    def constraint_hessian(self, multiplier: Vector) -> LinearMap:
        model, matrices, unknown = self._model, [], multiplier.copy()
        for rows, slot in zip(model.constraints, model.slots, strict=True):
            if rows.hessian is not None:
                matrices.append(self._second_derivative(rows, multiplier[slot]))
                unknown[slot] = 0.0
        pairs = self._pairs(unknown, objective=0.0) if unknown.any() else []
        estimate = symmetric_rank_one(model.variables, pairs)
        return lambda step: sum((matrix @ step for matrix in matrices), estimate(step))

    def _second_derivative(self, rows: Rows, weights: Vector) -> Any:
        hessian = rows.hessian
        assert hessian is not None
        return _finite(lambda x: hessian(x, weights), self._x, f"the Hessian of {rows.name}")

    def _secant_hessian(self, multiplier: Vector) -> LinearMap:
        """BFGS for the whole Lagrangian, from the curvature along the latest convex step."""
        pairs = self._pairs(multiplier, objective=1.0)
        seen = [float(step @ change / (step @ step)) for step, change in pairs]
        first = float(np.linalg.norm(self.gradient)) / max(float(np.linalg.norm(self._x)), 1.0)
        scale = next((value for value in reversed(seen) if value > 0), first or 1.0)
        return bfgs(self._model.variables, lambda step: scale * step, pairs)

    def _pairs(self, multiplier: Vector, objective: float) -> list[Pair]:
        """Old Jacobians are kept, so every pair can use the newest multiplier."""
        slots = self._model.slots
        gradients = [
            sum(
                (
                    jacobian.T @ multiplier[slot]
                    for jacobian, slot in zip(at.jacobians, slots, strict=True)
                ),
                objective * at.gradient,
            )
            for at in self._visited
        ]
        steps = np.diff([at.x for at in self._visited], axis=0)
        return list(zip(steps, np.diff(gradients, axis=0), strict=True))


def _finite(function: Any, x: Vector, what: str) -> Any:
    try:
        result = function(x)
    except (OverflowError, ZeroDivisionError, FloatingPointError) as error:
        raise Breakdown(f"{what} is not finite ({error})") from error
    probe = result if result.ndim == 1 else result @ np.ones(result.shape[1])
    if not np.isfinite(probe @ probe):
        raise Breakdown(f"{what} is not finite")
    return result


def _joined(parts: Sequence[Vector]) -> Vector:
    return np.concatenate([np.empty(0), *parts])


def _stacked(matrices: list[Any], slots: list[slice], columns: int) -> Any:
    if any(isinstance(matrix, LinearOperator) for matrix in matrices):
        return LinearOperator(
            (slots[-1].stop, columns),
            matvec=lambda step: _joined([matrix @ step for matrix in matrices]),
            rmatvec=lambda rows: sum(m.T @ rows[s] for m, s in zip(matrices, slots, strict=True)),
            dtype=float,
        )
    if any(map(sparse.issparse, matrices)):
        return sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
    return np.vstack([np.empty((0, columns)), *matrices])
