"""A progress line on the terminal, for long stretches without other output."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

DELAY, INTERVAL = 2.0, 0.5  # seconds
ERASE_LINE = "\r\033[K"

_lock = threading.Lock()
_last_output = 0.0
_is_shown = False


@contextmanager
def progress(describe: Callable[[], str], wanted: bool) -> Iterator[None]:
    """The line comes from a thread, so that compilers and PETSc need not report to us."""
    if not (wanted and sys.stderr.isatty()):
        yield
        return
    done = threading.Event()
    thread = threading.Thread(target=_show, args=(describe, done), daemon=True)
    erase()
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        erase()


def erase() -> None:
    """Make way for other output, after which the line waits again."""
    global _last_output, _is_shown
    with _lock:
        if _is_shown:
            print(ERASE_LINE, end="", file=sys.stderr, flush=True)
        _last_output, _is_shown = time.monotonic(), False


def work_done(counts: Mapping[str, int]) -> str:
    solves = counts.get("state_solves", 0) + counts.get("adjoint_solves", 0)
    return f"solving: {solves} PDE solves, {counts.get('factorizations', 0)} factorisations"


def _show(describe: Callable[[], str], done: threading.Event) -> None:
    global _is_shown
    while not done.wait(INTERVAL):
        with _lock:
            if (silence := time.monotonic() - _last_output) >= DELAY:
                # The cursor goes back, so that the user's own output overwrites the line.
                line = f"{ERASE_LINE}{describe()} ... {silence:.0f} s\r"
                print(line, end="", file=sys.stderr, flush=True)
                _is_shown = True
