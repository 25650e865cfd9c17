"""The methods by name."""

from numbers import Real
from typing import Any

from . import fullspace
from .options import require_choice, require_count
from .trip import Trip, TripOptions

type MethodOptions = (
    TripOptions
    | fullspace.InexactSqpOptions
    | fullspace.TrinsOptions
    | fullspace.DciOptions
    | fullspace.PrimalDualOptions
)

METHODS: dict[type, Any] = {
    TripOptions: Trip,
    fullspace.InexactSqpOptions: fullspace.InexactSqp,
    fullspace.TrinsOptions: fullspace.Trins,
    fullspace.DciOptions: fullspace.Dci,
    fullspace.PrimalDualOptions: fullspace.PrimalDual,
}
OPTIONS = {method.name: options for options, method in METHODS.items()}


def options_for(method: str | MethodOptions | None) -> MethodOptions | None:
    if method is None or (type(method) in METHODS and not isinstance(method, str)):
        return method
    require_choice("method", method, OPTIONS)
    return OPTIONS[str(method)]()


def require_limits(tol: float, max_iterations: int) -> None:
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise ValueError(f"tol is a relative accuracy between 0 and 1, not {tol!r}.")
    require_count("max_iterations", max_iterations, least=0)
