"""Which method suits a model, and which takes over from it."""

import math
from contextlib import suppress

from . import methods
from .convergence import Measures
from .driver import Driver, Halt, MethodState, Status
from .fullspace import PrimalDual, PrimalDualOptions
from .last_resort import FAR, LastResort, StateFound
from .protocol import ROUGHLY, UNSTABLE, Breakdown, ConstrainedModel, SingularJacobian
from .standard.program import has_state_bounds
from .trip import Trip, TripOptions
from .trip.handover import ActiveSetUnsettled, Handover, UnstableStart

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
        except StateFound:
            self.options = options
        else:
            is_open = ending.status is not Status.CONVERGED
            return _noted(ending, self._last_resort.remark) if is_open else ending
        note = f"After {_count(driver)} iterations it began again, with a state from pseudo-time."
        return _noted(self._in_turn(driver, None), note)

    def _in_turn(self, driver: Driver, memory: object) -> Halt:
        try:
            ending = self._attempt(driver, memory, may_yield=self._may_switch)
        except Handover as error:
            reason = type(error)
        else:
            return self._start_over(driver, ending)
        return self._go_on_with_barrier(driver, reason)

    def _attempt(self, driver: Driver, memory: object = None, *, may_yield: bool = False) -> Halt:
        model, kind = self._model, methods.METHODS[type(self.options)]
        try:
            self.method = method = kind(model, self.options, driver.tol, memory)
            if may_yield and model.states.size:
                if memory is None and _should_hold_start(model, method, driver.tol):
                    raise UnstableStart
                if isinstance(method, Trip):
                    method.may_yield = True
            return driver.run(method)
        except SingularJacobian as error:
            self.method = _Unstarted(model, kind.name)
            return driver.refuse(self.method, error)

    def _go_on_with_barrier(self, driver: Driver, reason: type[Handover]) -> Halt:
        """From the present iterate. If that fails, the first method goes on from there."""
        assert self.method is not None
        model, options, memory = self._model, self.options, self.method.memory
        note = _takeover(driver, reason.cause) if isinstance(options, TripOptions) else ""
        start = model.start.copy()
        model.start[:], self.options = self.method.x, PrimalDualOptions(factorize=reason.factorize)
        with suppress(Breakdown):
            method = PrimalDual(model, self.options, driver.tol)
            if reason is ActiveSetUnsettled:
                method.factorize()
            if reason is UnstableStart:
                method.forgo_forward_solves()
            self.method = method
            ending = driver.run(method, reason.setbacks)
            if ending.status not in FAILURES:
                return _noted(ending, note)
        model.start[:], self.options = start, options
        if reason is UnstableStart:  # The first method has yet to show how it does.
            return self._in_turn(driver, memory)
        return self._start_over(driver, self._attempt(driver, memory))

    def _start_over(self, driver: Driver, ending: Halt) -> Halt:
        """With primal-dual, after a failure of trip that it may not share."""
        assert self.method is not None
        if not (self._may_switch and isinstance(self.options, TripOptions)):
            return ending
        is_far, factorize = self.method.measures.infeasibility > FAR, False
        # Dependent side constraints can keep trip a little off them.
        is_off = self._model.sides.size > 0 and self.method.measures.infeasibility > driver.tol
        if ending.status is Status.STALLED and (is_far or is_off):
            note = _takeover(driver, "could not meet the constraints")
        elif ending.status is Status.SINGULAR_JACOBIAN:
            note = _takeover(driver, "met a singular or nearly singular state Jacobian")
            # Where the equation was met, state and adjoint solves themselves are to blame.
            factorize = not is_far and self._model.factorization_is_cheap
        else:
            return ending
        # For an unstable state nothing else will do, whatever it costs.
        factorize |= isinstance(self.method, Trip) and _is_unstable(self.method)
        self.options = PrimalDualOptions(factorize=factorize or None)
        return _noted(self._attempt(driver), note)


def _should_hold_start(model: ConstrainedModel, method: Trip | PrimalDual, tol: float) -> bool:
    """Whether the start is unstable, and the state that it gives way to is no better."""
    if not model.factorization_is_cheap or method.measures.error <= tol:
        return False
    if not _is_unstable(method):
        return False
    try:
        there = model.evaluate(model.solved(method.x, ROUGHLY)).objective
    except Breakdown:
        return True
    return there >= method.measures.objective - ROUGHLY * abs(there)


def _is_unstable(method: Trip | PrimalDual) -> bool:
    try:
        return method.growth > UNSTABLE
    except Breakdown:  # A singular step has no growth.
        return False


def _takeover(driver: Driver, cause: str) -> str:
    return f"trip {cause} after {_count(driver)} iterations, so primal-dual took over."


def _count(driver: Driver) -> int:
    return driver.history[-1].iteration if driver.history else 0


def _noted(ending: Halt, note: str) -> Halt:
    return Halt(ending.status, f"{ending.message} {note}".rstrip())


class _Unstarted:
    """Stands for a method that could not even measure its start."""

    memory = None

    def __init__(self, model: ConstrainedModel, name: str) -> None:
        self.name, self.x = name, model.box.project(model.start)
        values = model.evaluate(self.x)
        self.multiplier, self.bound_multiplier = 0 * values.residual, 0 * self.x
        self.measures = Measures(values.objective, math.inf, math.inf)
