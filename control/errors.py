"""The exceptions that users meet, and how ranks come to raise them together."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType

from mpi4py import MPI

PATIENCE = 5.0  # seconds for the other ranks to fail too


class ModelError(ValueError):
    """The model or its data cannot be right. The message names the cause."""


class MissingToolError(ModelError):
    """No form can be compiled on this machine. The message says what to install."""


class ConvergenceError(RuntimeError):
    """`solve_state` or `reduced` found no solution of the state equation."""


class CheckpointError(ValueError):
    """The checkpoint cannot be resumed. The message names the cause."""


def refuse_if(comm: MPI.Comm, condition: object, message: str) -> None:
    """Raise `ModelError` on all ranks if the condition holds on any."""
    if comm.allreduce(bool(condition), MPI.LOR):
        raise ModelError(message)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run code that makes no collective call; if it raises on one rank, raise on all."""
    try:
        yield
    except Exception as error:
        comm.allgather((_builtin_kind(error), f"{type(error).__name__}: {error}"))
        raise
    for rank, failure in enumerate(comm.allgather(None)):
        if failure is not None:
            kind, message = failure
            raise kind(f"rank {rank} raised {message}")


@contextmanager
def abort_if_alone(comm: MPI.Comm) -> Iterator[None]:
    """Run collective code. Abort if it raises on some ranks only, since the others would hang."""
    private = comm.Dup()
    try:
        yield
    except BaseException:
        if not _all_arrive(private):
            traceback.print_exc()
            _abort(comm)
        raise
    finally:
        private.Free()


def abort_on_uncaught_exceptions() -> None:
    """For the rest of the user's script, abort the job on an uncaught exception."""
    if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
        sys.excepthook = _print_and_abort


def _print_and_abort(
    kind: type[BaseException], error: BaseException, stack: TracebackType | None
) -> None:
    sys.__excepthook__(kind, error, stack)
    _abort(MPI.COMM_WORLD)


def _abort(comm: MPI.Comm) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(1)  # mpirun drops the output that it has not yet passed on
    comm.Abort(1)


def _all_arrive(comm: MPI.Comm) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


def _builtin_kind(error: Exception) -> type[Exception]:
    """A class that every rank can build, and that the same handlers are likely to catch."""
    kinds = (CheckpointError, ModelError, ValueError, FileExistsError, OSError)
    return next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
