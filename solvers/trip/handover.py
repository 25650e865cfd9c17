"""Why trip may leave a problem to a barrier method, if the user has not chosen it."""

import math

SETBACKS = 2  # steps that go wrong. One may come from a first radius that was too large.


class Handover(Exception):
    """Raised on every rank, within a step. The iterate and the memory stay valid."""

    cause: str
    factorize: bool | None = None
    """The barrier method's option."""
    setbacks: float = math.inf
    """After so many, the barrier method hands the problem back."""


class ActiveSetUnsettled(Handover):
    """A barrier method takes one factorisation a step, however the active set moves."""

    cause = "was slow to find the active bounds"
    setbacks = SETBACKS  # The gain needs a nearly quadratic model.


class CurvedConstraint(Handover):
    """Steps that stay on it must be short, where those of a barrier method need not."""

    cause = "was slow along a strongly curved constraint"


class AmplifyingState(Handover):
    """Errors add up along a sweep through time, and stay local in the optimality system."""

    cause = "was slow along a state that amplifies disturbances"
    factorize = True


class UnstableStart(Handover):
    """A forward solve would leave the state that the control is to hold."""

    cause = "would have left an unstable start"
    factorize = True
    setbacks = SETBACKS  # That guess was wrong unless the start is near the solution.
