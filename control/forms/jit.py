"""How forms are compiled."""

import tempfile
import warnings
from collections.abc import Callable

from mpi4py import MPI

from dolfinx import jit

FLAGS = "cffi_extra_compile_args"


def compile_with_options[T](comm: MPI.Comm, compile_with: Callable[..., T]) -> T:
    """Call a DOLFINx constructor that takes `jit_options`.

    A job that is killed while it compiles leaves a lock in the cache of forms. Every later job
    then waits for it, and gives up.
    """
    # Unrolled loops assemble matrices a fifth faster. A user's own flags stay.
    is_default = jit.get_options()[FLAGS] == ["-O2", "-g0"]
    options = {FLAGS: ["-O3", "-g0", "-fno-math-errno"]} if is_default else {}
    try:
        return compile_with(jit_options=options)
    except (TimeoutError, RuntimeError) as error:
        if not comm.bcast("compilation timed out" in str(error)):
            raise
        if comm.rank == 0:
            warnings.warn(f"Compiling without the cache of forms. {error}", stacklevel=2)
    with tempfile.TemporaryDirectory() as folder:
        return compile_with(jit_options=options | {"cache_dir": folder})
