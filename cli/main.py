"""The entry point."""

import argparse
import contextlib
import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import pdecontrol as pc

from ..errors import abort_if_alone
from ..output.folder import as_json, claim
from ..output.progress import progress
from ..storage.files import require_writable
from . import demos
from .arguments import parse
from .model_file import Model, load_model

SOLVER_FLAGS = ("method", "tol", "max_iterations", "time_limit", "checkpoint", "petsc_options")


def main(words: Sequence[str] | None = None) -> int:
    comm = MPI.COMM_WORLD
    with contextlib.ExitStack() as quiet:
        if comm.rank > 0:
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = parse(sys.argv[1:] if words is None else words)
    try:
        with abort_if_alone(comm):
            if arguments.command == "check":
                return 0 if pc.check_derivatives(_model(arguments, comm).problem) else 1
            return _solve(arguments, comm)
    except (ValueError, OSError) as error:
        if comm.rank == 0:
            print(f"pdecontrol: error: {error}", file=sys.stderr)
        return 2


def _solve(arguments: argparse.Namespace, comm: MPI.Comm) -> int:
    format = arguments.format or "vtk"
    if arguments.command == "demo":
        demos.check_size(arguments.name, arguments.model, comm)
    if arguments.output is not None:
        claim(arguments.output, comm, format)
    if "checkpoint" in arguments:
        require_writable(arguments.checkpoint, comm)
    options = {flag: getattr(arguments, flag) for flag in SOLVER_FLAGS if flag in arguments}
    aside = _stdout_to_stderr if arguments.json else contextlib.nullcontext
    with aside():
        model = _model(arguments, comm)
        if "start_from" in arguments:
            from ..interface.load import start_from_folder  # it imports DOLFINx

            start_from_folder(model.problem, arguments.start_from)
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc would report `| head` as a crash
        result = pc.solve(model.problem, **options)
    if arguments.json and comm.rank == 0:
        print(as_json(result.summary()), flush=True)
    if arguments.output is not None:
        with aside(), progress(lambda: "saving", comm.rank == 0):
            panels, every = model.panels(result), arguments.every or 1
            result.save(arguments.output, format=format, every=every, panels=panels)
        if comm.rank == 0 and not arguments.json:
            print(f"Saved in {arguments.output}; start with result.png.")
    return 0 if result.converged else 1


def _model(arguments: argparse.Namespace, comm: MPI.Comm) -> Model:
    with progress(lambda: "building the model and compiling its forms", comm.rank == 0):
        if arguments.command == "demo":
            return demos.build(arguments.name, arguments.model)
        return load_model(arguments.model, arguments.model_arguments)


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keeps the table, PETSc's monitors and the model's prints out of the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
