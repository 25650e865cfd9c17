"""Augmented systems of a model with few controls, each of which takes a state solve."""

from collections.abc import Iterator
from itertools import batched

import numpy as np

from ..lanczos import FEWEST_VECTORS, MOST_BYTES
from ..protocol import (
    AugmentedSolver,
    ConstrainedLinearization,
    ConstrainedModel,
    LinearMap,
    lift,
    reduce,
    split,
)
from ..space import ROUND_OFF, Vector, first_index, reduced, with_unit_diagonal
from .elimination import TIGHT, with_side_rows

BATCH = 16  # products that share one pass through the basis


class SolvedBasis:
    """Z, whose columns move one control each and keep the linearised equation. Products solve."""

    def __init__(self, model: ConstrainedModel, linear: ConstrainedLinearization) -> None:
        self._model, self._linear, controls = model, linear, model.controls
        first = first_index(controls.comm, controls.local_size)
        self._own = slice(first, first + controls.local_size)
        self._movable = ~model.box.fixed[model.states.local_size :]

    def columns(self) -> Iterator[Vector]:
        return map(self.apply, np.eye(self._model.controls.size))

    def apply(self, coordinates: Vector) -> Vector:
        return lift(self._linear, self._movable * coordinates[self._own], TIGHT)

    def apply_transpose(self, gradient: Vector) -> Vector:
        controls, slopes = self._model.controls, np.zeros(self._model.controls.size)
        slopes[self._own] = self._movable * reduce(self._model, self._linear, gradient, TIGHT)[0]
        return reduced(controls.comm, slopes)

    def gram(self, matrix: LinearMap) -> Vector:
        """Z^T matrix Z."""
        gram = np.array([self.apply_transpose(matrix(column)) for column in self.columns()])
        return (gram + gram.T) / 2


class StoredBasis:
    """The same, kept in memory."""

    def __init__(self, model: ConstrainedModel, linear: ConstrainedLinearization) -> None:
        self._comm, line = model.variables.comm, np.dtype((float, model.variables.local_size))
        self._lines = np.fromiter(SolvedBasis(model, linear).columns(), line, model.controls.size)

    def apply(self, coordinates: Vector) -> Vector:
        return coordinates @ self._lines

    def apply_transpose(self, gradient: Vector) -> Vector:
        return reduced(self._comm, self._lines @ gradient)

    def gram(self, matrix: LinearMap) -> Vector:
        batches = batched(map(matrix, self._lines), BATCH)
        return reduced(self._comm, np.vstack([np.array(each) @ self._lines.T for each in batches]))


class NullSpace:
    """G holds all of a diagonal, with a barrier on the state, and the objective's Hessian if that
    is convex along the equation.
    """

    def __init__(self, model: ConstrainedModel) -> None:
        self._model = model
        # It also gets the room of the Lanczos vectors, since it leaves few of those.
        room = max(4 * model.variables.room_for_pairs(MOST_BYTES), FEWEST_VECTORS)
        self.fits = model.controls.size <= room
        """Whether the basis can be stored."""
        self._stored: StoredBasis | None = None
        self._fingerprint = np.empty(0)

    def solver(
        self, linear: ConstrainedLinearization, diagonal: Vector, softness: Vector
    ) -> AugmentedSolver:
        model, basis = self._model, self._basis(linear)
        space, zeros = model.variables, model.controls.zeros()
        diagonal, is_convex = np.where(np.isfinite(diagonal), diagonal, 0.0), True

        def times_g(step: Vector) -> Vector:
            return diagonal * step + (linear.objective_hessian(step) if is_convex else 0.0)

        noise = ROUND_OFF if self.fits else TIGHT
        if not (is_convex := is_semidefinite(gram := basis.gram(times_g), noise)):
            gram = basis.gram(times_g)
        core = _definite_inverse(gram)

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            state = linear.solve_state(b, TIGHT) if space.any(b != 0) else b
            step = np.concatenate([state, zeros])
            step += basis.apply(core @ basis.apply_transpose(a - times_g(step)))
            return step, linear.solve_adjoint(split(model, a - times_g(step))[0], TIGHT)

        return with_side_rows(model, linear, solve, softness)

    def _basis(self, linear: ConstrainedLinearization) -> SolvedBasis | StoredBasis:
        """A linear equation keeps its basis."""
        model = self._model
        if not self.fits:
            return SolvedBasis(model, linear)
        fingerprint = split(model, linear.jacobian.apply(model.variables.random()))[0]
        if self._stored is None or model.states.any(fingerprint != self._fingerprint):
            self._stored = None  # to free its memory first
            self._stored, self._fingerprint = StoredBasis(model, linear), fingerprint
        return self._stored


def is_semidefinite(matrix: Vector, noise: float) -> bool:
    scale = np.where(np.diag(matrix) != 0, np.abs(np.diag(matrix)), 1.0) ** -0.5
    return bool(np.linalg.eigvalsh(np.outer(scale, scale) * matrix)[0] >= -len(matrix) * noise)


def _definite_inverse(gram: Vector) -> Vector:
    """The solves' errors may have turned the sign of an eigenvalue."""
    scaled, factors = with_unit_diagonal(gram)
    values, vectors = np.linalg.eigh(scaled)
    kept = np.abs(values) > ROUND_OFF * values[-1]
    return factors * (vectors[:, kept] / np.abs(values[kept]) @ vectors[:, kept].T)
