"""The methods by name, and which of them suits a model."""

import math
from numbers import Real
from typing import Any

from . import fullspace
from .convergence import Measures
from .driver import Driver, Halt, MethodState, Status
from .fullspace.program import has_state_bounds
from .options import require_choice, require_count
from .protocol import ConstrainedModel, SingularJacobian
from .trip import Trip, TripOptions
from .trip.tangential import ActiveSetUnsettled

FAR = 1e-4  # an infeasibility that no round-off explains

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
        ending = self._attempt(driver, memory, may_switch=may_switch)
        assert self.method is not None
        is_far, factorize = self.method.measures.infeasibility > FAR, False
        if ending is None:
            model.start[:], cause = self.method.x, "was slow to find the active bounds"
        elif may_switch and ending.status is Status.STALLED and is_far:
            cause = "could not meet the constraints"
        elif may_switch and ending.status is Status.SINGULAR_JACOBIAN:
            cause = "met a singular or nearly singular state Jacobian"
            # Where the equation was met, state and adjoint solves themselves are to blame.
            factorize = not is_far and model.factorization_is_cheap
        else:
            return ending
        count = driver.history[-1].iteration
        note = f"trip {cause} after {count} iterations, so primal-dual took over."
        self.options = fullspace.PrimalDualOptions(factorize=factorize or None)
        ending = self._attempt(driver, is_ill_conditioned=ending is None)
        assert ending is not None
        return Halt(ending.status, f"{ending.message} {note}")

    def _attempt(
        self,
        driver: Driver,
        memory: object = None,
        *,
        may_switch: bool = False,
        is_ill_conditioned: bool = False,
    ) -> Halt | None:
        """None, if trip yields to a barrier method."""
        model, kind = self._model, METHODS[type(self.options)]
        try:
            self.method = method = kind(model, self.options, driver.tol, memory)
            if may_switch:
                method.may_yield = model.factorization_is_cheap and model.states.size > 0
            if is_ill_conditioned:
                method.factorize()
            return driver.run(method)
        except SingularJacobian as error:
            self.method = _Unstarted(model, kind.name)
            return driver.refuse(self.method, error)
        except ActiveSetUnsettled:
            return None


class _Unstarted:
    """Stands for a method that could not even measure its start."""

    memory = None

    def __init__(self, model: ConstrainedModel, name: str) -> None:
        self.name, self.x = name, model.box.project(model.start)
        values = model.evaluate(self.x)
        self.multiplier, self.bound_multiplier = 0 * values.residual, 0 * self.x
        self.measures = Measures(values.objective, math.inf, math.inf)
