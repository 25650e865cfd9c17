"""A method's memory as named arrays, for checkpoints.

A memory is a tree of this package's dataclasses, lists, tuples and dictionaries, with arrays,
numbers, strings and None as leaves. Its field `x` starts with the iterate.
"""

import dataclasses
import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple, "dict": dict}


@cache
def source_digest() -> str:
    """Identifies the solvers' code. A memory's fields have a meaning for that code only."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def to_arrays(value: Any, name: str = "memory") -> Iterator[tuple[str, np.ndarray]]:
    """A branch is stored as the name of its type. Its entries follow under name/key."""
    entries: Mapping[Any, Any]
    if dataclasses.is_dataclass(value):
        kind = f"{type(value).__module__}:{type(value).__name__}"
        entries = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, list | tuple):
        kind, entries = "list" if isinstance(value, list) else "tuple", dict(enumerate(value))
    elif isinstance(value, dict):
        kind, entries = "dict", dict(enumerate(value.items()))
    elif isinstance(value, str):
        kind, entries = f"str:{value}", {}
    elif value is None:
        kind, entries = "none", {}
    else:
        yield name, np.asarray(value)
        return
    yield name, np.array(kind)
    for key, entry in entries.items():
        yield from to_arrays(entry, f"{name}/{key}")


def from_arrays(arrays: Mapping[str, np.ndarray], name: str = "memory") -> Any:
    array = arrays[name]
    if array.dtype.kind != "U":
        return array if array.ndim else array.item()
    kind, _, detail = array.item().partition(":")
    keys = [key.rpartition("/")[2] for key in arrays if key.rpartition("/")[0] == name]
    entries = {key: from_arrays(arrays, f"{name}/{key}") for key in keys}
    if kind in CONTAINERS:
        return CONTAINERS[kind](entries.values())
    if kind in ("none", "str"):
        return detail if kind == "str" else None
    return _record(kind, detail, entries)


def _record(module: str, name: str, entries: dict[str, Any]) -> Any:
    """A file can name nothing but the solvers' own dataclasses."""
    kind: Any = getattr(sys.modules.get(module), name, None)
    if not (module.startswith(f"{__package__}.") and dataclasses.is_dataclass(kind)):
        raise ValueError(f"{module}.{name} is no part of a method's memory.")
    record = object.__new__(kind)  # type: ignore[arg-type]
    for field, value in entries.items():
        object.__setattr__(record, field, value)
    return record
