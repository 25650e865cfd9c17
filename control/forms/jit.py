"""How forms are compiled."""

import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import warnings
from collections.abc import Callable

from mpi4py import MPI

from dolfinx import jit

from ..errors import MissingToolError

FLAGS = "cffi_extra_compile_args"


def compile_with_options[T](comm: MPI.Comm, compile_with: Callable[..., T]) -> T:
    """Call a DOLFINx constructor that takes `jit_options`.

    A job that is killed while it compiles leaves a lock in the cache of forms. Every later job
    then waits for it, and times out. Such a form is compiled outside the cache.
    """
    # Unrolled loops assemble matrices a fifth faster. A user's own flags stay.
    is_default = jit.get_options()[FLAGS] == ["-O2", "-g0"]
    options = {FLAGS: ["-O3", "-g0", "-fno-math-errno"]} if is_default else {}
    try:
        return compile_with(jit_options=options)
    except Exception as error:
        if missing := comm.bcast(_missing_tool() if comm.rank == 0 else None):
            raise MissingToolError(missing) from error
        if not comm.bcast("compilation timed out" in str(error)):
            raise
        if comm.rank == 0:
            warnings.warn(f"Compiling without the cache of forms. {error}", stacklevel=2)
    with tempfile.TemporaryDirectory() as folder:
        return compile_with(jit_options=options | {"cache_dir": folder})


def _missing_tool() -> str | None:
    """What this machine lacks to compile any form, and how to get it."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if shutil.which(command[0]) is None:
        return (
            f"DOLFINx compiles each form with a C compiler, and {command[0]!r} was not found. "
            "Install one (apt install gcc, dnf install gcc, or conda install c-compiler), or set "
            "the environment variable CC to one."
        )
    folder, version = sysconfig.get_path("include"), sysconfig.get_python_version()
    probe = subprocess.run(
        [*command, f"-I{folder}", "-include", "Python.h", "-fsyntax-only", "-x", "c", os.devnull],
        capture_output=True,
        text=True,
        check=False,
    )
    if probe.returncode == 0:
        return None
    if "Python.h: No such file" in probe.stderr or "'Python.h' file not found" in probe.stderr:
        return (
            f"DOLFINx compiles each form against the Python headers, and there is no Python.h in "
            f"{folder}. Install them (apt install python{version}-dev, or dnf install "
            f"python{version}-devel)."
        )
    return (
        f"DOLFINx compiles each form with the C compiler {command[0]!r}, which does not work. "
        f"Install one (apt install build-essential), or set CC to another. {probe.stderr:.300}"
    )
