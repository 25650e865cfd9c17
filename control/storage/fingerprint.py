"""Sums that tell one problem from another, for they change with its forms, data and bounds."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..solvers.protocol import Breakdown, ConstrainedModel
from ..solvers.space import Vector
from .pieces import Indices
from .vector import VectorLayout

type Fingerprint = dict[str, Any]
"""For each name: None, a sum, or a sum together with that of its terms' absolute values."""

AGREEMENT = 1e-9  # relative: well above the round-off of sums in another order


def probe_at(positions: Indices) -> Vector:
    return 0.5 + 0.1 * np.cos(positions)


def weights_at(ranks: Indices | int, positions: Indices) -> Vector:
    return 2 + np.sin(positions + ranks)


def of_numbered_problem(model: ConstrainedModel, size: int | None = None) -> Fingerprint:
    """Sums that also depend on the unknowns' order. Bounds count for the first `size` only."""

    def total(values: Vector) -> float:
        weights = weights_at(model.variables.comm.rank, np.arange(len(values)))
        return model.variables.dot(weights, np.where(np.isfinite(values), np.abs(values), 0.0))

    box = model.box[:size]
    boxes = box.lower, box.upper, model.side_box.lower, model.side_box.upper
    sums: Fingerprint = dict.fromkeys(("bounds", "objectives", "equations"))
    sums["bounds"] = total(np.concatenate(boxes))
    sums["places of the bounds"] = total(np.isfinite(np.concatenate(boxes)).astype(float))
    with suppress(Breakdown):
        values = model.evaluate(model.box.project(probe_at(np.arange(len(model.start)))))
        sums |= {"objectives": values.objective, "equations": total(values.residual)}
    return sums


def of_problem(vector: VectorLayout, probe: Vector, weights: Vector) -> Fingerprint:
    """Sums that agree on all partitions, if `probe` and `weights` are the same functions.

    The equations' sum is the residual form at `probe`, with `weights` as the test function.
    """
    model, states = vector.model, vector.model.states.local_size
    space, box, sides = model.variables, model.box, model.side_box
    side_weights = weights_at(0, np.arange(model.sides.local_size))

    def total(*terms: Vector) -> list[float]:
        joined = np.concatenate(terms)
        return [space.sum(joined), space.sum(np.abs(joined))]

    # Fixed entries need not be values at points. The probe carries them into the other sums.
    limits = np.concatenate([box.lower, box.upper, sides.lower, sides.upper])
    free = weights * ~box.fixed
    shares = np.concatenate([free, 2 * free, side_weights, 2 * side_weights]) * np.isfinite(limits)
    sums: Fingerprint = dict.fromkeys(("objectives", "equations"))
    sums["bounds"] = total(shares * np.where(np.isfinite(limits), limits, 0.0))
    sums["places of the bounds"] = total(shares, box.fixed.astype(float))
    # Which entry of a free level is pinned depends on the partition, so all are left out.
    is_tested = ~vector.in_free_levels()
    rows = vector.dirichlet_rows[is_tested[vector.dirichlet_rows]]
    is_tested[rows] = False
    with suppress(Breakdown):
        x = box.project(probe)
        x[rows] -= model.evaluate(x).residual[rows]
        values = model.evaluate(x)
        test_function = np.concatenate([weights[:states] * is_tested, side_weights])
        sums |= {
            "objectives": values.objective,
            "equations": total(test_function * values.residual),
        }
    return sums


def differences(saved: Mapping[str, Any], present: Fingerprint) -> list[str]:
    """Earlier releases stored fewer sums."""
    return [name for name, value in saved.items() if not _agree(value, present[name])]


def _agree(saved: Any, present: Any) -> bool:
    if saved is None or present is None:
        return saved is present
    saved, present = np.atleast_1d(saved, present)
    return bool(abs(saved[0] - present[0]) <= AGREEMENT * abs(saved[-1]))
