"""Steps along a narrow, curved valley of the reduced objective.

Where the state amplifies a few modes of the control, a step that is short for state and control
together can still be far too long for the control alone.
"""

from functools import cached_property

from ..protocol import LinearMap, split
from ..space import Vector
from ..trust_region import truncated_cg
from .constants import TRIP
from .merit import CompositeStep
from .point import ReducedPoint
from .preconditioner import STIFFEST, AlongRows, Preconditioner
from .quadratic import Accuracy, Quadratic


def floor_multiplier(point: ReducedPoint, step: CompositeStep, rtol: float) -> Vector | None:
    """Newton's multiplier, if the step only descends to the valley's floor and that changes it.

    The adjoint amplifies the distance from the floor, and the Hessian is then wrong by as much.
    """
    tangential, components = step.tangential, point.model.states.components
    is_stiff = tangential.decrease > TRIP.steep_walls * tangential.length**2
    if not (is_stiff and step.state_length < TRIP.small_change):
        return None
    pull = point.linearization.objective_hessian(step.lifted)
    multiplier = step.multiplier + point.reduce(pull, rtol)[1]
    change, size = components.sizes_of(multiplier - point.multiplier, multiplier)
    return multiplier if (change > TRIP.contraction * size).any() else None


class Valley:
    """Second-order corrections that move the control too, so that the state need not."""

    def __init__(
        self,
        point: ReducedPoint,
        step: CompositeStep,
        control: Vector,
        accuracy: Accuracy,
        preconditioner: Preconditioner,
    ) -> None:
        """`control` is that of the trial to correct."""
        self._point, self._step, self._preconditioner = point, step, preconditioner
        self._misfit = Quadratic(point, point.linearization.objective_hessian, accuracy)
        self._rtol = accuracy.of_step
        self._taken = control - point.control - split(point.model, step.normal)[1]
        self._shift = step.steps.box.touched_by(self._taken) * STIFFEST * point.metric.weights

    def cost(self, change: Vector) -> float:
        """Of a change of x, by the objective's curvature."""
        return self._point.model.variables.dot(change, self._misfit.hessian(change)) / 2

    def offset(self, correction: Vector, share: float) -> Vector:
        """A correction of the state, and the control's change that leaves this share of its cost.

        Without what the preconditioner has learnt, conjugate gradients meet the stiffest modes
        first, and so change the control least.
        """
        point = self._point
        found = truncated_cg(
            point.metric,
            point.reduce(self._misfit.hessian(correction), self._rtol)[0],
            lambda change: self._misfit.product(change) + self._shift * change,
            self._inverse,
            rtol=min(TRIP.rough_cg, share**0.5),
            limit=TRIP.stiff_modes,
        )
        before, weights = self._taken, point.metric.weights + self._shift
        self._taken = self._step.steps.project(before + found.step, weights)[0]
        return correction + point.lift(self._taken - before, self._rtol)

    @cached_property
    def _inverse(self) -> LinearMap:
        point, steps = self._point, self._step.steps.held(self._point.row_multipliers)
        inverse = self._preconditioner.regularization_inverse(point, self._shift)
        return AlongRows(point.metric, inverse, steps.rows[steps.limits.fixed])
