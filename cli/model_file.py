"""A user's model, from the Python file that defines it."""

import runpy
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..interface.problem import BaseProblem


@dataclass(frozen=True)
class Model:
    problem: "BaseProblem"
    panels: Callable[[Any], Sequence[Any]]
    """From a result, what its picture shows beyond the fields."""


def load_model(path: Path, arguments: Sequence[str]) -> Model:
    """Runs the file as a module, so what stands under `if __name__ == "__main__"` is left out."""
    from ..interface.problem import BaseProblem

    sys.path.insert(0, str(path.resolve().parent))
    words, sys.argv = sys.argv, [str(path), *arguments]
    try:
        names = runpy.run_path(str(path), run_name="pdecontrol_model")
    except SystemExit as exit:
        raise ValueError(
            f"{path} called sys.exit({exit.code!r}), so nothing was done. Code that is only for "
            '`python` to run belongs under `if __name__ == "__main__"`.'
        ) from None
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
    panels = names.get("result_panels")
    return Model(problem, panels if callable(panels) else lambda _: [])


def _own_traceback(error: Exception, path: Path) -> str:
    """From the user's file downwards."""
    stack = error.__traceback__
    while stack is not None and stack.tb_frame.f_code.co_filename != str(path):
        stack = stack.tb_next
    return "".join(traceback.format_exception(type(error), error, stack)).rstrip()
