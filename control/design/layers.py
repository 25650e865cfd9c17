"""The layers that a statement needs, in their order."""

from functools import partial

from ..compiled.layer import Layer
from ..compiled.statement import Statement
from .deformation import ShapeLayer
from .integrals import IntegralLayer
from .sparsity import SparsityLayer


def layers_for(statement: Statement) -> list[Layer]:
    """Integrals come first, since they hide forms, and a shape last, since it moves all forms."""
    layers: list[Layer] = []
    for kind in (IntegralLayer, SparsityLayer, ShapeLayer):
        plain = statement.with_forms(partial(statement.roles().without_views, what="A form"))
        if kind.applies_to(plain):
            layers.append(kind(plain))
            statement = layers[-1].statement
    return layers
