"""The primal-dual Newton system, solved by GMRES one iteration at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import scipy

from ..lanczos import basis_size
from ..protocol import LinearMap
from ..space import ROUND_OFF, Space, Vector, quotient, reduced
from .point import Point


@dataclass(frozen=True)
class Constants:
    iterations: int = 300
    least_curvature: float = 1e-10
    """Of `Point.objective_share`. Less counts as none."""
    first_shift: float = 1e-4
    """The same share as in Ipopt, which the TRINS paper follows."""
    shift_growth: float = 4.0
    shift_decay: float = 10.0
    most_shifts: int = 20
    """Enough to grow from the first shift beyond any natural curvature."""


CONSTANTS = Constants()


class Decision(Enum):
    """What a method makes of a candidate."""

    ACCEPT = auto()
    GO_ON = auto()
    SHIFT = auto()


@dataclass(frozen=True)
class Candidate:
    """An inexact solution (d, delta), and the norms of its residuals (rho, r)."""

    step: Vector
    multiplier_step: Vector
    dual_residual: float
    primal_residual: float

    @property
    def residual(self) -> float:
        return math.hypot(self.dual_residual, self.primal_residual)


class NewtonSystem:
    """[W A^T; A 0] (d, delta) = -(gradient of the Lagrangian, b), with W shifted on demand."""

    def __init__(
        self, point: Point, multiplier: Vector, b: Vector, shift: float, precondition: bool = True
    ) -> None:
        self._point, self._precondition = point, precondition
        self._hessian = point.hessian(multiplier)
        self.shift, self.iterations = shift, 0
        self._concave: Vector | None = None
        self._size = point.space.local_size
        self._rhs = -np.concatenate([point.lagrangian_gradient(multiplier), b])
        weights = np.concatenate([1 / point.space.weights, point.program.equations.weights])
        self._space = Space(point.space.comm, weights, memory=point.space.memory)
        self.first = self._candidate(0 * self._rhs, self._rhs)
        """The zero step."""

    def hessian(self, step: Vector) -> Vector:
        return self._hessian(step) + self.shift * self._point.program.variables.weights * step

    def curvature(self, step: Vector) -> float:
        return self._space.dot(step, self.hessian(step))

    def is_convex_along(self, step: Vector) -> bool:
        point = self._point
        least = (
            CONSTANTS.least_curvature
            * point.objective_share
            * point.program.variables.norm(step) ** 2
        )
        return self.curvature(step) >= least

    def solve(self, judge: Callable[[Candidate], Decision], normal: Vector) -> Candidate:
        """The first candidate that `judge` accepts, or else the last.

        W is shifted where `judge` asks for it, or where it is not convex along the constraints.
        """
        found = self.first
        for _ in range(CONSTANTS.most_shifts):
            decision, self._concave = Decision.GO_ON, None
            for found in self._candidates(normal if self._precondition else None):
                if (decision := judge(found)) is not Decision.GO_ON:
                    break
            if decision is Decision.ACCEPT:
                break
            direction = found.step - normal if self._concave is None else self._concave
            if decision is Decision.GO_ON and self.is_convex_along(direction):
                break
            # W will curve up along it as much as it curved down.
            size = self._point.program.variables.norm(direction)
            down = -quotient(self.curvature(direction), size**2)
            self.shift = max(self.shift + 2 * down, self.next_shift(was_too_flat=True))
        return found

    def next_shift(self, was_too_flat: bool) -> float:
        first = CONSTANTS.first_shift * self._point.objective_share
        if was_too_flat:
            return max(CONSTANTS.shift_growth * self.shift, first)
        return (
            self.shift / CONSTANTS.shift_decay
            if self.shift > CONSTANTS.first_shift * first
            else 0.0
        )

    def _candidates(self, start: Vector | None) -> Iterator[Candidate]:
        """Ever better solutions, beginning at the normal step `start`.

        They end early at a direction along which W is not convex, and leave it in `_concave`.
        """
        solution = 0 * self._rhs
        if start is not None:
            solution[: self._size] = start
        residual = self._rhs - self._apply(solution)
        yield self._candidate(solution, residual)
        before = 0 * solution
        for better, left in gmres(self._space, self._apply, self._inverse, residual):
            self.iterations += 1
            # From a normal step, preconditioned iterates differ along the constraints only.
            change, before = (better - before)[: self._size], better
            if start is not None and not self.is_convex_along(change):
                self._concave = change
                return
            yield self._candidate(solution + better, left)

    def _apply(self, vector: Vector) -> Vector:
        (step, multiplier), linear = np.split(vector, [self._size]), self._point.linear
        top = self.hessian(step) + linear.apply_transpose(multiplier)
        return np.concatenate([top, linear.apply(step)])

    def _inverse(self, residual: Vector) -> Vector:
        if not self._precondition:
            return self._space.weights * residual
        return np.concatenate(self._point.solve(*np.split(residual, [self._size])))

    def _candidate(self, solution: Vector, residual: Vector) -> Candidate:
        point, (dual, primal) = self._point, np.split(residual, [self._size])
        step, multiplier = np.split(solution, [self._size])
        return Candidate(
            step, multiplier, point.space.dual_norm(dual), point.program.equations.norm(primal)
        )


def gmres(
    space: Space, apply: LinearMap, precondition: LinearMap, rhs: Vector
) -> Iterator[tuple[Vector, Vector]]:
    """Each iterate of right-preconditioned GMRES, with its true residual, for callers to test."""
    restart = basis_size(space, CONSTANTS.iterations)
    basis, directions = np.empty((2, restart + 1, space.local_size))
    solution, residual = space.zeros(), rhs
    for _ in range(math.ceil(CONSTANTS.iterations / restart)):
        if not 0 < (size := space.norm(residual)) < math.inf:
            return
        origin, basis[0] = solution, residual / size
        hessenberg = np.zeros((restart + 1, restart))
        for k in range(restart):
            directions[k] = precondition(basis[k])
            new = apply(directions[k])
            for _ in range(2):  # one pass of classical Gram-Schmidt loses orthogonality
                overlap = reduced(space.comm, basis[: k + 1] @ (space.weights * new))
                new -= overlap @ basis[: k + 1]
                hessenberg[: k + 1, k] += overlap
            hessenberg[k + 1, k] = space.norm(new)
            if not np.isfinite(hessenberg[:, k]).all():
                return
            # By QR: the default's singular values sometimes fail to converge.
            matrix, aim = hessenberg[: k + 2, : k + 1], size * np.eye(1, k + 2)[0]
            mix = scipy.linalg.lstsq(matrix, aim, ROUND_OFF, lapack_driver="gelsy")[0]
            solution = origin + mix @ directions[: k + 1]
            residual = rhs - apply(solution)
            yield solution, residual
            exhausted = hessenberg[k + 1, k] <= ROUND_OFF * np.abs(hessenberg[:, k]).max()
            if exhausted or k + 1 >= space.size:
                return
            basis[k + 1] = new / hessenberg[k + 1, k]
