"""The command's flags. Nothing here imports DOLFINx, so help and refusals come at once."""

import argparse
import math
import re
from collections.abc import Callable, Collection, Sequence
from difflib import get_close_matches
from pathlib import Path

from ..linear.options import SOLVER_OPTION

METHODS = ("trip", "inexact-sqp", "trins", "dci", "primal-dual")
SHARED_FLAGS = ("gamma", "lower", "upper", "state_upper")
MODEL_FLAGS = {
    "semilinear": ("n", *SHARED_FLAGS),
    "bratu": ("n", "lam", *SHARED_FLAGS),
    "heat-probe": ("n", "steps", *SHARED_FLAGS),
}
NUMBER = re.compile(r"-(\.?\d|inf)")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    end = words.index("--") if "--" in words else len(words)
    if not any(not word.startswith("-") for word in words[1:end]):
        end = len(words)  # as in `run -- model.py`, where it only ends the flags
    own, petsc_options = _separate_petsc_options(words[:end])
    arguments, unknown = parser.parse_known_args(own)
    if unknown:
        flags = re.findall(r"--[a-z-]+", arguments.parser.format_usage())
        arguments.parser.error(f"unknown argument {unknown[0]}{_suggestion(unknown[0], flags)}")
    for flag in ("format", "every"):
        if getattr(arguments, flag, None) and arguments.output is None:
            arguments.parser.error(f"--{flag} needs --output")
    arguments.petsc_options = petsc_options
    arguments.model_arguments = list(words[end + 1 :])
    if arguments.command == "demo":
        if arguments.model_arguments:
            arguments.parser.error("what follows -- is for a model file, not for a demo")
        given = {flag for flags in MODEL_FLAGS.values() for flag in flags if flag in arguments}
        for flag in sorted(given - set(MODEL_FLAGS[arguments.name])):
            arguments.parser.error(f"--{flag.replace('_', '-')} does not apply to {arguments.name}")
        arguments.model = {flag: getattr(arguments, flag) for flag in given}
    return arguments


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pdecontrol", description="PDE-constrained optimal control for FEniCSx."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name,
            help=summary,
            description=summary,
            allow_abbrev=False,
            epilog="PETSc's options, such as -ksp_type cg -pc_type gamg, choose the linear solver. "
            "Exit status: 0 success, 1 not converged, 2 bad input.",
        )
        added.set_defaults(parser=added)
        return added

    demo = command("demo", "solve a ready-made problem")
    demo.add_argument("name", type=_one_of(MODEL_FLAGS), help=", ".join(MODEL_FLAGS))
    model = demo.add_argument_group("model", argument_default=argparse.SUPPRESS)
    model.add_argument("--n", type=_count(1), help="cells along a side (64; heat-probe: 20)")
    model.add_argument("--steps", type=_count(1), help="time steps of heat-probe (100)")
    model.add_argument(
        "--gamma", type=_number(0, "a number >= 0"), help="the control's cost (1e-3)"
    )
    model.add_argument(
        "--lam", type=_number(-math.inf, "a finite number"), help="bratu's lambda (5)"
    )
    model.add_argument("--lower", type=float, help="the control's lower bound (-1000)")
    model.add_argument("--upper", type=float, help="its upper bound (5; heat-probe: 0.01)")
    model.add_argument("--state-upper", type=float, metavar="C", help="a ceiling on the state")
    _add_solver_flags(demo)
    run = command("run", "solve the `problem` that a Python file defines")
    check = command("check", "test the derivatives of the `problem` that a Python file defines")
    for each in (run, check):
        each.add_argument(
            "model", type=_existing_file, metavar="MODEL.py", help="its own arguments follow --"
        )
    _add_solver_flags(run)
    return parser


def _add_solver_flags(parser: argparse.ArgumentParser) -> None:
    solver = parser.add_argument_group("solver", argument_default=argparse.SUPPRESS)
    solver.add_argument("--method", type=_one_of(METHODS), help=", ".join(METHODS))
    solver.add_argument(
        "--tol",
        type=_number(1e-16, "between 1e-16 and 1", below=1),
        help="relative accuracy (1e-8)",
    )
    solver.add_argument("--max-iterations", type=_count(0), metavar="N", help="(200)")
    solver.add_argument(
        "--time-limit", type=_number(0, "a number >= 0"), metavar="S", help="in seconds"
    )
    solver.add_argument("--checkpoint", type=Path, metavar="DIR", help="save there, and resume")
    solver.add_argument(
        "--start-from", type=_result_folder, metavar="DIR", help="a saved result, on any mesh"
    )
    output = parser.add_argument_group("output")
    output.add_argument("--output", type=Path, metavar="DIR", help="save fields, history, picture")
    output.add_argument(
        "--format", type=_one_of(("vtk", "vtx")), help="for ParaView: vtk (text), or vtx (binary)"
    )
    output.add_argument(
        "--every", type=_count(1), metavar="K", help="ParaView gets every K-th step"
    )
    output.add_argument(
        "--json", action="store_true", help="print one JSON object; the table goes to stderr"
    )


def _separate_petsc_options(words: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    own: list[str] = []
    petsc: dict[str, str | None] = {}
    option = None
    for word in words:
        is_value = not word.startswith("-") or NUMBER.match(word)
        if word.startswith("-") and SOLVER_OPTION.match(word[1:]):
            option = word[1:]
            petsc[option] = None
            continue
        if option and is_value:
            petsc[option] = word
        elif NUMBER.match(word) and own and own[-1].startswith("--"):
            own[-1] += f"={word}"  # argparse would take -1e3 or -inf for a flag
        else:
            own.append(word)
        option = None
    return own, petsc


def _one_of(names: Collection[str]) -> Callable[[str], str]:
    def choice(text: str) -> str:
        if text not in names:
            message = f"{text!r} is not one of {', '.join(names)}{_suggestion(text, names)}"
            raise argparse.ArgumentTypeError(message)
        return text

    return choice


def _existing_file(text: str) -> Path:
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"there is no file {text!r}")
    return Path(text)


def _result_folder(text: str) -> Path:
    if not (Path(text) / "result.json").is_file():
        raise argparse.ArgumentTypeError(f"{text!r} holds no result: it has no result.json")
    return Path(text)


def _count(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return count


def _number(least: float, expected: str, below: float = math.inf) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not (math.isfinite(value := float(text)) and least <= value < below):
            raise argparse.ArgumentTypeError(f"{text!r} is not {expected}")
        return value

    return number


def _suggestion(text: str, names: Collection[str]) -> str:
    nearest = get_close_matches(text, names, n=1)
    return f"; did you mean {nearest[0]}?" if nearest else ""
