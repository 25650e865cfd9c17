"""Path-following in the weight of a steep penalty, such as 1e8 * max_value(y - limit, 0) ** 2.

Where such a term is zero, so are its derivatives. No model foresees it, and each step ends at the
next few nodes that reach it. With a low weight all those nodes pass the limit together, and each
rise then takes a few steps (Hintermueller and Kunisch, "Path-following methods for a class of
constrained minimization problems in function space").
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

STEEP = 100.0  # a trial's penalty over all else that is at stake. Below it, plain steps do as well.
STILL_FELT = 3.0  # the same at the lowered weight: enough to keep the problem bounded that far out
RISE = 8.0  # of the weight, in one round. At 30, the first steps of a round fail again.
FIRST_TOLERANCE = 0.3  # of a round. As a rule, the next one finds the last nodes at the limit.
# So many overshoots after a rise show that it does not. Earlier rounds are then solved better.
JAM, TIGHTENING, MOST_JAMS = 4, 0.03, 3
LEAST_WEIGHT = 2.0**-40  # any less, and the penalty is lost in the objective's round-off


class Overshoot(NamedTuple):
    """A trial that the penalties alone have made go uphill."""

    gain: float
    """Of the other terms, from the iterate."""
    penalty: float
    added_penalty: float


@dataclass
class PenaltyPath:
    """The weight falls while trials overshoot, and then rises to 1."""

    weight: float = 1.0
    has_risen: bool = False
    jams: int = 0
    overshoots: int = 0
    """In this round."""

    def follow(self, error: float, overshoot: Overshoot | None, *, accepted: bool) -> None:
        """After an iteration."""
        self.overshoots += overshoot is not None
        if overshoot is None:
            if self.weight < 1 and accepted and error <= self.tolerance:
                self.advance()
        elif not self.has_risen:
            gain, penalty, added = overshoot
            if self.weight < 1 or (added > STEEP * max(gain, penalty) and error > self.tolerance):
                self._fall(min(STILL_FELT * gain / added, 1 / RISE))
        elif self.overshoots >= JAM and self.jams < MOST_JAMS:
            self.jams += 1
            self._fall(RISE**-self.jams)

    @property
    def tolerance(self) -> float:
        """The error at which a round ends."""
        return FIRST_TOLERANCE * TIGHTENING**self.jams

    def advance(self) -> None:
        self.weight, self.has_risen, self.overshoots = min(RISE * self.weight, 1.0), True, 0

    def _fall(self, factor: float) -> None:
        """To a power of two, which round-off on another number of ranks does not change."""
        self.weight = 2.0 ** round(math.log2(max(factor * self.weight, LEAST_WEIGHT)))
        self.overshoots = 0
