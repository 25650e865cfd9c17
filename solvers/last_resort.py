"""A persistent forward solve, for a run that does not find its way to the state equation.

It comes last because there may be no state at the start. It is then slow to fail, while
all-at-once steps soon reach a control that has one.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .driver import Driver, Iteration, MethodState
from .fullspace.start import MARGIN
from .protocol import Breakdown, ControlModel
from .scaling import inner_start

FAR = 1e-4  # an infeasibility that no round-off explains
PATIENCE = 15  # iterations that far off. They cost about as much as the solve, if it is in vain.


class StateFound(Exception):
    """Raised on every rank. The model's start now meets its equation."""


class LastResort:
    def __init__(self, model: ControlModel) -> None:
        self._model, self._is_spent = model, False
        self.remark = ""
        """Why it found no state, for the message of a run that fails."""

    @contextmanager
    def watching(self, driver: Driver) -> Iterator[None]:
        observe = driver.observe

        def watch(method: MethodState, history: list[Iteration]) -> None:
            observe(method, history)
            if sum(row.infeasibility > FAR for row in history[-PATIENCE:]) == PATIENCE:
                self.seek_state()

        driver.observe = watch
        try:
            yield
        finally:
            driver.observe = observe

    def seek_state(self) -> None:
        """Raises `StateFound` if only a persistent solve finds one. It tries once."""
        if self._is_spent:
            return
        model, self._is_spent = self._model, True
        start = inner_start(model, MARGIN)
        with suppress(Breakdown):
            model.solved(start, FAR)
            return  # The methods have tried that themselves.
        try:
            model.start[:] = model.solved(start, FAR, persistent=True)
        except Breakdown as error:
            self.remark = f"For the first control, {error}."
        else:
            raise StateFound
