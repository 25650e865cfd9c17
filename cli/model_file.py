"""A user's model, from the Python file that defines it."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..interface.problem import BaseProblem


def load_problem(path: Path) -> "BaseProblem":
    """Runs the file as a module, so what stands under `if __name__ == "__main__"` is left out."""
    from ..interface.problem import BaseProblem

    sys.path.insert(0, str(path.resolve().parent))
    words, sys.argv = sys.argv, [str(path)]
    try:
        names = runpy.run_path(str(path), run_name="pdecontrol_model")
    except Exception as error:
        raise ValueError(f"{path} failed.\n{_own_traceback(error, path)}") from None
    finally:
        sys.argv = words
    if "problem" not in names:
        found = [name for name, value in names.items() if isinstance(value, BaseProblem)]
        hint = f" Rename {found[0]!r}." if found else ""
        raise ValueError(f"{path} defines no variable called `problem`.{hint}")
    if not isinstance(problem := names["problem"], BaseProblem):
        raise ValueError(
            f"In {path}, `problem` is no Problem or TransientProblem: {problem!r:.80}."
        )
    return problem


def _own_traceback(error: Exception, path: Path) -> str:
    """From the user's file downwards."""
    stack = error.__traceback__
    while stack is not None and stack.tb_frame.f_code.co_filename != str(path):
        stack = stack.tb_next
    return "".join(traceback.format_exception(type(error), error, stack)).rstrip()
