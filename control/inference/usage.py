"""The data that a problem reads."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl

from ..compiled.statement import Statement
from ..design.dirichlet import value_of
from ..unknowns.field import Source
from ..unknowns.roles import Role, Roles, sources_in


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
