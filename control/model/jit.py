"""Compilation that outlives a killed job."""

import tempfile
import warnings
from collections.abc import Callable

from mpi4py import MPI


def compiled[T](comm: MPI.Comm, compile_with: Callable[..., T]) -> T:
    """Call a DOLFINx constructor that takes `jit_options`.

    A job that is killed while it compiles leaves a lock in the cache of forms. Every later job
    then waits for it, and gives up.
    """
    try:
        return compile_with(jit_options=None)
    except (TimeoutError, RuntimeError) as error:
        if not comm.bcast("compilation timed out" in str(error)):
            raise
        if comm.rank == 0:
            warnings.warn(f"Compiling without the cache of forms. {error}", stacklevel=2)
    with tempfile.TemporaryDirectory() as folder:
        return compile_with(jit_options={"cache_dir": folder})
