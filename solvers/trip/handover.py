"""Why trip may leave a problem to a barrier method, if the user has not chosen it."""


class Handover(Exception):
    """Raised on every rank, within a step. The iterate and the memory stay valid."""

    cause: str


class ActiveSetUnsettled(Handover):
    """A barrier method takes one factorisation a step, however the active set moves."""

    cause = "was slow to find the active bounds"


class CurvedConstraint(Handover):
    """Steps that stay on it must be short, where those of a barrier method need not."""

    cause = "was slow along a strongly curved constraint"
