"""The data that a problem reads."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..compiled.statement import Statement
from ..forms.calculus import inputs
from ..unknowns.field import Source
from ..unknowns.roles import Role, Roles


def may_read(statement: Statement, source: Source, others: Sequence[Any] = ()) -> bool:
    """`others` are further expressions. A callable may read anything."""
    values = [
        *(each.pair for each in statement.bounds + statement.state_bounds if each),
        *((each.lower, each.upper) for each in statement.constraints),
        *statement.data.values(),
        *statement.initial_state,
        *others,
    ]
    if any(not isinstance(bc, fem.DirichletBC) for bc in statement.bcs) or any(_callables(values)):
        return True
    roles = Roles()
    roles.add(Role.DATUM, [source])
    return bool(roles.read_by([*statement.forms, *statement.bcs, *values]))


def data_checksum(statement: Statement) -> int:
    """Of this rank's data in the forms, the Dirichlet conditions and the sensors."""
    roles = statement.roles()
    sources = [source for form in statement.forms for source in inputs(form)]
    data = [each for each in sources if not roles.read_by(each)]
    data += [
        bc.g for bc in statement.bcs if isinstance(bc, fem.DirichletBC) and not roles.read_by(bc)
    ]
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
