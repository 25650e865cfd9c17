"""The iteration table."""

from collections.abc import Sequence

from ..solvers.driver import Iteration
from .outcome import Outcome


def print_row(history: Sequence[Iteration]) -> None:
    row = history[-1]
    if row.iteration and row.method != history[-2].method:
        print(
            f"{history[-2].method} met a nearly singular state Jacobian; {row.method} takes over."
        )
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
