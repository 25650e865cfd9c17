"""Path-following in the weight of a user's own barrier, such as -1e-6 * ln(limit - y).

So weak a term is not felt until a step has passed it, and the steps that follow creep along the
edge of its domain. With a high weight the iterate stays clear of that, and can then follow the
central path (Fiacco and McCormick, "Nonlinear Programming: Sequential Unconstrained Minimization
Techniques").
"""

from collections.abc import Callable
from dataclasses import dataclass

FIRST_EXITS = 2  # iterations whose trials leave the domain. One may be a first step, far too long.
RISE = 64.0  # in each. The iterate nears the edge meanwhile.
FALL = 2.5  # in each iteration. At 4, steps towards a bound on the state overshoot it.
SLOWING = 0.3  # what each setback adds to the iterations that such a fall takes
MOST_SETBACKS = 9  # more show that the weight is not to blame


@dataclass
class BarrierPath:
    """The weight rises while trials leave the domain, and then falls to 1."""

    weight: float = 1.0
    has_fallen: bool = False
    setbacks: int = 0

    def follow(self, prevails: Callable[[], bool], *, has_left: bool, accepted: bool) -> None:
        """After an iteration. Once the barrier `prevails` in the objective, more changes little."""
        if not has_left:
            if accepted:
                self.advance()
        elif not self.has_fallen and not prevails():
            self.weight *= RISE
        elif self.has_fallen and self.setbacks < MOST_SETBACKS:
            self.weight, self.setbacks = FALL * self.weight, self.setbacks + 1
        else:
            self.advance()

    def advance(self) -> None:
        self.has_fallen |= self.weight > 1
        self.weight = max(self.weight / FALL ** (1 / (1 + SLOWING * self.setbacks)), 1.0)
