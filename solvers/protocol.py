"""What a solver may ask of a problem:  minimise f(x)  subject to  C(x) = 0,  x in a box.

Every call is collective, and one that fails does so on all ranks.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .box import Box
from .space import Space, Vector

type LinearMap = Callable[[Vector], Vector]
type AugmentedSolver = Callable[[Vector, Vector], tuple[Vector, Vector]]
"""From (a, b), the step d and the multiplier y with  G d + A^T y = a  and  A d - S y = b."""

# What a step with factorisations of the optimality system costs, in products with the reduced
# Hessian. In three dimensions it costs more.
FACTORIZED_STEP = 100
ROUGHLY = 1e-2  # the accuracy of a solve that only tells sizes
UNSTABLE = 1e4  # a growth in time whose square, in the reduced Hessian, takes half of the digits


class Breakdown(ArithmeticError):
    """The model is not finite at this point, or a linear solve there failed."""


class OutsideDomain(Breakdown):
    """The model is not a number at this point, as with ln or sqrt of a negative one."""


class SingularJacobian(Breakdown):
    """The linearised state equation has no unique solution at this point."""


class Unaffordable(Exception):
    """Solves with the optimality system have proved too costly. Asked again, a model takes them."""


@dataclass(frozen=True)
class Values:
    objective: float
    residual: Vector


class Operator(Protocol):
    def apply(self, vector: Vector) -> Vector: ...

    def apply_transpose(self, vector: Vector) -> Vector: ...


@dataclass(frozen=True)
class Maps:
    """An `Operator` made of two functions."""

    apply: LinearMap
    apply_transpose: LinearMap


def no_states(controls: int) -> tuple[Maps, Maps]:
    """The state and control Jacobians of a model that has no state."""
    return (
        Maps(lambda _: np.empty(0), lambda _: np.empty(0)),
        Maps(lambda _: np.empty(0), lambda _: np.zeros(controls)),
    )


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

    @property
    def softest(self) -> Vector:
        """The same, but for an entry of a Constant, its curvature if the others give way."""

    def apply(self, step: Vector) -> Vector: ...

    def preconditioner(self, shift: Vector) -> LinearMap:
        """An approximate inverse of the block plus a positive diagonal.

        The next call may reuse its storage.
        """


class ControlLinearization(Linearization, Protocol):
    @property
    def state_jacobian(self) -> Operator: ...

    @property
    def control_jacobian(self) -> Operator: ...

    @property
    def objective_hessian(self) -> LinearMap: ...

    @property
    def control_block(self) -> ControlBlock: ...

    @property
    def growth(self) -> float:
        """The most that the linearised time steps amplify a disturbance by. It takes a solve."""

    def solve_state(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        """Solve with the state Jacobian, to a relative residual, or error in energy, of rtol."""

    def solve_adjoint(self, rhs: Vector, rtol: float) -> Vector:
        """The same with its transpose."""

    def reduced_inverse(self, shift: Vector) -> LinearMap | None:
        """Inverts the latest Hessian along the state equation, plus a diagonal in the control.

        That is infinite for a fixed entry. Where the Hessian is not convex, the objective's stands
        in. None, if a factorisation would be too costly.
        """


class ControlModel(Model, Protocol):
    """A model whose x is the state followed by the control, with one equation per state."""

    @property
    def states(self) -> Space: ...

    @property
    def controls(self) -> Space: ...

    @property
    def factorization_is_cheap(self) -> bool:
        """That of the optimality system."""

    @property
    def reduced_inverse_cost(self) -> float:
        """Of a step that takes `reduced_inverse`, in products with the reduced Hessian."""

    def linearize(self, x: Vector) -> ControlLinearization: ...

    def solved(self, x: Vector, tol: float, *, persistent: bool = False) -> Vector:
        """x with its state solved for, to a relative `tol`. Raises `Breakdown` if none is found.

        A `persistent` solve goes on where Newton's method fails. That takes long if there is no
        state, and may end on another branch. The last linearisation stays valid.
        """


class ConstrainedLinearization(ControlLinearization, Protocol):
    """`jacobian` and `hessian` cover the side constraints too."""

    def constraint_hessian(self, multiplier: Vector) -> LinearMap:
        """The second derivative of multiplier . C alone."""

    def row_sizes(self) -> Vector:
        """A positive number for each row, which scales as that row does."""

    def factorize(self, diagonal: Vector, softness: Vector, *, curved: bool) -> AugmentedSolver:
        """G is `diagonal`, infinite for a fixed variable, and S is `softness`.

        If `curved`, G may also hold the Hessians of the objective and the side constraints.
        It may raise `Unaffordable`, once.
        """

    def factorize_exactly(self, diagonal: Vector, softness: Vector) -> AugmentedSolver | None:
        """G is the latest Hessian of the Lagrangian plus `diagonal`.

        None, if that is not convex along the equation, too costly, or no better than `factorize`.
        """

    def state_jacobian_shifted(self) -> AbstractContextManager[None]:
        """Inside, state and adjoint solves use a nearby matrix that is regular, and stable."""


class ConstrainedModel(ControlModel, Protocol):
    """A model whose box may bound states, and whose residual ends in side constraints.

    Those must lie in `side_box`. An algebraic problem has only controls and side constraints.
    """

    @property
    def sides(self) -> Space: ...

    @property
    def side_box(self) -> Box: ...

    def linearize(self, x: Vector) -> ConstrainedLinearization: ...

    def name_worst(self, bounds: Vector, rows: Vector) -> str:
        """The constraint with the largest total, given a number for each variable and row."""


def split(model: ControlModel, x: Vector) -> tuple[Vector, Vector]:
    """Views of the state and the control entries of x."""
    return x[: model.states.local_size], x[model.states.local_size :]


def lift(linear: ControlLinearization, step: Vector, rtol: float) -> Vector:
    """A step of the control, joined by that of the state which keeps the linearised equation."""
    return np.concatenate([linear.solve_state(linear.control_jacobian.apply(-step), rtol), step])


def reduce(
    model: ControlModel, linear: ControlLinearization, gradient: Vector, rtol: float
) -> tuple[Vector, Vector]:
    """The transpose of `lift`: a gradient by x as one by the control, and its multiplier."""
    by_state, by_control = split(model, gradient)
    multiplier = linear.solve_adjoint(-by_state, rtol)
    return by_control + linear.control_jacobian.apply_transpose(multiplier), multiplier
