"""The exceptions that users meet, and how ranks come to raise them together."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI


class ModelError(ValueError):
    """The model or its data cannot be right. The message names the cause."""


class ConvergenceError(RuntimeError):
    """`solve_state` found no solution of the state equation."""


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


def _builtin_kind(error: Exception) -> type[Exception]:
    """A class that every rank can build, and that the same handlers are likely to catch."""
    kinds = (ModelError, ValueError, FileExistsError, OSError)
    return next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
