"""Reasons from outside the method to end a solve: signals, the clock and the callback."""

import math
import signal
import threading
import time
from numbers import Real
from types import FrameType, TracebackType
from typing import Any, Self

from mpi4py import MPI

from ..solvers.driver import Halt, Status


class StopRequests:
    """While entered, a first Ctrl-C or SIGTERM only asks to stop. A second Ctrl-C does not wait."""

    def __init__(self, comm: MPI.Comm, time_limit: float | None) -> None:
        if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
            raise ValueError(f"time_limit is a number of seconds, not {time_limit!r}.")
        self._comm, self._time_limit = comm, math.inf if time_limit is None else time_limit
        self._started = self._signalled = time.monotonic()
        self._signal = 0
        self._handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, stack: TracebackType | None
    ) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def check(self, by_callback: bool) -> None:
        """Raise `Halt` on all ranks if one of them has a reason."""
        late = time.monotonic() - self._started >= self._time_limit
        signals, lates, callbacks = zip(
            *self._comm.allgather((self._signal, late, by_callback)), strict=True
        )
        if any(signals):
            name = signal.Signals(max(signals)).name
            raise Halt(Status.INTERRUPTED, f"{name} ended the solve. Solve again to go on.")
        if any(callbacks):
            raise Halt(Status.STOPPED, "The callback asked to stop.")
        if any(lates):
            message = f"The time limit of {self._time_limit:g} s is over. Solve again to go on."
            raise Halt(Status.TIME_LIMIT, message)

    def _note(self, number: int, _: FrameType | None) -> None:
        # One Ctrl-C can arrive twice: from the terminal, and passed on by a launcher.
        if self._signal == number == signal.SIGINT and time.monotonic() > self._signalled + 1:
            raise KeyboardInterrupt
        self._signal, self._signalled = number, time.monotonic()
