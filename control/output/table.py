"""The iteration table, and the summary of a result."""

import html
from collections.abc import Sequence

from ..solvers.driver import Iteration
from . import progress
from .outcome import Outcome


def print_row(history: Sequence[Iteration]) -> None:
    progress.erase()
    row = history[-1]
    if row.iteration and row.method != history[-2].method:
        print(f"{row.method} takes over from {history[-2].method}.")
    if row.iteration == 0:
        print("iter            objective  optimality  infeasibility      step  inner  seconds")
    step = f"{row.step:8.1e}  {row.inner_iterations:5d}" if row.iteration else " " * 15
    print(
        f"{row.iteration:4d}  {row.objective:19.12e}  {row.optimality:10.1e}  "
        f"{row.infeasibility:13.1e}  {step}  {row.seconds:7.2f}"
        + ("" if row.accepted else "  rejected"),
        flush=True,
    )


def print_ending(result: Outcome) -> None:
    print(
        f"{result.method}: {result.status} after {result.iterations} iterations, "
        f"{result.seconds:.2f} s. {result.message}",
        flush=True,
    )


def as_html(result: Outcome) -> str:
    """A short summary for notebooks."""
    rows = {
        "status": f"{result.status}. {result.message}",
        "method": result.method,
        "objective": f"{result.objective:.10g}",
        "optimality": f"{result.optimality:.1e}",
        "infeasibility": f"{result.infeasibility:.1e}",
        "iterations": f"{result.iterations}, in {result.seconds:.2f} s",
    }
    cells = (
        f'<tr><th>{name}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
        for name, text in rows.items()
    )
    return f"<table>{''.join(cells)}</table>"
