"""What the command knows about each ready-made problem."""

import os
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from .model_file import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..interface.result import Result

LARGEST_INDEX = 2**31 - 1
# Below what solves were seen to need, so that nothing is refused that would have fitted.
BYTES_PER_NODE = {"semilinear": 1500, "bratu": 1500, "heat-probe": 400}
BYTES_PER_STEP = 20_000


def build(name: str, parameters: dict[str, Any]) -> Model:
    problems = import_module("pdecontrol.problems")
    problem = getattr(problems, name.replace("-", "_"))(**parameters)
    return Model(problem, _probe_panels if name == "heat-probe" else lambda _: [])


def check_size(name: str, parameters: dict[str, Any], comm: MPI.Comm) -> None:
    """Refuse sizes that cannot work, before the mesh is made."""
    n, steps = parameters.get("n", 1), parameters.get("steps", 100 if name == "heat-probe" else 1)
    nodes, row_length = (n + 1, 3) if name == "heat-probe" else ((n + 1) ** 2, 7)
    if nodes > LARGEST_INDEX or nodes * row_length > LARGEST_INDEX * comm.size:
        raise ValueError(f"--n {n} makes matrices too large for PETSc's 32-bit indices.")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    available = sum(dict(comm.allgather((MPI.Get_processor_name(), memory))).values())
    needed = steps * (nodes * BYTES_PER_NODE[name] + BYTES_PER_STEP)
    if needed > available:
        raise ValueError(
            f"This size needs at least {needed / 1e9:,.0f} GB of memory, and there are "
            f"{available / 1e9:,.0f} GB. Choose a smaller one, or more machines."
        )


def _probe_panels(result: "Result") -> list[Callable[["Axes"], None]]:
    times, space = result.state.times, result.state[0].function_space
    is_inside = np.isclose(space.tabulate_dof_coordinates()[: result.state.array.shape[1], 0], 1)
    temperature = space.mesh.comm.allreduce(result.state.array @ is_inside)

    def panel(axes: "Axes") -> None:
        axes.plot(times, temperature, label="y(1, t)")
        axes.plot(times, 2 - np.exp(-times), "--", label="target")
        axes.set(title="temperature inside the probe", xlabel="t")
        axes.legend()

    return [panel]
