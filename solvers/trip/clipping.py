"""The active set that the learnt Hessian foresees, which takes no state or adjoint solve.

Clipping a step at its bounds excites the stiff modes, and each round of conjugate gradients that
makes up for it clips other entries. Here those rounds are taken on the estimate.
"""

from typing import NamedTuple

import numpy as np

from ..box import Box
from ..recycling import LowRankCurvature, inverse_root
from ..space import Space, Vector
from ..trust_region import shortened

GAP = 0.01  # of the change's energy. The estimate itself is only right within a factor of two.
ASCENTS = 30  # Five are usual. An unregularised control may take them all.
BACKTRACKS = 16  # Where the free entries change, each shortens tenfold: they span the precision.


class _Dual(NamedTuple):
    multipliers: Vector
    pull: Vector
    """The slope, plus U^T times them."""
    step: Vector
    value: float
    energy: float


def clipped(
    space: Space, learnt: LowRankCurvature, diagonal: Vector, box: Box, aim: Vector, slope: Vector
) -> Vector:
    """The step aim + d in the box that minimises slope . d + d . (diagonal + U^T U) d / 2.

    The dual problem has an unknown for each row of U, and Newton's method solves it.
    """

    def dual_at(multipliers: Vector, pull: Vector) -> _Dual:
        step = box.project(aim - pull / diagonal)
        change, square = step - aim, multipliers @ multipliers
        linear, quadratic = space.dots((change, pull), (change, diagonal * change))
        return _Dual(multipliers, pull, step, linear + (quadratic - square) / 2, quadratic + square)

    dual = dual_at(np.zeros(learnt.rank), slope)
    best, least = dual.step, np.inf
    gram, was_free = np.zeros((learnt.rank,) * 2), space.zeros()
    for _ in range(ASCENTS if dual.energy else 0):
        ascent = learnt.coordinates(dual.step - aim) - dual.multipliers
        if (value := dual.value + ascent @ ascent / 2) < least:
            best, least = dual.step, value
        if not ascent @ ascent > GAP * dual.energy:
            break
        is_free = 1.0 - (box.fixed | box.touched_by(dual.step))
        gram += learnt.gram((is_free - was_free) / diagonal)
        root, was_free = inverse_root(gram), is_free
        newton = root @ (ascent @ root)
        push, share = learnt.combined(newton), 1.0
        for _ in range(BACKTRACKS):
            trial = dual_at(dual.multipliers + share * newton, dual.pull + share * push)
            if trial.value > dual.value:
                dual = trial
                break
            share = shortened(share, -ascent @ newton, trial.value - dual.value)
        else:
            break
    return best
