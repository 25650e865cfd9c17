"""What a method shows the test of convergence."""

from typing import Protocol

from .curvature import TangentModel
from .protocol import ControlLinearization, ControlModel, LinearMap, Values
from .space import Vector


class Iterate(Protocol):
    """All is in the user's units."""

    @property
    def model(self) -> ControlModel: ...

    @property
    def x(self) -> Vector: ...

    @property
    def values(self) -> Values: ...

    @property
    def linearization(self) -> ControlLinearization: ...

    @property
    def violations(self) -> Vector:
        """The state's residual, and each side constraint's distance from where it should be."""

    @property
    def multipliers(self) -> Vector:
        """For all rows."""

    @property
    def bound_multipliers(self) -> Vector:
        """For each entry of x: positive at an upper bound, negative at a lower one."""

    @property
    def hessian(self) -> LinearMap:
        """Of the Lagrangian, by x."""

    @property
    def newton(self) -> Vector:
        """The change of the state that cancels the violations to first order."""

    def state_correction(self, violations: Vector) -> Vector:
        """The same for others, roughly."""

    def restoration(self, values: Values) -> Vector:
        """The step of x, from a point with these values, that gives the state equation and the
        active constraints their present ones again, to first order.
        """

    def side_excess(self, values: Values) -> Vector:
        """By how much this rank's side constraints break their limits at another point."""

    def along_constraints(self, step: Vector) -> Vector:
        """The nearest step of x that keeps the linearised rows."""

    @property
    def gap(self) -> float:
        """The sum of multiplier times distance, over the bounds that are held."""

    @property
    def decrement(self) -> float:
        """A cheap estimate of g . H^-1 g, for the gradient g that those multipliers leave."""

    def tangent_model(self, *, thorough: bool, accuracy: float = 1.0) -> TangentModel:
        """With products at least that accurate.

        If `thorough`, with exact ones and the best preconditioner, whatever they cost.
        """


def slope_of(iterate: Iterate, elsewhere: ControlLinearization | None = None) -> Vector:
    """The Lagrangian's gradient, without the bounds' multipliers."""
    linear = elsewhere or iterate.linearization
    return linear.gradient + linear.jacobian.apply_transpose(iterate.multipliers)
