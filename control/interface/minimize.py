"""`minimize`: the solvers, for problems in SciPy's terms."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from ..output.table import print_row
from ..solvers.algebraic.functions import (
    Domain,
    box_of,
    constraint_rows,
    objective_rows,
    with_hessian,
)
from ..solvers.algebraic.model import AlgebraicModel
from ..solvers.driver import Driver, Halt, Iteration, MethodState, Status
from ..solvers.methods import MethodOptions
from ..solvers.protocol import Breakdown
from ..solvers.run import Run
from .scipy_conventions import IntermediateResult, asks_to_stop, method_of, settings_of

# A Hessian by differences is dense, and costs two gradients for each variable.
MOST_VARIABLES = {"with gradients": 2000, "without": 100}
ESTIMATED = "A secant estimate stood in for the Hessian, so this may be no minimum. Pass hessp."
LEFT_THE_DOMAIN = "Steps left the domain where the model is finite. Give its edges as bounds."


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    method: str | MethodOptions | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise fun(x) on this process, with the arguments of `scipy.optimize.minimize`.

    Matrices may be dense, sparse or `LinearOperator`s. A missing first derivative is taken by
    differences, and a missing second one by secant updates. `options` may hold "maxiter" and
    "disp". `callback` gets an `OptimizeResult` with x and fun, and may raise `StopIteration`.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {fun!r:.80}.")
    chosen, settings, stops = method_of(method), settings_of(tol, options), asks_to_stop(callback)
    start = np.array(x0, dtype=float, ndmin=1)
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise ValueError("x0 must be a one-dimensional array of finite numbers.")
    args = args if isinstance(args, tuple) else (args,)
    calls: Counter[str] = Counter()

    def counted(function: Any, count: str) -> Any:
        def call(*leading: Any) -> Any:
            calls[count] += 1
            return function(*leading, *args)

        return call if callable(function) else function

    fun, jac, hess = counted(fun, "nfev"), counted(jac, "njev"), counted(hess, "nhev")
    if hessp is not None and not callable(hess):
        hess = _as_hessian(counted(hessp, "nhev"), start.size)

    def observe(running: MethodState, history: list[Iteration]) -> None:
        row = history[-1]
        if settings.disp:
            print_row(history)
        seen = IntermediateResult(x=running.x.copy(), fun=row.objective, nit=row.iteration)
        if row.iteration and stops(seen):
            raise Halt(Status.STOPPED, "The callback asked to stop.")

    box, driver = box_of(bounds, start.size), Driver(settings.tol, settings.maxiter, observe)
    with np.errstate(all="ignore"):  # a trial point that overflows only shortens the step
        rows, domain = constraint_rows(constraints, box.project(start), box)
        model = AlgebraicModel(objective_rows(fun, jac, hess, domain), rows, box, start)
        run = Run(model, chosen)
        try:
            ending = run.until_halt(driver)
        except Breakdown as error:
            raise ValueError(f"At x0, {error}. Choose another start.") from None
        if ending.status in (Status.CONVERGED, Status.STALLED):
            model, run, ending = _confirmed(model, domain, run, driver, ending)
        if ending.status in (Status.STALLED, Status.MAX_ITERATIONS) and model.counts["not finite"]:
            ending = Halt(ending.status, f"{ending.message} {LEFT_THE_DOMAIN}")
        assert run.method is not None
        result = _result(model, run.method, ending, driver.history)
    result.update(
        nfev=calls["nfev"], njev=calls["njev"] or model.counts["njev"], nhev=calls["nhev"]
    )
    return result


def _confirmed(
    model: AlgebraicModel, domain: Domain, run: Run, driver: Driver, ending: Halt
) -> tuple[AlgebraicModel, Run, Halt]:
    """Secant updates may steer, but a verdict needs the Hessian. So go on with differences."""
    estimated = [rows for rows in [model.objective, *model.constraints] if rows.hessian is None]
    if not estimated:
        return model, run, ending
    kind = "without" if any(rows.is_differenced for rows in estimated) else "with gradients"
    if model.variables.size > MOST_VARIABLES[kind]:
        return model, run, Halt(ending.status, f"{ending.message} {ESTIMATED}")
    objective, *rows = (with_hessian(r, domain) for r in [model.objective, *model.constraints])
    exact = AlgebraicModel(objective, rows, model.box, model.start)
    assert run.method is not None
    exact.counts, memory, run = model.counts, run.method.memory, Run(exact, run.options)
    return exact, run, run.until_halt(driver, memory)


def _result(
    model: AlgebraicModel, running: MethodState, ending: Halt, history: list[Iteration]
) -> OptimizeResult:
    x, multiplier, linear = running.x, running.multiplier, model.linearize(running.x)
    values = model.evaluate(x).residual
    on_fixed = -linear.gradient - linear.jacobian.apply_transpose(multiplier)
    # Differences may not leave the bounds, so they cannot see a fixed variable's slope.
    unknown = np.where(model.box.fixed, np.nan, 0.0)
    on_fixed += (
        unknown if any(r.is_differenced for r in [model.objective, *model.constraints]) else 0
    )
    return OptimizeResult(
        x=x.copy(),
        fun=running.measures.objective,
        jac=linear.gradient + (unknown if model.objective.is_differenced else 0),
        success=ending.status is Status.CONVERGED,
        status=ending.status,
        message=ending.message,
        method=running.name,
        nit=history[-1].iteration,
        optimality=running.measures.optimality,
        constr_violation=float(np.abs(values - model.side_box.project(values)).max(initial=0.0)),
        v=[multiplier[slot] for slot in model.slots],
        bound_multipliers=np.where(model.box.fixed, on_fixed, running.bound_multiplier),
        history=tuple(history),
    )


def _as_hessian(product: Callable[..., Any], size: int) -> Callable[..., LinearOperator]:
    return lambda x: LinearOperator((size, size), matvec=lambda step: product(x, step), dtype=float)
