"""Which entries of x share a unit."""

import numpy as np

from ..solvers.space import Labels, narrowed
from ..unknowns.field import Field
from ..unknowns.layout import Layout


def component_labels(layout: Layout) -> tuple[Labels, Labels]:
    """For all entries of x, and for the controls' alone, each numbered from 0."""
    labels, firsts = np.empty(layout.size, dtype=np.int32), [0]
    for variable in layout.states + layout.controls:
        own, count = _labels(variable.field)
        for slot in variable.slots.values():
            labels[slot] = firsts[-1] + own
        firsts.append(firsts[-1] + count)
    return narrowed(labels), narrowed(labels[layout.state_size :] - firsts[len(layout.states)])


def _labels(field: Field) -> tuple[Labels, int]:
    if not field.space.ufl_element().is_mixed:
        count = field.space.dofmap.index_map_bs
        return np.tile(np.arange(count, dtype=np.int32), field.size // count), count
    labels = np.empty(field.size, dtype=np.intp)
    for index, (_, entries) in enumerate(field.components):
        labels[entries[entries < field.size]] = index
    return labels, len(field.components)
