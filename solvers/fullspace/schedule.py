"""When the barrier's parameter changes, and by how much."""

from dataclasses import dataclass

from ..space import quotient
from . import barrier as rules
from .point import Point

FIRST_PARAMETER = 0.1  # as in Ipopt
STALE = 0.01  # the share of its unit below which the objective itself paces the barrier
CUT = 0.5  # a step counts as cut if less of it is taken


@dataclass(frozen=True)
class LastStep:
    share: float = 1.0
    """That the bounds allowed."""
    unfinished: float = 0.0
    """What it promised uncut, unless it was taken as a Newton step."""

    @classmethod
    def of(cls, share: float, gain: float, *, is_newton: bool) -> "LastStep":
        """`gain` is the promise of the share that was taken."""
        is_whole = is_newton and not is_cut(share)
        return cls(share, 0.0 if is_whole else quotient(abs(gain), share))


def is_cut(share: float) -> bool:
    return share < CUT


def lower_barrier(point: Point, last: LastStep, least_gap: float) -> bool:
    """Once a barrier problem is solved about as well as it stands for the real one.

    Returns whether it has fallen.
    """
    memory, weight, aim = point.barrier.memory, point.barrier.total_weight, point.barrier.aim
    if not (aim > 2 * least_gap and _is_centred(point, last, aim)):
        return False
    unit = min(point.objective_share / STALE, 1.0)
    lower = rules.next_parameter(memory.parameter, last.share, unit, is_newton=not last.unfinished)
    memory.parameter = max(least_gap / weight, lower)
    return True


def raise_barrier(point: Point) -> None:
    """To where the present error would have put it."""
    memory, weight = point.barrier.memory, point.barrier.total_weight
    if weight:
        wanted = min(rules.aim_for(point.dual_error) / weight, FIRST_PARAMETER)
        memory.parameter = max(memory.parameter, wanted)


def _is_centred(point: Point, last: LastStep, aim: float) -> bool:
    """Near the central path's point whose gap is `aim`."""
    return (
        rules.is_complementary(point.barrier.gap(point.x), aim)
        and rules.is_stationary(point.dual_error, point.space.norm(point.newton), aim)
        and rules.is_finished(last.unfinished, aim)
    )
