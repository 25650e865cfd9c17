"""Which unknown or datum an object reads.

Functions are compared by the vector that holds their values. So `sub`, `split` and
`Function(V, x=...)` hide nothing.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..errors import ModelError
from .field import Source, value_indices


class Role(StrEnum):
    STATE = "the state"
    PREVIOUS = "the previous state"
    CONTROL = "the control"
    DATUM = "the datum"
    TIME = "the time"
    STEP_SIZE = "the step size"


UNKNOWN = Role.STATE, Role.PREVIOUS, Role.CONTROL
TIME_DEPENDENT = Role.DATUM, Role.TIME, Role.STEP_SIZE


@dataclass(frozen=True, eq=False)
class Owner:
    """An object whose values a solve sets."""

    source: Source
    role: Role

    def __str__(self) -> str:
        if isinstance(self.source, fem.Constant):
            return f"{self.role} (a Constant)"
        return f"{self.role} {self.source.name!r}"


class Roles:
    """The objects that a solve sets. No two of them share a value."""

    def __init__(self) -> None:
        self._owners: list[Owner] = []

    def add(self, role: Role, sources: Iterable[Source]) -> None:
        for source in sources:
            owner = Owner(source, role)
            for other in self.read_by(source):
                raise ModelError(
                    f"One object has two roles: {other} and {owner} share their values. "
                    "Give each its own, with fem.Function(V) or copy()."
                )
            self._owners.append(owner)

    def read_by(self, value: Any, among: Iterable[Role] = tuple(Role)) -> list[Owner]:
        """`value` is a form, an expression, a Dirichlet condition, or a list of such."""
        read = list(sources_in(value))
        return [
            owner
            for owner in self._owners
            if owner.role in among and any(_overlap(owner.source, each) for each in read)
        ]

    def refuse(self, value: Any, among: Iterable[Role], what: str, advice: str) -> None:
        for owner in self.read_by(value, among):
            raise ModelError(f"{what} reads {owner}, which a solve changes. {advice}")

    def whole(self, value: Any) -> Any:
        """The object with a role of which `value` is another name, or else `value`."""
        return next((each.source for each in self._owners if _is_whole_of(each, value)), value)

    def without_views(self, form: Any, what: str) -> Any:
        """A form or an expression, in the unknowns themselves.

        UFL takes a view for another function, and would miss its share of the derivatives.
        """
        parts = {
            view: as_part_of(owner, view, what)
            for view in sources_in(form)
            for owner in self.read_by(view, UNKNOWN)
            if view is not owner.source
        }
        return ufl.replace(form, parts) if parts else form

    def with_copies(self, value: Any, role: Role) -> Any:
        """`value` as it is now, whatever becomes of the Functions in that role."""
        if not self.read_by(value, [role]):
            return value
        if isinstance(value, list | tuple | np.ndarray):
            return [self.with_copies(entry, role) for entry in value]
        copies = {}
        for view in sources_in(value):
            for owner in self.read_by(view, [role]):
                copies[view] = fem.Function(view.function_space, owner.source.copy().x)
        return copies[value] if isinstance(value, fem.Function) else ufl.replace(value, copies)


def is_among(item: object, items: Iterable[object]) -> bool:
    """By identity, since == means something else for UFL's objects and for arrays."""
    return any(item is each for each in items)


def index_of(item: object, items: Iterable[object]) -> int:
    return [item is each for each in items].index(True)


def _is_whole_of(owner: Owner, value: Any) -> bool:
    """Whether `value` is the owner's object, perhaps under another name."""
    source = owner.source
    if not isinstance(value, fem.Function | fem.Constant) or not _overlap(source, value):
        return False
    return isinstance(value, fem.Constant) or _is_same_space(
        source.function_space, value.function_space
    )


def as_part_of(owner: Owner, view: Source, what: str) -> ufl.core.expr.Expr:
    """A view of the owner's values, as an expression in the owner itself."""
    whole = owner.source
    if _is_whole_of(owner, view):
        return whole
    space, path = whole.function_space, view.function_space.component()
    part = space
    for index in path:
        part = part.sub(index) if index < part.num_sub_spaces else part
    if not _is_same_space(part, view.function_space):
        raise ModelError(
            f"{what} holds the Function {view.name!r}, which reads the values of {owner} in "
            "another space. Write it in terms of that function, with ufl.split for its parts."
        )
    entries = np.empty(view.ufl_shape, dtype=object)
    for place, flat in zip(np.ndindex(view.ufl_shape), value_indices(space, path), strict=True):
        entries[place] = whole[tuple(map(int, np.unravel_index(flat, whole.ufl_shape)))]
    return ufl.as_tensor(entries.tolist())


def _is_same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether equal vectors are equal functions in both. Collective."""
    if first.mesh is not second.mesh or first.ufl_element() != second.ufl_element():
        return False
    differ = not np.array_equal(first.dofmap.list, second.dofmap.list)
    return not first.mesh.comm.allreduce(int(differ))


def sources_in(value: Any) -> Iterator[Any]:
    """Functions and Constants. That of a Dirichlet condition comes as DOLFINx's C++ object."""
    if isinstance(value, ufl.Form):
        value = [*value.coefficients(), *value.constants()]
    if isinstance(value, fem.DirichletBC):
        yield value.g
    elif isinstance(value, ufl.core.expr.Expr):
        terminals = traverse_unique_terminals(value)
        yield from (each for each in terminals if isinstance(each, fem.Function | fem.Constant))
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from sources_in(entry)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        yield from sources_in(list(value.flat))


def _overlap(first: Any, second: Any) -> bool:
    first, second = (getattr(each, "_cpp_object", each) for each in (first, second))
    if not (hasattr(first, "x") and hasattr(second, "x")):
        return first is second
    paths = first.function_space.component(), second.function_space.component()
    return first.x is second.x and all(i == j for i, j in zip(*paths, strict=False))
