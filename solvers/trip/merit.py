"""The augmented Lagrangian, which judges a step: steps 2.4 and 2.5 of Algorithm 5.2.1.

It is f + multiplier . C + penalty |C|^2. The norm of a residual is that of the relative state
correction which it calls for, so the units of equations and states drop out.
"""

from dataclasses import dataclass

from ..convergence import NOISE
from ..protocol import Values, split
from ..space import ROUND_OFF, Space, Vector
from ..trust_region import decrease_ratio
from . import conditions
from .admissible import Admissible
from .constants import TRIP
from .quadratic import Quadratic
from .rounds import TangentialStep


@dataclass(frozen=True)
class CompositeStep:
    """s = s^q + W s_u, where the quasi-normal s^q is a share of the Newton step (5.90)."""

    normal: Vector
    normal_share: float
    tangential: TangentialStep
    lifted: Vector
    """W s_u."""
    slope: float
    """Of the model along s_u, after the quasi-normal step."""
    multiplier: Vector
    steps: Admissible
    states: Space
    """The relative norm for this step."""
    normal_length: float
    tangent_length: float
    """Of the state's part of W s_u."""

    @property
    def state_length(self) -> float:
        return max(self.normal_length, self.tangent_length)

    def at(self, share: float) -> Vector:
        """With this share of the tangential step."""
        return self.normal + share * self.lifted

    def decrease(self, share: float) -> float:
        """What the model promises for that share."""
        return share * (share * (self.tangential.decrease + self.slope) - self.slope)


@dataclass(frozen=True)
class Trial:
    x: Vector
    values: Values
    newton: Vector
    """The Newton step at x, but with the Jacobian of the point that the step left."""
    contraction: float
    """Deuflhard's: the linearised equation's error, relative to the step."""
    sides: Vector
    """The values that the linearisation foresaw for the side constraints."""


class Merit:
    """The merit function for one step, with the penalty that this step needs."""

    def __init__(self, quadratic: Quadratic, step: CompositeStep, penalty: float) -> None:
        point = quadratic.point
        self._point, self._step = point, step
        linear, share = point.linearization, step.normal_share
        left = point.residual + linear.state_jacobian.apply(share * point.newton)
        self._constraint_term, of_left, normal_slope, side_slope = point.model.variables.dots(
            (point.multiplier, point.residual),
            (step.multiplier, left),
            (linear.gradient, step.normal),
            (point.gradient, split(point.model, step.normal)[1]),
        )
        normal_cost = normal_slope + share**2 * quadratic.normal_response.curvature / 2
        self._normal_gain = self._constraint_term - of_left - normal_cost
        # What the side constraints cost is no reason for a penalty on the state.
        self._side_cost = -side_slope
        self.noise = point.noise + abs(float(point.row_multipliers @ point.excess))
        gain = self._normal_gain + step.tangential.decrease - self._side_cost

        violation = self._violation = step.states.norm(point.newton)
        restored = violation**2 * step.normal_share * (2 - step.normal_share)
        if violation > NOISE * ROUND_OFF:
            penalty = conditions.next_penalty(penalty, gain, restored)
        self.needed_penalty = penalty
        # In place of the thesis' rho >= 1, which has units: enough to refuse a step whose
        # error in the state is as long as the step.
        stake = abs(gain) + abs(self._constraint_term) * step.normal_share or 1.0
        self._penalty = max(penalty, stake / max(step.state_length, TRIP.shortest_state_step) ** 2)
        self.predicted = gain + self._penalty * restored

    def ratio(self, trial: Trial) -> float:
        before, after = self._violation, self._step.states.norm(trial.newton)
        actual = (
            self._fall(trial)
            - self._side_cost
            + self._penalty * (before - after) * (before + after)
        )
        noise = self.noise + self._penalty * (NOISE * ROUND_OFF) ** 2
        # A lucky decrease is no reason to trust a linearisation that has failed.
        return min(decrease_ratio(actual, self.predicted, noise), 1 - trial.contraction**2)

    def reduced_gain(self, trial: Trial) -> float:
        """For a trial that meets the equation: how far the reduced objective has fallen."""
        fall = self._fall(trial)
        if not trial.contraction < 1:
            # So far away the multiplier earns no credit, for even the rows' round-off may be vast.
            residual = trial.values.residual[: len(self._point.residual)]
            fall += min(self._point.model.states.dot(self._step.multiplier, residual), 0.0)
        return fall - self._normal_gain

    def _fall(self, trial: Trial) -> float:
        """Of the Lagrangian."""
        point, residual = self._point, trial.values.residual[: len(self._point.residual)]
        fall = point.values.objective - trial.values.objective + self._constraint_term
        fall -= float(point.row_multipliers @ (point.sides.of(trial.values) - trial.sides))
        return fall - point.model.states.dot(self._step.multiplier, residual)
