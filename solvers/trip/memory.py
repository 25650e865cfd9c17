"""What one iteration hands to the next, and how a step's outcome changes it."""

import math
from dataclasses import dataclass, field

from ..protocol import split
from ..secant import Pair
from ..space import Vector
from ..trust_region import GOOD_RATIO, LEAST_GROWTH, next_radius
from .constants import TRIP
from .merit import CompositeStep
from .point import ReducedPoint, Scales
from .search import Attempt


@dataclass
class TripMemory:
    """All that one iteration hands to the next.

    State and control have different units, so each has its own radius. Both start infinite
    and the penalty at zero: the first steps give them their scales.
    """

    x: Vector
    scales: Scales
    state_radius: float = math.inf
    control_radius: float = math.inf
    penalty: float = 0.0
    forcing: float = TRIP.first_forcing
    convexity: float = 0.0
    first_convexity: float = TRIP.first_convexity
    """The least that negative curvature calls for. It falls each time that convexity runs out."""
    gauss_newton: bool = False
    """Whether the model leaves out the equation's curvature."""
    most_contraction: float = TRIP.contraction
    """The contraction up to which a trial needs no forward solve."""
    restores: bool = False
    """Whether the next iteration begins with one."""
    has_state: bool = True
    """False from a failed one until the iterate is nearly feasible."""
    factorizes: bool = False
    curved_steps: int = 0
    """How many the side constraints' curvature has spoilt."""
    solved_steps: int = 0
    """How many have needed a forward solve."""
    pairs: list[Pair] = field(default_factory=list)

    def choose_model(self, old: ReducedPoint, step: CompositeStep, attempt: Attempt) -> bool:
        """Dennis, Gay and Welsch's rule: change to the model that predicted this step better.

        Returns whether it has changed.
        """
        error = abs(attempt.gain - step.decrease(attempt.share))
        if error <= old.noise:
            changes = self.gauss_newton
        else:
            is_in_doubt = self.gauss_newton or self.convexity > 0 or attempt.ratio < GOOD_RATIO
            changes = is_in_doubt and self._other_model_is_better(old, step, attempt)
        if changes:
            self.gauss_newton, self.convexity = not self.gauss_newton, 0.0
        return changes

    def relax_convexity(self) -> None:
        if 0 < self.convexity <= TRIP.last_convexity:
            self.first_convexity, self.convexity = self.convexity / TRIP.convexity_growth, 0.0
        self.convexity /= TRIP.convexity_growth

    def update_control_radius(
        self, old: ReducedPoint, step: CompositeStep, attempt: Attempt
    ) -> None:
        length, is_good = attempt.share * step.tangential.length, attempt.ratio >= GOOD_RATIO
        if attempt.share < 1 and attempt.is_accepted:
            radius = length * (LEAST_GROWTH if is_good else 1)
        else:
            if step.tangential.truncated and is_good:
                length = self.control_radius  # in the scaled norm that cut it
            radius = next_radius(self.control_radius, length, attempt.ratio)
        if length and not attempt.is_accepted:
            # Along a nearly flat direction the step may have been too long by many orders.
            radius = min(radius, old.natural_step)
        self.control_radius = radius

    def _other_model_is_better(
        self, old: ReducedPoint, step: CompositeStep, attempt: Attempt
    ) -> bool:
        promised, taken = step.decrease(attempt.share), attempt.share * step.lifted
        of_objective = old.linearization.objective_hessian(taken)
        of_equation = old.metric.dot(taken, old.hessian(taken) - of_objective) / 2
        other = promised - of_equation if self.gauss_newton else promised + of_equation
        # Without a misfit, Gauss and Newton's model knows nothing of the state.
        has_misfit = old.metric.any(split(old.model, of_objective)[0] != 0)
        enough = abs(attempt.gain - promised) / 2
        if self.convexity and not self.gauss_newton:  # that model is convex as it is
            enough = max(enough, TRIP.fair_prediction * attempt.gain)
        return has_misfit and abs(attempt.gain - other) < enough
