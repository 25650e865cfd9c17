"""Which method suits a model, and which takes over from it."""

import math
from contextlib import suppress

from . import methods
from .convergence import Measures
from .driver import Driver, Halt, MethodState, Status
from .fullspace import PrimalDual, PrimalDualOptions
from .fullspace.program import has_state_bounds
from .last_resort import FAR, LastResort, StateFound
from .protocol import Breakdown, ConstrainedModel, SingularJacobian
from .trip import Trip, TripOptions
from .trip.handover import ActiveSetUnsettled, Handover

SETBACKS = 2  # rejected or concave steps. One may come from a first radius that was too large.
FAILURES = Status.STALLED, Status.INFEASIBLE, Status.SINGULAR_JACOBIAN


class Run:
    """One solve: the method that the user chose, or those that suit the model in turn."""

    def __init__(self, model: ConstrainedModel, options: methods.MethodOptions | None) -> None:
        self._model, self._may_switch = model, options is None
        beyond_trip = has_state_bounds(model) or (model.sides.size > 0 and not model.states.size)
        if beyond_trip and isinstance(options, TripOptions):
            others = ", ".join(name for name in methods.OPTIONS if name != Trip.name)
            raise ValueError(
                "trip takes neither state bounds nor the constraints of minimize. "
                f"Leave the method out, or choose one of {others}."
            )
        self.options = options or (PrimalDualOptions() if beyond_trip else TripOptions())
        self.method: MethodState | None = None
        self._last_resort = LastResort(model)

    def until_halt(self, driver: Driver, memory: object = None) -> Halt:
        """Raises `Breakdown` if the model cannot be evaluated at the start."""
        options = self.options
        try:
            with self._last_resort.watching(driver):
                ending = self._in_turn(driver, memory)
            if ending.status in FAILURES:
                self._last_resort.seek_state()
            if ending.status is Status.CONVERGED:
                return ending
            return Halt(ending.status, f"{ending.message} {self._last_resort.remark}".rstrip())
        except StateFound:
            self.options = options
        count = driver.history[-1].iteration if driver.history else 0
        ending = self._in_turn(driver, None)
        note = f"After {count} iterations it started again, from a state found in pseudo-time."
        return Halt(ending.status, f"{ending.message} {note}")

    def _in_turn(self, driver: Driver, memory: object) -> Halt:
        if not (self._may_switch and isinstance(self.options, TripOptions)):
            return self._attempt(driver, memory)
        try:
            ending = self._attempt(driver, memory, may_yield=self._model.states.size > 0)
        except Handover as error:
            reason = type(error)
        else:
            return self._start_over(driver, ending)
        return self._go_on_with_barrier(driver, reason)

    def _attempt(self, driver: Driver, memory: object = None, *, may_yield: bool = False) -> Halt:
        kind = methods.METHODS[type(self.options)]
        try:
            self.method = method = kind(self._model, self.options, driver.tol, memory)
            if may_yield:
                method.may_yield = True
            return driver.run(method)
        except SingularJacobian as error:
            self.method = _Unstarted(self._model, kind.name)
            return driver.refuse(self.method, error)

    def _go_on_with_barrier(self, driver: Driver, reason: type[Handover]) -> Halt:
        """From trip's iterate. If that fails, trip goes on from there after all."""
        assert self.method is not None
        model, options, memory = self._model, self.options, self.method.memory
        note, start = _takeover(driver, reason.cause), model.start.copy()
        model.start[:], self.options = self.method.x, PrimalDualOptions()
        with suppress(Breakdown):
            method, setbacks = PrimalDual(model, self.options, driver.tol), math.inf
            if reason is ActiveSetUnsettled:  # the gain needs a nearly quadratic model
                method.factorize()
                setbacks = SETBACKS
            self.method = method
            if (ending := driver.run(method, setbacks)).status not in FAILURES:
                return Halt(ending.status, f"{ending.message} {note}")
        model.start[:], self.options = start, options
        return self._start_over(driver, self._attempt(driver, memory))

    def _start_over(self, driver: Driver, ending: Halt) -> Halt:
        """With primal-dual, after a failure of trip that it may not share."""
        assert self.method is not None
        is_far, factorize = self.method.measures.infeasibility > FAR, False
        if ending.status is Status.STALLED and is_far:
            note = _takeover(driver, "could not meet the constraints")
        elif ending.status is Status.SINGULAR_JACOBIAN:
            note = _takeover(driver, "met a singular or nearly singular state Jacobian")
            # Where the equation was met, state and adjoint solves themselves are to blame.
            factorize = not is_far and self._model.factorization_is_cheap
        else:
            return ending
        self.options = PrimalDualOptions(factorize=factorize or None)
        ending = self._attempt(driver)
        return Halt(ending.status, f"{ending.message} {note}")


def _takeover(driver: Driver, cause: str) -> str:
    count = driver.history[-1].iteration
    return f"trip {cause} after {count} iterations, so primal-dual took over."


class _Unstarted:
    """Stands for a method that could not even measure its start."""

    memory = None

    def __init__(self, model: ConstrainedModel, name: str) -> None:
        self.name, self.x = name, model.box.project(model.start)
        values = model.evaluate(self.x)
        self.multiplier, self.bound_multiplier = 0 * values.residual, 0 * self.x
        self.measures = Measures(values.objective, math.inf, math.inf)
