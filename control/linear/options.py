"""PETSc options: those that users give, and their way into PETSc."""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise

type Options = dict[str, str | None]

SOLVER_OPTION = re.compile(r"(ksp|pc|mat|mg|sub|fieldsplit|redundant)_")
# One for all solvers, since PETSc never frees a prefix that it has seen.
PREFIX = "pdecontrol_"


def user_options(given: Mapping[str, object] | None) -> Options:
    """`petsc_options`, overridden by PETSc's options database and by the command line."""
    from petsc4py import PETSc  # the command reads its flags before it starts PETSc

    options = {key.lstrip("-"): _text(value) for key, value in (given or {}).items()}
    outside: Options = dict(PETSc.Options().getAll())
    # DOLFINx starts PETSc without the command line, so PETSc has not seen it.
    for word, following in pairwise([*sys.argv[1:], "-end"]):
        if re.match(r"-[a-z]", word):
            outside[word[1:]] = None if re.match(r"--?[a-z]", following) else following
    return options | {key: value for key, value in outside.items() if SOLVER_OPTION.match(key)}


@contextmanager
def installed(options: Options, prefix: str = PREFIX) -> Iterator[None]:
    """PETSc's database is global, so options stay in it only while they are read."""
    from petsc4py import PETSc

    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def unused(keys: Iterable[str]) -> list[str]:
    """Those of the installed options that PETSc has not read."""
    from petsc4py import PETSc

    return [key for key in keys if not PETSc.Options().used(PREFIX + key)]


def refuse_misspelt_types(options: Options) -> None:
    """A type that only this build of PETSc lacks, such as hypre, is no misspelling."""
    from petsc4py import PETSc

    kinds = {"pc": PETSc.PC.Type, "ksp": PETSc.KSP.Type, "mat_solver": PETSc.Mat.SolverType}
    for key, value in options.items():
        match = re.search(r"(?:^|_)(pc|ksp|mat_solver)_type$", key)
        if match and value not in vars(kinds[match[1]]).values():
            raise ValueError(f"PETSc refused the option {key}: it knows no type {value!r}.")


def _text(value: object) -> str | None:
    return None if value is None else str(value).lower() if isinstance(value, bool) else str(value)
