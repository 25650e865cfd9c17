"""A model's violation of its constraints, as a model of its own for phase 1."""

import math
from functools import cached_property

import numpy as np

from ..box import Box
from ..protocol import LinearMap, Maps, Operator, Values, no_states
from ..space import Space, Vector
from ..standard.program import Program


class Violation:
    """Implements `ControlModel`: minimise half the squared violation, within the control's box.

    With `keep_equation`, the state equation holds, and the state may break its bounds.
    Otherwise all variables count as controls, and all constraints may be broken.
    """

    factorization_is_cheap, reduced_inverse_cost = False, math.inf

    def __init__(
        self,
        program: Program,
        start: Vector,
        keep_equation: bool,
        row_weights: Vector,
        inset: Vector | float = 0.0,
    ) -> None:
        """The state's bounds count as narrower by `inset`."""
        model = self.model = program.model
        self.start, self.variables = start, model.variables
        self.kept = model.states.local_size if keep_equation else 0
        if keep_equation:
            self.states, self.controls = model.states, model.controls
        else:
            self.states, self.controls = Space(model.states.comm, np.empty(0)), model.variables
        soft = np.arange(len(start)) < self.kept
        self.box = Box(
            np.where(soft, -np.inf, model.box.lower), np.where(soft, np.inf, model.box.upper)
        )
        self._aim = Box(model.box.lower + soft * inset, model.box.upper - soft * inset)
        self.bound_weights = soft * program.without_slacks(program.variables.weights)
        self.row_weights = row_weights.copy()
        self.row_weights[: self.kept] = 0.0
        zeros = model.states.zeros()
        self.row_box = Box(
            np.concatenate([zeros, model.side_box.lower]),
            np.concatenate([zeros, model.side_box.upper]),
        )
        self._last: tuple[Vector, Vector] | None = None

    def evaluate(self, x: Vector) -> Values:
        return Values(self._half_square(*self.excess(x)), self._residual(x)[: self.kept])

    def without_inset(self, x: Vector) -> float:
        return self._half_square(x - self.model.box.project(x), self.excess(x)[1])

    def linearize(self, x: Vector) -> "_Linearization":
        return _Linearization(self, x)

    def solved(self, x: Vector, tol: float, *, persistent: bool = False) -> Vector:
        return self.model.solved(x, tol, persistent=persistent) if self.states.size else x

    def excess(self, x: Vector) -> tuple[Vector, Vector]:
        """How far the variables and the rows are beyond their bounds."""
        residual = self._residual(x)
        return x - self._aim.project(x), residual - self.row_box.project(residual)

    def culprit(self, x: Vector) -> str:
        """The name of the constraint that is broken most."""
        beyond, broken = self.excess(x)
        return self.model.name_worst(self.bound_weights * beyond**2, self.row_weights * broken**2)

    def _half_square(self, beyond: Vector, broken: Vector) -> float:
        squares = (self.bound_weights, beyond**2), (self.row_weights, broken**2)
        return sum(self.variables.dots(*squares)) / 2

    def _residual(self, x: Vector) -> Vector:
        if self._last is None or self._last[0] is not x:
            self._last = x, self.model.evaluate(x).residual
        return self._last[1]


class _Linearization:
    """Implements `ControlLinearization`, and `ControlBlock` by the Gauss-Newton matrix."""

    def __init__(self, violation: Violation, x: Vector) -> None:
        self._violation = violation
        beyond, broken = violation.excess(x)
        linear = self._linear = violation.model.linearize(x)
        self._bound_weights = violation.bound_weights * (beyond != 0)
        self._row_weights = violation.row_weights * ((broken != 0) | violation.row_box.fixed)
        self._pull = violation.row_weights * broken
        self.gradient = violation.bound_weights * beyond + linear.jacobian.apply_transpose(
            self._pull
        )
        self.jacobian = Maps(
            lambda step: linear.jacobian.apply(step)[: violation.kept],
            lambda rows: linear.jacobian.apply_transpose(self._padded(rows)),
        )
        self._keeps_equation = bool(violation.states.size)
        blocks: tuple[Operator, Operator] = no_states(len(x))
        if self._keeps_equation:
            blocks = linear.state_jacobian, linear.control_jacobian
        self.state_jacobian, self.control_jacobian = blocks
        self.control_block = self
        self.lumped = self.softest = violation.controls.zeros()

    @property
    def growth(self) -> float:
        return self._linear.growth if self._keeps_equation else 1.0

    def solve_state(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        return self._linear.solve_state(rhs, rtol, guess) if self._keeps_equation else rhs

    def solve_adjoint(self, rhs: Vector, rtol: float) -> Vector:
        return self._linear.solve_adjoint(rhs, rtol) if self._keeps_equation else rhs

    def reduced_inverse(self, shift: Vector) -> None:
        return None

    @cached_property
    def objective_hessian(self) -> LinearMap:
        jacobian = self._linear.jacobian
        return lambda step: (
            self._bound_weights * step
            + jacobian.apply_transpose(self._row_weights * jacobian.apply(step))
        )

    def hessian(self, multiplier: Vector) -> LinearMap:
        bending = self._linear.constraint_hessian(self._pull + self._padded(multiplier))
        return lambda step: self.objective_hessian(step) + bending(step)

    def apply(self, step: Vector) -> Vector:
        return 0 * step if self._is_unaided else self.objective_hessian(step)

    def preconditioner(self, shift: Vector) -> LinearMap:
        if self._is_unaided:
            return lambda rhs: rhs / shift
        softness = 1 / np.maximum(self._row_weights, 1e-12 * self._violation.row_weights)
        solve = self._linear.factorize(shift, softness, curved=False)
        return lambda rhs: solve(rhs, np.zeros_like(softness))[0]

    @property
    def _is_unaided(self) -> bool:
        """Only a PDE's residual is so ill-conditioned that it needs a factorisation."""
        return self._keeps_equation or not self._violation.model.states.size

    def _padded(self, rows: Vector) -> Vector:
        return np.concatenate([rows, np.zeros(len(self._pull) - len(rows))])
