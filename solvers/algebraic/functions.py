"""SciPy's ways of giving an objective, bounds and constraints, in one form."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from ..box import Box
from ..protocol import Breakdown
from ..space import EPSILON, Vector
from .differences import Differences


@dataclass(frozen=True)
class Rows:
    """A vector function between bounds. `hessian` is None where the user gave none."""

    name: str
    value: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Any]
    hessian: Callable[[Vector, Vector], Any] | None
    box: Box
    is_differenced: bool


@dataclass(frozen=True)
class Domain:
    """Where the objective may be evaluated: in the box, and within `keep_feasible` rows."""

    box: Box
    kept: Sequence[Rows] = ()

    def contains(self, x: Vector) -> bool:
        return _is_within(x, self.box) and not self.broken_at(x)

    def broken_at(self, x: Vector) -> str | None:
        return next((r.name for r in self.kept if not _is_within(r.value(x), r.box)), None)


def objective_rows(fun: Any, jac: Any, hess: Any, domain: Domain) -> Rows:
    """The objective, as one row without bounds."""
    value, gradient = _value_and_gradient(fun) if jac is True else (fun, jac)

    def guarded(x: Vector) -> Any:
        if broken := domain.broken_at(x):
            raise Breakdown(f"{broken} is violated, although it has keep_feasible")
        return value(x)

    hessian = (lambda x, _: hess(x)) if callable(hess) else None
    unbounded = Box(np.array([-np.inf]), np.array([np.inf]))
    return _checked("the objective", guarded, gradient, hessian, unbounded, domain)


def constraint_rows(constraints: Any, x: Vector, box: Box) -> tuple[list[Rows], Domain]:
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    listed, kept = [], []
    for index, given in enumerate(constraints):
        listed.append(rows := _rows(f"constraint {index}", given, x, box))
        keep = np.asarray(getattr(given, "keep_feasible", False), dtype=bool) & ~rows.box.fixed
        if keep.any():
            limits = np.where(keep, rows.box.lower, -np.inf), np.where(keep, rows.box.upper, np.inf)
            kept.append(replace(rows, box=Box(*limits)))
    return listed, Domain(box, kept)


def with_hessian(rows: Rows, domain: Domain) -> Rows:
    """A missing Hessian is taken by differences of the Jacobian."""
    precision = EPSILON ** (2 / 3) if rows.is_differenced else EPSILON

    def hessian(x: Vector, weights: Vector) -> Vector:
        gradient = Differences(
            lambda x: rows.jacobian(x).T @ weights, domain.contains, domain.box.fixed
        )
        matrix = gradient.jacobian(x, precision)
        return (matrix + matrix.T) / 2

    return rows if rows.hessian else replace(rows, hessian=hessian)


def box_of(bounds: Any, size: int) -> Box:
    """From `Bounds`, from a pair for each variable, or from one pair for all."""
    if isinstance(bounds, Bounds):
        return _box("bounds", bounds.lb, bounds.ub, size)
    pairs: list[Any] = [(None, None)] if bounds is None else list(bounds) or [(None, None)]
    if len(pairs) not in (1, size) or any(np.size(pair) != 2 for pair in pairs):
        raise ValueError(f"bounds must be a Bounds, or {size} pairs (lower, upper).")
    lower = [-np.inf if low is None else low for low, _ in pairs]
    return _box("bounds", lower, [np.inf if high is None else high for _, high in pairs], size)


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
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(f'As a dictionary, {name} needs "fun", and "type" "eq" or "ineq".')
        fun, jac, args = given["fun"], given.get("jac"), given.get("args", ())
        upper = 0.0 if kind == "eq" else np.inf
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
    return _checked(name, given.fun, given.jac, hessian, rows, Domain(box))


def _checked(name: str, fun: Any, jac: Any, hess: Any, rows: Box, domain: Domain) -> Rows:
    """Hands out copies of x, and checks the shapes that come back."""
    count, size, precision = len(rows.lower), len(domain.box.lower), EPSILON

    def value(x: Vector) -> Vector:
        nonlocal precision
        result = np.ravel(np.asarray(fun(x.copy())))
        if result.size != count:
            raise ValueError(f"The value of {name} has {result.size} entries, not {count}.")
        if result.dtype.kind == "f":
            precision = max(float(np.finfo(result.dtype).eps), EPSILON)
        return result.astype(float)

    differences = Differences(value, domain.contains, domain.box.fixed)

    def jacobian(x: Vector) -> Any:
        matrix = jac(x.copy()) if callable(jac) else differences.jacobian(x, precision)
        return as_operator(matrix, (count, size), f"derivative of {name}")

    def hessian(x: Vector, weights: Vector) -> Any:
        return as_operator(hess(x.copy(), weights.copy()), (size, size), f"Hessian of {name}")

    return Rows(name, value, jacobian, hessian if hess else None, rows, not callable(jac))


def _value_and_gradient(fun: Any) -> tuple[Callable[[Vector], Any], Callable[[Vector], Any]]:
    """One call of `fun` serves both."""
    both = lru_cache(maxsize=2)(lambda key: deepcopy(fun(np.frombuffer(key).copy())))
    return lambda x: both(x.tobytes())[0], lambda x: both(x.tobytes())[1]


def _is_within(values: Vector, box: Box) -> bool:
    return bool(np.all((box.lower <= values) & (values <= box.upper)))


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
