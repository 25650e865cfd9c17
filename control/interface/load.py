"""`load`: reads a saved result back."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from ..compiled.checks import listed
from ..design.moved import MovedMesh
from ..design.shape import Shape
from ..errors import ModelError
from ..output.annotations import annotations_of
from ..output.loading import read_folder
from ..storage.fields import Target, Targets
from .problem import BaseProblem
from .result import Result

ON_THE_MESH = "state", "control", "adjoint", "state_multiplier"


def load(directory: str | os.PathLike[str], problem: BaseProblem) -> Result:
    """The `Result` that `save` wrote, with its fields in the problem's spaces. Collective.

    The number of ranks may differ from the one that saved it. The problem's state and control
    stay as they are: `start_from` sets them.

    Raises `ModelError` if the result is damaged, or is for another mesh, other spaces or other
    time steps.
    """
    if not isinstance(problem, BaseProblem):
        raise TypeError(f"load takes a folder and then a problem, not {problem!r:.80}.")
    result = _read(directory, problem, on_stored_mesh=False)
    for control, value in zip(listed(problem.control), listed(result.control), strict=False):
        if isinstance(control, Shape) and result._has_fields:
            carry = MovedMesh(value).carry
            result = replace(result, **{name: carry(getattr(result, name)) for name in ON_THE_MESH})
    annotations = annotations_of(problem.state, problem.control, problem._compiled)
    return replace(result, _annotations=annotations)


def start_from_folder(problem: BaseProblem, directory: str | os.PathLike[str]) -> None:
    """Start from a saved result on any mesh and any time steps. Collective."""
    try:
        result = _read(directory, problem, on_stored_mesh=False)
    except ModelError:
        result = _read(directory, problem, on_stored_mesh=True)
    problem.start_from(result)


def _read(directory: str | os.PathLike[str], problem: BaseProblem, on_stored_mesh: bool) -> Result:
    unknowns, comm = problem._unknowns, problem._compiled.layout.comm

    def target(unknown: Any) -> Target:
        source = unknown.displacement if isinstance(unknown, Shape) else unknown
        trajectory = unknowns.trajectories.get(unknown)
        return unknowns.field(source), np.empty(0) if trajectory is None else trajectory.times

    targets = Targets(
        *(list(map(target, listed(each))) for each in (problem.state, problem.control))
    )
    writers = problem._comm if problem._comm.size > comm.size else None
    return Result(**read_folder(directory, targets, comm, on_stored_mesh), _writers=writers)
