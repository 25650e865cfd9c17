"""Path-following in the weight of a user's own barrier, such as -1e-6 * ln(limit - y).

So weak a term is not felt until a step has passed it, and the steps that follow creep along the
edge of its domain. With a high weight the iterate stays clear of that, and can then follow the
central path (Fiacco and McCormick, "Nonlinear Programming: Sequential Unconstrained Minimization
Techniques").
"""

from dataclasses import dataclass

FIRST_EXITS = 2  # iterations whose trials leave the domain. One may be a first step, far too long.
RISE, MOST_WEIGHT = 64.0, 2.0**36  # any more, and the other terms are lost in round-off
FALL = 2.5  # in each iteration. At 4, steps towards a bound on the state overshoot it.
SLOWING = 0.3  # what each setback adds to the iterations that such a fall takes
MOST_SETBACKS = 9  # more show that the weight is not to blame


@dataclass
class BarrierPath:
    """The weight rises while trials leave the domain, and then falls to 1."""

    weight: float = 1.0
    has_fallen: bool = False
    setbacks: int = 0

    def follow(self, *, has_left: bool, accepted: bool) -> None:
        """After an iteration."""
        if not has_left:
            if accepted:
                self.advance()
        elif not self.has_fallen and self.weight < MOST_WEIGHT:
            self.weight *= RISE
        elif self.has_fallen and self.setbacks < MOST_SETBACKS:
            self.weight, self.setbacks = FALL * self.weight, self.setbacks + 1
        else:
            self.advance()

    def advance(self) -> None:
        fall = FALL ** (1 / (1 + SLOWING * self.setbacks))
        self.weight, self.has_fallen = max(self.weight / fall, 1.0), True
