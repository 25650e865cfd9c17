"""The tests compile some 1,500 small forms, and most of that time is not spent on the form."""

import functools
import importlib.machinery
import importlib.util
import os
import shlex
import subprocess
import sysconfig
from types import SimpleNamespace

import cffi.ffiplatform
import dolfinx.jit
import ffcx.codegeneration.jit

FLAGS = [
    f"-I{sysconfig.get_path('include')}",
    *["-std=c17", "-fPIC", "-pipe", "-w", "-fno-asynchronous-unwind-tables"],
    "-O0",  # the meshes are small, so compiling takes longer than assembling
]
SUFFIX = importlib.machinery.EXTENSION_SUFFIXES[0]


def configure():
    options = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
    options["timeout"] = (120, "")  # one worker may wait while another compiles the same form
    cffi.ffiplatform.compile = functools.partial(build, precompiled_header())
    machinery = SimpleNamespace(**vars(importlib.machinery) | {"FileFinder": DirectFinder})
    ffcx.codegeneration.jit.importlib = SimpleNamespace(machinery=machinery, util=importlib.util)


def run_compiler(*words):
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    subprocess.run([*compiler, *FLAGS, *words], check=True)


def build(header, folder, extension, *_):
    """One call of the compiler. For each form, setuptools would search the cache for licences."""
    library = os.path.abspath(os.path.join(folder, extension.name + SUFFIX))
    includes = ["-include", header, *(f"-I{each}" for each in extension.include_dirs)]
    linking = ["-shared", "-nostdlib"]  # Python has loaded those libraries already
    run_compiler(*includes, *extension.sources, *linking, "-o", library)
    return library


class DirectFinder(importlib.machinery.FileFinder):
    """For each form that FFCx loads, its own finder lists the thousands of files in the cache."""

    def find_spec(self, name, target=None):
        path = os.path.join(self.path, name + SUFFIX)
        return importlib.util.spec_from_file_location(name, path)


def precompiled_header():
    """Python.h as cffi includes it. A compiler that cannot use the result reads the header."""
    header = dolfinx.jit.get_options()["cache_dir"] / "python_for_cffi.h"
    if not header.exists():
        header.parent.mkdir(parents=True, exist_ok=True)
        draft = header.with_suffix(f".{os.getpid()}.h")
        draft.write_text("#define Py_LIMITED_API\n#include <Python.h>\n")
        run_compiler(draft, "-o", f"{draft}.gch")
        os.replace(f"{draft}.gch", f"{header}.gch")
        draft.replace(header)
    return header
