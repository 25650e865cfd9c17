"""`check_derivatives`: Taylor and adjoint tests of what the solvers are given."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import ModelError
from ..solvers.protocol import Breakdown, SingularJacobian
from ..solvers.space import EPSILON, Space, Vector, quotient
from .problem import BaseProblem
from .runtime import numerical_work
from .user_model import UserModel

SHRINK = 4.0
LEAST_ORDER = 1.8
IDENTITY_TOLERANCE = 1e-7


@dataclass(frozen=True)
class DerivativeCheck:
    """The outcome of `check_derivatives`. It is true if all tests passed."""

    orders: dict[str, float]
    """The order of each Taylor remainder: 2, or infinite if the expansion is exact."""
    errors: dict[str, float]
    """The relative error of each adjoint identity."""
    disagreements: tuple[str, ...] = ()
    """Where the solvers' values differ from DOLFINx's own for the forms as they were written."""

    @property
    def passed(self) -> bool:
        return all(passed for _, _, passed in self._rows())

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        rows = [
            f"{name:16}{outcome:16}{'ok' if passed else 'FAILED'}"
            for name, outcome, passed in self._rows()
        ]
        return "\n".join([*rows, *(f"  {each}" for each in self.disagreements)])

    def _rows(self) -> Iterator[tuple[str, str, bool]]:
        for name, order in self.orders.items():
            yield name, "exact" if order == math.inf else f"order {order:.2f}", order >= LEAST_ORDER
        for name, error in self.errors.items():
            yield name, f"error {error:.1e}", error <= IDENTITY_TOLERANCE
        yield "as written", "differs" if self.disagreements else "agrees", not self.disagreements


def check_derivatives(problem: BaseProblem, *, verbose: bool = True) -> DerivativeCheck:
    """Test the derivatives at the present state and control, which stay as they are.

    UFL's derivatives are exact, so a failure means that the model is not smooth there.
    """
    compiled = problem._compiled
    start = compiled.read()
    try:
        with numerical_work(problem._comm) as resources:
            check = _check(problem._open(resources, None))
    except Breakdown as error:
        raise ModelError(f"At the present state and control, {error}.") from None
    finally:
        compiled.store(start)
    if verbose and problem._comm.rank == 0:
        print(check, flush=True)
    return check


def _check(model: UserModel) -> DerivativeCheck:
    x, space = model.box.project(model.start), model.variables
    direction, other = _direction(model, x, seed=1), _direction(model, x, seed=2)

    def norm(vector: Vector) -> float:
        return math.sqrt(space.dot(vector, vector))

    linear, weights = model.linearize(x), model.states.random(seed=3)
    rows = np.concatenate([weights, model.sides.random(seed=4)])
    # The multiplier is scaled so that neither the objective nor the equation hides the other.
    scale = norm(linear.gradient) + norm(linear.objective_hessian(direction)) or 1.0
    multiplier = rows * scale / (norm(linear.jacobian.apply_transpose(rows)) or 1.0)
    hessian = linear.hessian(multiplier)
    slope, change = space.dot(linear.gradient, direction), linear.jacobian.apply(direction)
    product, transposed = hessian(direction), linear.jacobian.apply_transpose(multiplier)
    errors = {
        "transpose": _mismatch(space, (change, multiplier), (direction, transposed)),
        "symmetry": _mismatch(space, (product, other), (direction, hessian(other))),
    }
    try:
        rhs = linear.state_jacobian.apply(other[: len(weights)])
        solved, adjoint = linear.solve_state(rhs, 1e-12), linear.solve_adjoint(weights, 1e-12)
        errors["adjoint solve"] = _mismatch(space, (solved, weights), (rhs, adjoint))
    except SingularJacobian:
        pass  # there is no adjoint solve to test, and the derivatives may still be right

    def objective(x: Vector) -> Vector:
        return np.array([model.evaluate(x).objective])

    def lagrangian_gradient(x: Vector) -> Vector:
        there = model.linearize(x)
        return there.gradient + there.jacobian.apply_transpose(multiplier)

    orders = {
        "gradient": _order(objective, x, direction, np.array([slope]), norm),
        "jacobian": _order(lambda x: model.evaluate(x).residual, x, direction, change, norm),
        "hessian": _order(lagrangian_gradient, x, direction, product, norm),
    }
    return DerivativeCheck(orders, errors, _disagreements(model, x, direction))


def _disagreements(model: UserModel, x: Vector, direction: Vector) -> tuple[str, ...]:
    """Away from x first, since at a start of zero many terms vanish."""
    with suppress(Breakdown):
        if found := model.audit(x + direction / SHRINK).disagreements:
            return found
    return model.audit(x).disagreements


def _direction(model: UserModel, x: Vector, seed: int) -> Vector:
    """Random, as large as each part of x, and towards the further bound."""
    space, box = model.variables, model.box
    direction = space.random(seed)
    for part in space.parts:
        direction[part] *= space.max(np.abs(x[part])) or 1.0
    leaves = box.touched_by(x + direction)
    direction[leaves] = np.copysign(direction, np.where(box.upper - x > x - box.lower, 1, -1))[
        leaves
    ]
    return box.steps_from(x, 0.5).project(direction)


def _order(
    function: Callable[[Vector], Vector],
    x: Vector,
    direction: Vector,
    derivative: Vector,
    norm: Callable[[Vector], float],
) -> float:
    """The order at which the first-order remainder falls, just before round-off takes over."""
    value = function(x)

    def remainder(length: float) -> float:
        return norm(function(x + length * direction) - value - length * derivative)

    noise = 1e3 * EPSILON * norm(value) + 100 * remainder(4 * EPSILON)
    order, before = math.inf, None
    for length in SHRINK ** -np.arange(25):
        try:
            now = remainder(length)
        except Breakdown:
            before = None
            continue
        if now <= noise + 1e-9 * length * norm(derivative):
            break
        order = math.inf if before is None else math.log(before / now, SHRINK)
        before = now
    return order


def _mismatch(space: Space, *pairs: tuple[Vector, Vector]) -> float:
    """How much two pairings differ, against the size of their terms."""
    first, second = (space.dot(a, b) for a, b in pairs)
    size = sum(math.sqrt(space.dot(a * b, a * b)) for a, b in pairs)
    return quotient(abs(first - second), size + abs(first))
