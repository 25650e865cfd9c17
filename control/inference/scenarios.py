"""One model, many values of its data, and one control for them all."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..compiled.sensors import Sensors
from ..errors import ModelError
from ..solvers.space import Vector
from ..unknowns.values import describe, is_sequence
from .risk import CVaR


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Each scenario has its own data and state, and all share the control.

    All ranks pass the same arguments. Each solve reads the values and the weights anew.

    Args:
        data: Maps Constants, Functions and `Sensors` to a list with a value for each scenario.
        weights: The scenarios' probabilities, up to a common factor. By default they are equal.
        risk: None minimises the weighted mean of the scenarios' objectives; or a `CVaR`.
        comm: All ranks, if groups of them take different scenarios. Each group then builds the
            same problem, with the mesh on its own communicator.
    """

    data: Mapping[Any, Any]
    weights: ArrayLike | None = None
    risk: CVaR | None = None
    comm: MPI.Comm | None = None

    def __post_init__(self) -> None:
        if self.risk is not None and not isinstance(self.risk, CVaR):
            raise ModelError(f"risk must be None or a CVaR, not {self.risk!r:.80}.")
        probabilities(self)


def probabilities(scenarios: Scenarios) -> Vector:
    """The present weights, with the sum 1."""
    count = _count(scenarios.data)
    given = np.ones(count) if scenarios.weights is None else scenarios.weights
    weights = np.array(given, dtype=float)
    if weights.shape != (count,):
        raise ModelError(f"{count} scenarios need as many weights, not the shape {weights.shape}.")
    if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise ModelError("The scenarios' weights must be finite, not negative, and not all zero.")
    return weights / weights.sum()


def name_of(key: Any) -> str:
    return "the sensors" if isinstance(key, Sensors) else describe(key)


def _count(data: Any) -> int:
    if not isinstance(data, Mapping) or not data:
        raise ModelError("Scenarios need a dict such as {k: [0.1, 1.0]}, with at least one key.")
    for key, values in data.items():
        if not isinstance(key, fem.Function | fem.Constant | Sensors):
            hint = " Name its value instead." if isinstance(key, fem.DirichletBC) else ""
            raise ModelError(
                f"Scenarios vary Constants, Functions and Sensors, not {key!r:.80}.{hint}"
            )
        if not is_sequence(values) or not len(values):
            raise ModelError(f"Give {name_of(key)} a list, with a value for each scenario.")
    if len({len(values) for values in data.values()}) > 1:
        lengths = ", ".join(f"{len(values)} for {name_of(key)}" for key, values in data.items())
        raise ModelError(f"The scenarios' lists differ in length: {lengths}.")
    return len(next(iter(data.values())))
