"""What a solver may ask of a problem:  minimise f(x)  subject to  C(x) = 0,  x in a box.

Every call is collective, and one that fails does so on all ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from .box import Box
from .space import Space, Vector

type LinearMap = Callable[[Vector], Vector]


class Breakdown(ArithmeticError):
    """The model is not finite at this point, or a linear solve there failed."""


class SingularJacobian(Breakdown):
    """The linearised state equation has no unique solution at this point."""


@dataclass(frozen=True)
class Values:
    objective: float
    residual: Vector


class Operator(Protocol):
    def apply(self, vector: Vector) -> Vector: ...

    def apply_transpose(self, vector: Vector) -> Vector: ...


class Linearization(Protocol):
    """Derivatives at one point. The next `Model.linearize` reuses their storage."""

    @property
    def gradient(self) -> Vector: ...

    @property
    def jacobian(self) -> Operator: ...

    def hessian(self, multiplier: Vector) -> LinearMap:
        """The second derivative of the Lagrangian f + multiplier . C."""


class Model(Protocol):
    @property
    def variables(self) -> Space: ...

    @property
    def box(self) -> Box: ...

    @property
    def start(self) -> Vector: ...

    def evaluate(self, x: Vector) -> Values: ...

    def linearize(self, x: Vector) -> Linearization: ...


class ControlBlock(Protocol):
    """The objective's second derivative by the control: its regularisation, perhaps zero."""

    @property
    def lumped(self) -> Vector:
        """A non-negative diagonal that stands for the block on smooth controls."""

    def apply(self, step: Vector) -> Vector: ...

    def preconditioner(self, shift: Vector) -> LinearMap:
        """An approximate inverse of the block plus a positive diagonal."""


class ControlLinearization(Linearization, Protocol):
    @property
    def state_jacobian(self) -> Operator: ...

    @property
    def control_jacobian(self) -> Operator: ...

    @property
    def objective_hessian(self) -> LinearMap: ...

    @property
    def control_block(self) -> ControlBlock: ...

    def solve_state(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        """Solve with the state Jacobian, to a residual of rtol times the right-hand side."""

    def solve_adjoint(self, rhs: Vector, rtol: float) -> Vector:
        """The same with its transpose."""


class ControlModel(Model, Protocol):
    """A model whose x is the state followed by the control, with one equation per state."""

    @property
    def states(self) -> Space: ...

    @property
    def controls(self) -> Space: ...

    def linearize(self, x: Vector) -> ControlLinearization: ...


def split(model: ControlModel, x: Vector) -> tuple[Vector, Vector]:
    """Views of the state and the control entries of x."""
    return x[: model.states.local_size], x[model.states.local_size :]
