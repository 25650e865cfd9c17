"""The data that a problem reads."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl

from ..compiled.statement import Statement, is_source
from ..design.dirichlet import holds_for, value_of
from ..solvers.space import Mask
from ..unknowns.field import Source
from ..unknowns.roles import Role, Roles, is_among, sources_in


def may_read(statement: Statement, source: Source, others: Sequence[Any] = ()) -> bool:
    """Whether the problem or the expressions `others` may read it. A callable always may."""
    values = [
        *(each.pair for each in statement.bounds + statement.state_bounds if each),
        *((each.lower, each.upper) for each in statement.constraints),
        *statement.data.values(),
        *statement.initial_state,
        *others,
    ]
    if any(_callables(values)):
        return True
    roles = Roles()
    roles.add(Role.DATUM, [source])
    return bool(roles.read_by([*statement.forms, *map(value_of, statement.bcs), *values]))


def common_constraints(statement: Statement, keys: Iterable[Any], own: Sequence[Source]) -> Mask:
    """Which are the same in all scenarios. Copies of those would be linearly dependent.

    A state is the same too, if its equation and its conditions read nothing that varies, and it
    is not among `own`. So it is with a filtered density, or a shape's displacement.
    """
    varying = Roles()
    data = dict.fromkeys([*keys, *statement.data, *statement.previous])
    varying.add(Role.DATUM, [each for each in data if is_source(each)])
    readers = {
        state: [equation, *(value_of(bc) for bc in statement.bcs if holds_for(bc, state))]
        for state, equation in zip(statement.states, statement.equations, strict=True)
    }
    found = list(dict.fromkeys(own))
    while True:
        varying.add(Role.STATE, found)
        readers = {state: read for state, read in readers.items() if not is_among(state, found)}
        if not (found := [state for state, read in readers.items() if varying.read_by(read)]):
            break
    constraints = statement.constraints
    return np.array([not varying.read_by([c.form, c.lower, c.upper]) for c in constraints], bool)


def data_checksum(statement: Statement) -> int:
    """A checksum of this rank's data in the forms, the Dirichlet conditions and the sensors."""
    roles, read = statement.roles(), sources_in([*statement.forms, *map(value_of, statement.bcs)])
    data = [each for each in read if not roles.read_by(each)]
    arrays = [each.x.array if hasattr(each, "x") else each.value for each in data]
    arrays += [
        np.asarray(a, float) for each in statement.sensors for a in (each.values, each.weights)
    ]
    return hash(tuple(zlib.crc32(np.ascontiguousarray(each)) for each in arrays))


def _callables(value: Any) -> Iterator[bool]:
    if isinstance(value, list | tuple):
        for entry in value:
            yield from _callables(entry)
    else:
        yield callable(value) and not isinstance(value, ufl.core.expr.Expr)
