"""SciPy's ways of giving an objective, bounds and constraints, in one form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from ..box import Box
from ..space import EPSILON, Vector


@dataclass(frozen=True)
class Rows:
    """A vector function between bounds. `hessian` is None where the user gave none."""

    name: str
    value: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Any]
    hessian: Callable[[Vector, Vector], Any] | None
    box: Box
    is_differenced: bool


def objective_rows(fun: Any, jac: Any, hess: Any, box: Box) -> Rows:
    """The objective, as one row without bounds."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {fun!r:.80}.")
    value, gradient = (lambda x: fun(x)[0], lambda x: fun(x)[1]) if jac is True else (fun, jac)
    hessian = (lambda x, _: hess(x)) if callable(hess) else None
    unbounded = Box(np.array([-np.inf]), np.array([np.inf]))
    return _checked("the objective", value, gradient, hessian, unbounded, box)


def constraint_rows(constraints: Any, x: Vector, box: Box) -> list[Rows]:
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    return [_rows(f"constraint {index}", given, x, box) for index, given in enumerate(listed)]


def box_of(bounds: Any, size: int) -> Box:
    """From `Bounds`, or from a pair for each variable."""
    if bounds is None:
        return _box("bounds", -np.inf, np.inf, size)
    if isinstance(bounds, Bounds):
        return _box("bounds", bounds.lb, bounds.ub, size)
    if len(bounds) != size or any(np.size(pair) != 2 for pair in bounds):
        raise ValueError(f"bounds must be a Bounds, or {size} pairs (lower, upper).")
    lower = [-np.inf if low is None else low for low, _ in bounds]
    return _box("bounds", lower, [np.inf if high is None else high for _, high in bounds], size)


def as_operator(matrix: Any, shape: tuple[int, int], what: str) -> Any:
    """A 2D array, a sparse array or a `LinearOperator`, of the right shape."""
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(
            matrix.reshape(1, -1) if matrix.ndim == 1 else matrix, dtype=float
        )
    elif not isinstance(matrix, LinearOperator):
        matrix = np.array(matrix, dtype=float, ndmin=2)
        if 1 in shape and matrix.size == max(shape):
            matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise ValueError(f"The {what} has the shape {matrix.shape}, not {shape}.")
    return matrix


def _rows(name: str, given: Any, x: Vector, box: Box) -> Rows:
    if isinstance(given, Mapping):
        if given.get("type") not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(f'As a dictionary, {name} needs "fun", and "type" "eq" or "ineq".')
        fun, jac, args = given["fun"], given.get("jac"), given.get("args", ())
        upper = 0.0 if given["type"] == "eq" else np.inf
        jacobian = (lambda x: jac(x, *args)) if callable(jac) else None
        given = NonlinearConstraint(lambda x: fun(x, *args), 0.0, upper, jacobian)
    if isinstance(given, LinearConstraint):
        matrix = as_operator(given.A, (given.A.shape[0], len(x)), f"matrix of {name}")
        zero = sparse.csr_array((len(x), len(x)))
        given = NonlinearConstraint(
            lambda x: matrix @ x, given.lb, given.ub, lambda _: matrix, lambda *_: zero
        )
    if not isinstance(given, NonlinearConstraint):
        raise TypeError(f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict.")
    rows = _box(f"bounds of {name}", given.lb, given.ub, np.size(given.fun(x.copy())))
    hessian = given.hess if callable(given.hess) else None
    return _checked(name, given.fun, given.jac, hessian, rows, box)


def _checked(name: str, fun: Any, jac: Any, hess: Any, rows: Box, box: Box) -> Rows:
    """Hands out copies of x, and checks the shapes that come back."""
    count, size = len(rows.lower), len(box.lower)

    def value(x: Vector) -> Vector:
        result = np.array(fun(x.copy()), dtype=float).ravel()
        if result.size != count:
            raise ValueError(f"The value of {name} has {result.size} entries, not {count}.")
        return result

    def jacobian(x: Vector) -> Any:
        matrix = jac(x.copy()) if callable(jac) else _differences(value, x, box)
        return as_operator(matrix, (count, size), f"derivative of {name}")

    def hessian(x: Vector, weights: Vector) -> Any:
        return as_operator(hess(x.copy(), weights.copy()), (size, size), f"Hessian of {name}")

    return Rows(name, value, jacobian, hessian if hess else None, rows, not callable(jac))


def _differences(function: Callable[[Vector], Vector], x: Vector, box: Box) -> Vector:
    """Second-order differences that stay in the box: central, or one-sided near a bound."""
    here, columns = function(x), []
    for index, (below, above) in enumerate(zip(x - box.lower, box.upper - x, strict=True)):
        step = np.zeros_like(x)
        length = min(EPSILON ** (1 / 3) * max(abs(x[index]), 1.0), max(below, above) / 2)
        step[index] = length = length if above >= below else -length
        if not length:
            columns.append(0 * here)
        elif abs(length) <= min(below, above):
            columns.append((function(x + step) - function(x - step)) / (2 * length))
        else:
            columns.append(
                (4 * function(x + step) - function(x + 2 * step) - 3 * here) / (2 * length)
            )
    return np.column_stack(columns)


def _box(what: str, lower: Any, upper: Any, size: int) -> Box:
    try:
        lower, upper = (
            np.broadcast_to(np.ravel(b).astype(float), size).copy() for b in (lower, upper)
        )
    except ValueError:
        raise ValueError(f"The {what} must have {size} entries.") from None
    empty = ~(lower <= upper) | np.isposinf(lower) | np.isneginf(upper)
    if empty.any():
        index = int(np.argmax(empty))
        raise ValueError(
            f"The {what} leave no value in entry {index}: the lower is {lower[index]:g} and the "
            f"upper {upper[index]:g}."
        )
    return Box(lower, upper)
