"""SciPy's method names, options and kinds of callback, in our terms."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.optimize import OptimizeResult, OptimizeWarning

from ..solvers.methods import MethodOptions, options_for, require_limits
from ..solvers.options import require_choice
from ..solvers.space import EPSILON

SCIPY_METHODS = {
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
}
TOLERANCES = ("gtol", "ftol", "xtol", "barrier_tol")
# These tune SciPy's own algorithms.
IGNORED = {
    *("eps", "finite_diff_rel_step", "iprint", "maxcor", "maxfev", "maxfun", "maxls", "norm"),
    *("return_all", "initial_tr_radius", "initial_trust_radius", "max_trust_radius", "workers"),
    *("initial_constr_penalty", "initial_barrier_parameter", "initial_barrier_tolerance"),
    *("factorization_method", "sparse_jacobian", "xatol", "fatol", "xrtol", "c1", "c2"),
}


@dataclass(frozen=True)
class Settings:
    tol: float
    maxiter: int
    disp: bool


class IntermediateResult(OptimizeResult, NDArrayOperatorsMixin):
    """It also serves as the array x, which is what SciPy hands to `callback(xk)`."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self["x"], dtype=dtype, copy=copy)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key) if isinstance(key, str) else self["x"][key]

    def copy(self) -> "IntermediateResult":
        return IntermediateResult(self, x=self["x"].copy())


def method_of(method: str | MethodOptions | None) -> MethodOptions | None:
    if isinstance(method, str) and method.lower() in SCIPY_METHODS:
        _warn(f"{method} is a method of SciPy's. pdecontrol's default runs in its place.")
        return None
    return options_for(method)


def settings_of(tol: float | None, options: Mapping[str, Any] | None) -> Settings:
    given = {key: value for key, value in (options or {}).items() if value is not None}
    if ignored := sorted(IGNORED & set(given)):
        _warn(f"These options of SciPy's have no effect here: {', '.join(ignored)}.")
    for key in set(given) - IGNORED:
        require_choice("An option", key, ("maxiter", "disp", "verbose", *TOLERANCES))
    asked = [given[key] for key in TOLERANCES if key in given]
    tol = min(asked, default=1e-8 if tol is None else tol)
    tol, maxiter = EPSILON if tol == 0 else tol, given.get("maxiter", 1000)
    if isinstance(maxiter, float) and maxiter.is_integer():
        maxiter = int(maxiter)
    require_limits(tol, maxiter)
    return Settings(tol, maxiter, bool(given.get("disp") or given.get("verbose")))


def asks_to_stop(callback: Callable[..., object] | None) -> Callable[[IntermediateResult], bool]:
    """Calls `callback` in the way that its signature allows."""
    if callback is None:
        return lambda _: False
    takes_one, takes_two = _accepts(callback, None), _accepts(callback, None, None)
    if not (takes_one or takes_two or _accepts(callback, intermediate_result=None)):
        raise TypeError("callback must take (intermediate_result), (xk) or (x, info).")

    def stops(result: IntermediateResult) -> bool:
        try:
            if takes_one:
                callback(result)
            elif takes_two:
                return bool(callback(result.x.copy(), result))
            else:
                callback(intermediate_result=result)
        except StopIteration:
            return True
        return False

    return stops


def _accepts(function: Callable[..., object], *positional: Any, **named: Any) -> bool:
    try:
        inspect.signature(function).bind(*positional, **named)
    except TypeError:
        return False
    except ValueError:  # a built-in without a signature
        return True
    return True


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=4)
