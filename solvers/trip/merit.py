"""The augmented Lagrangian, which judges a step: steps 2.4 and 2.5 of Algorithm 5.2.1.

It is f + multiplier . C + penalty |C|^2. The norm of a residual is that of the state
correction which it calls for, so the units of the equations drop out.
"""

from dataclasses import dataclass

from ..protocol import Values
from ..space import EPSILON, Vector, quotient
from ..trust_region import decrease_ratio
from .quadratic import Quadratic
from .tangential import TangentialStep


@dataclass(frozen=True)
class CompositeStep:
    """s = s^q + W s_u, where the quasi-normal s^q is a share of the Newton step (5.90)."""

    whole: Vector
    normal_share: float
    normal_length: float
    tangential: TangentialStep
    tangent_length: float
    """Of the state's part of W s_u."""
    multiplier: Vector

    @property
    def state_length(self) -> float:
        return max(self.normal_length, self.tangent_length)


@dataclass(frozen=True)
class Trial:
    x: Vector
    values: Values
    newton: Vector
    """The Newton step at x, but with the Jacobian of the point that the step left."""


class Merit:
    """The merit function for one step, with the penalty that this step needs."""

    def __init__(self, quadratic: Quadratic, step: CompositeStep, penalty: float) -> None:
        point, normal = quadratic.point, quadratic.normal
        self._point, self._step = point, step
        linear, s, dot = point.linearization, step.whole, point.model.variables.dot
        self._constraint_term = dot(point.multiplier, point.values.residual)
        linear_residual = point.values.residual + linear.jacobian.apply(s)
        gain = self._constraint_term - dot(step.multiplier, linear_residual)
        gain -= dot(linear.gradient + 0.5 * quadratic.hessian(s), s)

        restored = point.violation**2 * step.normal_share * (2 - step.normal_share)
        if point.violation > 100 * EPSILON * point.state_size:
            penalty = max(penalty, -2.1 * gain / restored)  # El-Alem's rule
        self.needed_penalty = penalty
        # In place of the thesis' rho >= 1, which has units: enough to refuse a step whose
        # error in the state is as long as the step.
        self._length = max(step.state_length, 1e-2 * point.state_size)
        stake = abs(gain) + abs(self._constraint_term) * step.normal_share or 1.0
        self._penalty = max(penalty, stake / self._length**2 if self._length else 0.0)
        if point.violation and not dot(normal, quadratic.normal_product):
            # A reduced Hessian knows nothing of what a normal step costs, so the penalty must.
            cost = abs(dot(normal, linear.objective_hessian(normal)))
            self._penalty = max(self._penalty, 2 * cost / point.violation**2)
        self.predicted = gain + self._penalty * restored

    def ratio(self, trial: Trial) -> float:
        point, states = self._point, self._point.model.states
        violation = states.norm(trial.newton)
        actual = point.values.objective - trial.values.objective
        actual += self._constraint_term - states.dot(self._step.multiplier, trial.values.residual)
        actual += self._penalty * (point.violation - violation) * (point.violation + violation)
        noise = point.noise + self._penalty * (1e3 * EPSILON * point.state_size) ** 2
        # Deuflhard's contraction factor: the linearised equation's error, relative to the step.
        # A lucky decrease is no reason to trust a linearisation that has failed.
        error = trial.newton - (1 - self._step.normal_share) * point.newton
        contraction = quotient(states.norm(error), self._length)
        return min(decrease_ratio(actual, self.predicted, noise), 1 - contraction * contraction)
