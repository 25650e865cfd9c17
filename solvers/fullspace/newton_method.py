"""What the two line-search methods share, beyond their papers."""

from dataclasses import dataclass
from typing import Protocol

from ..driver import StepReport
from ..space import Vector
from .interior import InteriorMethod, InteriorOptions
from .newton_system import NewtonSystem


@dataclass(frozen=True)
class Constants:
    hard_cut: float = 0.1
    """A search that keeps less of a step shows that its model was far off."""
    excess: float = 10.0
    """A penalty further above the exact one only weighs round-off and the solves' errors."""


CONSTANTS = Constants()


class NewtonMemory(Protocol):
    multiplier: Vector
    penalty: float
    shift: float


class NewtonMethod[Options: InteriorOptions, Own: NewtonMemory](InteriorMethod[Options, Own]):
    def _line_search(
        self, step: Vector, reduction: float, system: NewtonSystem
    ) -> tuple[float, float, StepReport]:
        """Move. Returns the step length, and its share of what the bounds allowed."""
        old, own = self.point, self.memory.own
        slope = own.penalty * reduction - old.space.dot(old.gradient, step)
        longest = old.barrier.longest_step(old.x, step)
        length = self._search(step, slope, own.penalty, system.hessian)
        share = length / longest
        own.penalty = min(own.penalty, CONSTANTS.excess * self._exact_penalty())
        own.shift = system.next_shift(was_too_flat=share < CONSTANTS.hard_cut)
        report = self._report(
            old, length * step, length * reduction, length * slope, system.iterations
        )
        return length, share, report

    def _exact_penalty(self) -> float:
        """The multiplier's norm, or a penalty in the objective's scale where that vanishes."""
        point = self.point
        return max(point.program.equations.dual_norm(point.multiplier), point.objective_share)

    def _next_multiplier(self, change: Vector, length: float) -> Vector:
        """After a very short step, Newton's multiplier is worth less than the least-squares one."""
        if length < CONSTANTS.hard_cut:
            return self._trusted_multiplier()
        return self.memory.own.multiplier + change
