"""The tests compile some 1,500 small forms, and most of that time is not spent on the form."""

import functools
import importlib.machinery
import importlib.metadata
import importlib.util
import os
import shlex
import subprocess
import sysconfig
from types import SimpleNamespace

import dolfinx.jit
import ffcx.codegeneration.jit

FLAGS = ["-O0", "-g0"]  # the meshes are small, so compiling takes longer than assembling


def configure():
    options = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
    options["timeout"] = (120, "")  # one worker may wait while another compiles the same form
    options["cffi_extra_compile_args"] = ([*FLAGS, "-include", str(precompiled_header())], "")
    os.environ["LDFLAGS"] = "-nostdlib"  # Python has loaded those libraries already
    # For each form, setuptools asks all installed packages for their plug-ins six times.
    importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
    machinery = SimpleNamespace(**vars(importlib.machinery) | {"FileFinder": DirectFinder})
    ffcx.codegeneration.jit.importlib = SimpleNamespace(machinery=machinery, util=importlib.util)


class DirectFinder(importlib.machinery.FileFinder):
    """For each form that FFCx loads, its own finder lists the thousands of files in the cache."""

    def find_spec(self, name, target=None):
        path = os.path.join(self.path, name + importlib.machinery.EXTENSION_SUFFIXES[0])
        return importlib.util.spec_from_file_location(name, path)


def precompiled_header():
    """Python.h as cffi includes it. A compiler that cannot use the result reads the header."""
    header = dolfinx.jit.get_options()["cache_dir"] / "python_for_cffi.h"
    if not header.exists():
        header.parent.mkdir(parents=True, exist_ok=True)
        draft = header.with_suffix(f".{os.getpid()}.h")
        draft.write_text("#define Py_LIMITED_API\n#include <Python.h>\n")
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
        compiler += shlex.split(" ".join(sysconfig.get_config_vars("CFLAGS", "CCSHARED")))
        flags = [f"-I{sysconfig.get_path('include')}", "-std=c17", *FLAGS]
        subprocess.run([*compiler, *flags, draft, "-o", f"{draft}.gch"], check=True)
        os.replace(f"{draft}.gch", f"{header}.gch")
        draft.replace(header)
    return header
