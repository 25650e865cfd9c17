"""A method's memory as named arrays, for checkpoints.

The names of these classes and of their fields are part of the checkpoint format.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .fullspace.barrier import BarrierMemory
from .fullspace.dci import DciMemory
from .fullspace.inexact_sqp import InexactSqpMemory
from .fullspace.interior import InteriorMemory
from .fullspace.primal_dual import PrimalDualMemory
from .fullspace.trins import TrinsMemory
from .fullspace.units import Units
from .reduced import Scales
from .trip.method import TripMemory

RECORDS = {
    record.__name__: record
    for record in (
        *(TripMemory, Scales, InteriorMemory, BarrierMemory, Units),
        *(DciMemory, InexactSqpMemory, PrimalDualMemory, TrinsMemory),
    )
}


def to_arrays(value: Any, name: str = "memory") -> Iterator[tuple[str, np.ndarray]]:
    """A record is its class's name and a list is "list". Their entries follow under name/key."""
    if dataclasses.is_dataclass(value):
        yield name, np.array(type(value).__name__)
        for field in dataclasses.fields(value):
            yield from to_arrays(getattr(value, field.name), f"{name}/{field.name}")
    elif isinstance(value, list | tuple):
        yield name, np.array("list")
        for index, entry in enumerate(value):
            yield from to_arrays(entry, f"{name}/{index}")
    else:
        yield name, np.asarray(value)


def from_arrays(arrays: Mapping[str, np.ndarray], name: str = "memory") -> Any:
    """A field that is not stored gets its default, so old checkpoints outlive new fields."""
    array = arrays[name]
    if array.dtype.kind != "U":
        return array if array.ndim else array.item()
    keys = [key.rpartition("/")[2] for key in arrays if key.rpartition("/")[0] == name]
    entries = {key: from_arrays(arrays, f"{name}/{key}") for key in keys}
    return list(entries.values()) if array == "list" else RECORDS[array.item()](**entries)
