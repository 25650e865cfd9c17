"""`minimize`: the solvers, for problems in SciPy's terms."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from ..output.table import print_row
from ..solvers.algebraic.functions import box_of, constraint_rows, objective_rows
from ..solvers.algebraic.model import AlgebraicModel
from ..solvers.driver import Driver, Halt, Iteration, MethodState, Status
from ..solvers.methods import MethodOptions, Run, options_for, require_limits
from ..solvers.options import require_choice
from ..solvers.protocol import Breakdown

DEFAULTS = {"maxiter": 1000, "disp": False}


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    method: str | MethodOptions | None = None,
    tol: float | None = None,
    callback: Callable[[OptimizeResult], object] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise fun(x) on this process, with the arguments of `scipy.optimize.minimize`.

    Matrices may be dense, sparse or `LinearOperator`s. A missing first derivative is taken by
    differences, and a missing second one by secant updates. `options` may hold "maxiter" and
    "disp". `callback` gets an `OptimizeResult` with x and fun, and may raise `StopIteration`.
    """
    chosen, tol = options_for(method), 1e-8 if tol is None else tol
    for key in options or {}:
        require_choice("An option", key, DEFAULTS)
    settings = DEFAULTS | dict(options or {})
    require_limits(tol, settings["maxiter"])
    start = np.array(x0, dtype=float, ndmin=1)
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise ValueError("x0 must be a one-dimensional array of finite numbers.")
    args = args if isinstance(args, tuple) else (args,)
    if hessp is not None and not callable(hess):
        hess = _as_hessian(hessp, start.size)
    fun, jac, hess = (_with_args(function, args) for function in (fun, jac, hess))

    def observe(running: MethodState, history: list[Iteration]) -> None:
        row = history[-1]
        if settings["disp"]:
            print_row(history)
        if callback is not None and row.iteration:
            try:
                callback(OptimizeResult(x=running.x.copy(), fun=row.objective, nit=row.iteration))
            except StopIteration:
                raise Halt(Status.STOPPED, "The callback asked to stop.") from None

    box, driver = box_of(bounds, start.size), Driver(tol, settings["maxiter"], observe)
    with np.errstate(all="ignore"):  # a trial point that overflows only shortens the step
        rows = constraint_rows(constraints, box.project(start), box)
        model = AlgebraicModel(objective_rows(fun, jac, hess, box), rows, box, start)
        run = Run(model, chosen)
        try:
            ending = run.until_halt(driver)
        except Breakdown as error:
            raise ValueError(f"At x0, {error}. Choose another start.") from None
        assert run.method is not None
        return _result(model, run.method, ending, driver.history)


def _result(
    model: AlgebraicModel, running: MethodState, ending: Halt, history: list[Iteration]
) -> OptimizeResult:
    x, multiplier, linear = running.x, running.multiplier, model.linearize(running.x)
    values = model.evaluate(x).residual
    on_fixed = -linear.gradient - linear.jacobian.apply_transpose(multiplier)
    return OptimizeResult(
        x=x.copy(),
        fun=running.measures.objective,
        jac=linear.gradient,
        success=ending.status is Status.CONVERGED,
        status=ending.status,
        message=ending.message,
        method=running.name,
        nit=history[-1].iteration,
        **{name: model.counts[name] for name in ("nfev", "njev", "nhev")},
        optimality=running.measures.optimality,
        constr_violation=float(np.abs(values - model.side_box.project(values)).max(initial=0.0)),
        v=[multiplier[slot] for slot in model.slots],
        bound_multipliers=np.where(model.box.fixed, on_fixed, running.bound_multiplier),
        history=tuple(history),
    )


def _with_args(function: Any, args: tuple[Any, ...]) -> Any:
    return (lambda x: function(x, *args)) if callable(function) else function


def _as_hessian(product: Callable[..., Any], size: int) -> Callable[..., LinearOperator]:
    return lambda x, *args: LinearOperator(
        (size, size), matvec=lambda step: product(x, step, *args), dtype=float
    )
