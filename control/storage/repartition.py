"""Carries a method's memory over to another partition, where that only permutes its entries."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..solvers.protocol import ConstrainedModel
from ..solvers.space import Mask
from .pieces import Indices, Pieces, Places
from .spaces import Lookup

BOUND_NUMBERS = "bound numbers"
BY_BOUND = "/duals"  # how the name of a vector ends that has an entry for each finite bound


def bound_numbers(model: ConstrainedModel) -> Indices:
    """For the lower and the upper bound of each variable and slack, its position among all."""
    is_finite = _finite_bounds(model)
    return (np.cumsum(is_finite, dtype=np.int32) - 1).reshape(is_finite.shape)


def carried_memory(
    model: ConstrainedModel, pieces: Pieces, sizes: Sequence[Sequence[int]], lookup: Lookup
) -> dict[str, NDArray[Any]] | None:
    """This rank's arrays, or None unless the kind of each is certain. Collective.

    A vector's kind shows in its length on the writing ranks, whose `sizes` are given.
    """
    comm, matrix = model.variables.comm, lookup.matrix
    is_permutation = matrix.nnz == matrix.shape[0] and (matrix.data == 1).all()
    if not comm.allreduce(bool(is_permutation), MPI.LAND):
        return None
    variables = np.array(lookup.places)[:, matrix.indices]
    states, controls = np.split(variables, [model.states.local_size], axis=1)
    state_sizes, all_sizes = np.transpose(sizes)
    side_sizes = model.sides.size * (np.arange(len(sizes)) == 0)

    def with_sides(places: Indices, first: int) -> Indices:
        positions = first + np.arange(model.sides.local_size)
        return np.hstack([places, [0 * positions, positions]])

    with_slacks = with_sides(variables, all_sizes[0])
    kinds = [
        (all_sizes, variables),
        (all_sizes + side_sizes, with_slacks),
        (state_sizes, states),
        (state_sizes + side_sizes, with_sides(states, state_sizes[0])),
        (all_sizes - state_sizes, np.array([controls[0], controls[1] - state_sizes[controls[0]]])),
        (0 * all_sizes, variables[:, :0]),
    ]
    # Every rank holds the whole of a vector that has an entry for each component or part.
    for space in (model.variables, model.states, model.controls):
        for count in (space.components.count, len(space.parts)):
            kinds.append((np.full(len(sizes), count), np.array([[0] * count, range(count)], int)))
    carried = {}
    for name, array in pieces.arrays(0):
        if not array.ndim:
            carried[name] = np.array(array)
        elif name.endswith(BY_BOUND):
            carried[name] = pieces.take(name, _places_of_bounds(model, pieces, with_slacks))
        elif name != BOUND_NUMBERS:
            fitting = [
                places for lengths, places in kinds if (lengths == pieces.lengths(name)).all()
            ]
            is_certain = fitting and all(np.array_equal(each, fitting[0]) for each in fitting)
            if not comm.allreduce(bool(is_certain), MPI.LAND):
                return None
            carried[name] = pieces.take(name, tuple(fitting[0]))
    return carried


def _places_of_bounds(model: ConstrainedModel, pieces: Pieces, with_slacks: Indices) -> Places:
    is_finite, numbers = _finite_bounds(model), pieces.take(BOUND_NUMBERS, tuple(with_slacks))
    return np.tile(with_slacks[0], (2, 1))[is_finite], numbers[is_finite]


def _finite_bounds(model: ConstrainedModel) -> Mask:
    lower = np.concatenate([model.box.lower, model.side_box.lower])
    upper = np.concatenate([model.box.upper, model.side_box.upper])
    return np.isfinite(np.stack([lower, upper])) & (lower != upper)
