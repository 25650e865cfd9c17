"""The methods by name, and which of them suits a model."""

import math
from contextlib import suppress
from numbers import Real
from typing import Any

from . import fullspace
from .convergence import Measures
from .driver import Driver, Halt, MethodState, Status
from .fullspace.program import has_state_bounds
from .options import require_choice, require_count
from .protocol import Breakdown, ConstrainedModel, SingularJacobian
from .trip import Trip, TripOptions
from .trip.handover import ActiveSetUnsettled, Handover

FAR = 1e-4  # an infeasibility that no round-off explains
SETBACKS = 2  # rejected or concave steps. One may come from a first radius that was too large.
FAILURES = Status.STALLED, Status.INFEASIBLE, Status.SINGULAR_JACOBIAN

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


class Run:
    """One solve: the method that the user chose, or those that suit the model in turn."""

    def __init__(self, model: ConstrainedModel, options: MethodOptions | None) -> None:
        self._model, self._may_switch = model, options is None
        beyond_trip = has_state_bounds(model) or (model.sides.size > 0 and not model.states.size)
        if beyond_trip and isinstance(options, TripOptions):
            others = ", ".join(name for name in OPTIONS if name != Trip.name)
            raise ValueError(
                "trip takes neither state bounds nor the constraints of minimize. "
                f"Leave the method out, or choose one of {others}."
            )
        self.options = options or (fullspace.PrimalDualOptions() if beyond_trip else TripOptions())
        self.method: MethodState | None = None

    def until_halt(self, driver: Driver, memory: object = None) -> Halt:
        """Raises `Breakdown` if the model cannot be evaluated at the start."""
        model, may_switch = self._model, self._may_switch and isinstance(self.options, TripOptions)
        ending = self._attempt(driver, memory, may_yield=may_switch and model.states.size > 0)
        if not isinstance(ending, Halt):
            ending = self._with_barrier(driver, ending)
        if not (may_switch and isinstance(self.options, TripOptions)):
            return ending
        assert self.method is not None
        is_far, factorize = self.method.measures.infeasibility > FAR, False
        if ending.status is Status.STALLED and is_far:
            cause = "could not meet the constraints"
        elif ending.status is Status.SINGULAR_JACOBIAN:
            cause = "met a singular or nearly singular state Jacobian"
            # Where the equation was met, state and adjoint solves themselves are to blame.
            factorize = not is_far and model.factorization_is_cheap
        else:
            return ending
        note = _takeover(driver, cause)
        self.options = fullspace.PrimalDualOptions(factorize=factorize or None)
        ending = self.until_halt(driver)
        return Halt(ending.status, f"{ending.message} {note}")

    def _attempt(self, driver: Driver, memory: object, *, may_yield: bool) -> Halt | type[Handover]:
        kind = METHODS[type(self.options)]
        try:
            self.method = method = kind(self._model, self.options, driver.tol, memory)
            if may_yield:
                method.may_yield = True
            return driver.run(method)
        except SingularJacobian as error:
            self.method = _Unstarted(self._model, kind.name)
            return driver.refuse(self.method, error)
        except Handover as reason:
            return type(reason)

    def _with_barrier(self, driver: Driver, reason: type[Handover]) -> Halt:
        """From trip's iterate. If that fails, trip goes on from there after all."""
        assert self.method is not None
        model, options, memory = self._model, self.options, self.method.memory
        note, start = _takeover(driver, reason.cause), model.start.copy()
        model.start[:], self.options = self.method.x, fullspace.PrimalDualOptions()
        with suppress(Breakdown):
            method, setbacks = fullspace.PrimalDual(model, self.options, driver.tol), math.inf
            if reason is ActiveSetUnsettled:  # its gain is lost on a strongly nonlinear model
                method.factorize()
                setbacks = SETBACKS
            self.method = method
            if (ending := driver.run(method, setbacks)).status not in FAILURES:
                return Halt(ending.status, f"{ending.message} {note}")
        model.start[:], self.options = start, options
        last = self._attempt(driver, memory, may_yield=False)
        assert isinstance(last, Halt)
        return last


def _takeover(driver: Driver, cause: str) -> str:
    return (
        f"trip {cause} after {driver.history[-1].iteration} iterations, so primal-dual took over."
    )


class _Unstarted:
    """Stands for a method that could not even measure its start."""

    memory = None

    def __init__(self, model: ConstrainedModel, name: str) -> None:
        self.name, self.x = name, model.box.project(model.start)
        values = model.evaluate(self.x)
        self.multiplier, self.bound_multiplier = 0 * values.residual, 0 * self.x
        self.measures = Measures(values.objective, math.inf, math.inf)
