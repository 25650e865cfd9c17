"""Where a round of the tangential step sets out, and where it ends."""

from dataclasses import dataclass, field

import numpy as np

from ..space import Vector
from . import conditions
from .admissible import Admissible
from .point import ReducedPoint
from .preconditioner import STIFFEST


@dataclass(frozen=True)
class TangentialStep:
    step: Vector
    decrease: float = 0.0
    length: float = 0.0
    iterations: int = 0
    truncated: bool = False
    """Whether the trust region or negative curvature ended it."""
    concave: tuple[Vector, float] | None = None
    """A direction that ended it, and by how much the model curves down along that."""
    lifted: Vector | None = None
    """W step, if it is known."""


@dataclass(frozen=True)
class Move(TangentialStep):
    """A step, as reached from the one before. Its decrease is free of that one's solve errors."""

    change: Vector = field(kw_only=True)
    rtol: float = field(kw_only=True)
    gradient: Vector | None = None
    """An estimate of the model's gradient there, which took no solve."""


class Origin:
    """A step from which a round sets out, and the constraints that press on it there.

    If it `looks_ahead`, it also holds rows at limits that the step has yet to reach.
    """

    def __init__(
        self,
        point: ReducedPoint,
        steps: Admissible,
        at: TangentialStep,
        gradient: Vector,
        *,
        looks_ahead: bool,
    ) -> None:
        self.at, self.gradient, self.lagrangian, self.steps = at, gradient, gradient, steps
        softest, metric, nearest = point.softest, point.metric, at.step
        self.holds_early = False
        if len(steps.rows):
            aim, reached = at.step - gradient / softest.weights, steps.reached_by(at.step)
            nearest, multipliers = (steps if looks_ahead else reached).project(aim, softest.weights)
            self.lagrangian, self.steps = (
                gradient + multipliers @ steps.rows,
                steps.held(multipliers),
            )
            limits = np.where(multipliers > 0, reached.limits.upper, reached.limits.lower)
            self.holds_early = bool(np.isinf(limits[multipliers != 0]).any())
        self.room, pull = steps.box.distance(at.step, self.lagrangian), np.abs(self.lagrangian)
        free_pull = np.minimum(pull, softest.weights * self.room)
        # Where a row cancels the gradient to the last digit, the way to its limit remains.
        self.error = softest.dual_norm(free_pull) or softest.norm(nearest - at.step)
        self.bound_term = conditions.bound_term(
            self.lagrangian, self.room, STIFFEST * metric.weights
        )
        self.scaled = metric.weights + self.bound_term
        """The metric over Coleman and Li's D^2, which fades to 1 far from a bound as in (5.96)."""
