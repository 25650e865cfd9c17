"""The entry point."""

import argparse
import contextlib
import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

import pdecontrol as pc

from ..errors import abort_if_alone
from ..output.folder import as_json, claim, write_folder
from ..storage.files import require_writable
from . import demos
from .arguments import parse
from .model_file import load_problem

if TYPE_CHECKING:
    from ..interface.problem import BaseProblem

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
                return 0 if pc.check_derivatives(load_problem(arguments.model)) else 1
            return _solve(arguments, comm)
    except (ValueError, OSError) as error:
        if comm.rank == 0:
            print(f"pdecontrol: error: {error}", file=sys.stderr)
        return 2


def _solve(arguments: argparse.Namespace, comm: MPI.Comm) -> int:
    is_demo = arguments.command == "demo"
    if is_demo:
        demos.check_size(arguments.name, arguments.model, comm)
    if arguments.output is not None:
        claim(arguments.output, comm)
    if "checkpoint" in arguments:
        require_writable(arguments.checkpoint, comm)
    options = {flag: getattr(arguments, flag) for flag in SOLVER_FLAGS if flag in arguments}
    with _stdout_to_stderr() if arguments.json else contextlib.nullcontext():
        problem = _problem(arguments)
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc would report `| head` as a crash
        result = pc.solve(problem, verbose=not arguments.json, **options)
    if arguments.json and comm.rank == 0:
        print(as_json(result.summary()), flush=True)
    if arguments.output is not None:
        panels = demos.panels(arguments.name, result) if is_demo else []
        write_folder(result, arguments.output, comm, panels)
        if comm.rank == 0 and not arguments.json:
            print(f"Saved in {arguments.output}; start with result.png.")
    return 0 if result.converged else 1


def _problem(arguments: argparse.Namespace) -> "BaseProblem":
    if arguments.command == "demo":
        return demos.build(arguments.name, arguments.model)
    return load_problem(arguments.model)


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keeps PETSc's monitors and the model's prints out of the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
