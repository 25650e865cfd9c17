"""The methods by name."""

from numbers import Real

from .driver import Method
from .options import require_choice, require_count
from .protocol import ControlModel
from .trip import Trip, TripOptions

type MethodOptions = TripOptions

OPTIONS = {"trip": TripOptions}


def options_for(method: str | MethodOptions) -> MethodOptions:
    if isinstance(method, TripOptions):
        return method
    require_choice("method", method, OPTIONS)
    return OPTIONS[method]()


def require_limits(tol: float, max_iterations: int) -> None:
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise ValueError(f"tol is a relative accuracy between 0 and 1, not {tol!r}.")
    require_count("max_iterations", max_iterations, least=0)


def start_method(options: MethodOptions, model: ControlModel, tol: float) -> Method:
    return Trip(model, options, tol)
