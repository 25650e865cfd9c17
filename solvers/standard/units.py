"""The sizes that make a model's numbers unit-free, so that the papers' constants apply.

Each is made of quantities that scale as it does. So a change of any component's, equation's or
constraint's unit changes no step.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ..protocol import (
    UNSTABLE,
    ConstrainedLinearization,
    ConstrainedModel,
    ControlLinearization,
    ControlModel,
    SingularJacobian,
    lift,
    reduce,
    split,
)
from ..scaling import curvatures
from ..space import Space, Vector


@dataclass(frozen=True)
class Constants:
    roughly: float = 1e-4
    """The accuracy of the solves."""
    probes: int = 16
    """Random products that estimate the norms of a Jacobian's rows, to about a fifth."""
    sweeps: int = 3
    """How often sizes are handed on, through the constraints, to variables that have none."""
    outgrown: float = 5.0
    """A component's size over its unit, which was at most 1 where it was measured."""
    faded: float = 1e-3
    """The same for the objective's terms, either way."""
    stiff: float = 1e6
    """A curvature over the regularisation's. Beyond it, a forcing term hides the soft modes."""
    unresolved: float = 1e-6
    """A state below this share of what its neighbours' terms could make of it counts as zero."""


CONSTANTS = Constants()


@dataclass
class Units:
    """In the norms that these weights define, a natural step and its residual are about 1."""

    objective: float
    sizes: Vector
    """The natural root mean square of each component of x."""
    rows: Vector
    terms: float
    """`objective_terms` where these units were measured."""
    is_stiff: bool
    """Whether a control curves the objective far more than its regularisation does."""
    singular: bool = False
    """Whether the state Jacobian was found singular."""
    flatness: float = 1.0
    """The factor by which Krylov spaces have shown a preconditioner's diagonal to be too large."""
    lifts_each: bool = False
    """Whether they have shown that it must see a barrier on the state."""
    is_unstable: bool = False
    """Whether the time steps amplify too much for state and adjoint solves, and a factorisation
    is to stand in.
    """


def units_of(model: ConstrainedModel, x: Vector, *, factorize: bool | None = None) -> Units:
    """A factorisation serves nearly singular Jacobians, whose weak modes must not set the sizes."""
    estimate = _Estimate(model, x)
    try:
        may_factorize = model.factorization_is_cheap if factorize is None else factorize
        is_unstable = may_factorize and estimate.linear.growth > UNSTABLE
        units = estimate.units(shifted=is_unstable or bool(factorize and model.states.size))
        return replace(units, is_unstable=is_unstable)
    except SingularJacobian:
        return replace(estimate.units(shifted=True), singular=True)


def are_outdated(
    units: Units, model: ConstrainedModel, linear: ConstrainedLinearization, x: Vector
) -> bool:
    sizes = model.variables.components.sizes(~model.box.fixed * x)
    least, most = CONSTANTS.faded * units.terms, max(units.terms, units.objective) / CONSTANTS.faded
    has_outgrown = bool((sizes > CONSTANTS.outgrown * units.sizes).any())
    return has_outgrown or not least <= objective_terms(model, linear, x) <= most


def objective_terms(model: ConstrainedModel, linear: ConstrainedLinearization, x: Vector) -> float:
    """What the objective's Taylor series about x is made of, at zero."""
    space = model.variables
    slopes = np.abs(linear.gradient) + np.abs(linear.objective_hessian(space.signs * x))
    return space.dot(slopes, np.abs(x))


def objective_curvatures(
    model: ControlModel, linear: ControlLinearization, gradient: Vector
) -> Vector:
    """For each component of the controls, along the equation and per squared root mean square."""

    def along(step: Vector) -> float:
        lifted = lift(linear, step, CONSTANTS.roughly)
        return model.variables.dot(lifted, linear.objective_hessian(lifted))

    def product(step: Vector) -> Vector:
        pull = linear.objective_hessian(lift(linear, step, CONSTANTS.roughly))
        return reduce(model, linear, pull, CONSTANTS.roughly)[0]

    return model.controls.components.volumes * curvatures(model.controls, gradient, along, product)


def shares(space: Space) -> Vector:
    """Each entry's share of its component. They sum to 1 on every mesh."""
    return space.weights / space.components.spread(space.components.volumes)


class _Estimate:
    """All lengths are root mean squares, with one number for each component."""

    def __init__(self, model: ConstrainedModel, x: Vector) -> None:
        self._model, self._x, self._first = model, x, model.states.local_size
        self._values, self.linear = model.evaluate(x), model.linearize(x)
        self._terms_here = objective_terms(model, self.linear, x)

    def units(self, shifted: bool) -> Units:
        model, linear = self._model, self.linear
        state, box = split(model, self._x)[0], model.box[: self._first]
        size_of = model.states.components.sizes
        with linear.state_jacobian_shifted() if shifted else nullcontext():
            # An unstable linearisation overshoots by many orders, and bounds say by how many.
            aim = box.project(state + self._solve(-self._values.residual[: self._first]))
            of_states = np.maximum(size_of(state), size_of(aim))
            room = self._room()
            widths = model.controls.components.sizes(
                split(model, model.box.upper - model.box.lower)[1]
            )
            objective, of_controls, step, bends = self._controls(aim - state, of_states, widths)
            response = size_of(self._lifted(step)[: self._first])
            if (share := _over(room, response).min(initial=1.0)) < 1:
                # A natural step of the controls fits into the states' bounds too.
                widths = np.minimum(widths, share * of_controls)
                objective, of_controls, step, bends = self._controls(aim - state, of_states, widths)
                response = np.minimum(size_of(self._lifted(step)[: self._first]), room)
            of_states = self._resolved(np.maximum(of_states, response))
            of_equations = self._equation_weights(of_states)
        sizes = np.concatenate([of_states, of_controls])
        of_sides = _or(self._side_sizes(sizes), 1.0) ** -2
        regularization = model.controls.components.sums(linear.control_block.softest)
        stiffness = _finite(_over(bends, regularization))
        return Units(
            objective,
            sizes,
            np.concatenate([of_equations, of_sides]),
            self._terms_here,
            bool((stiffness > CONSTANTS.stiff).any()),
        )

    def _room(self) -> Vector:
        """The width of each state component's box, where most entries that can move have one."""
        box, sums = self._model.box[: self._first], self._model.states.components.sums
        widths, weights = box.upper - box.lower, ~box.fixed * self._model.states.weights
        bounded = sums(weights * np.isfinite(widths))
        room = np.sqrt(_over(sums(weights * _finite(widths) ** 2), bounded))
        return np.where(bounded > sums(weights) / 2, room, np.inf)

    def _controls(
        self, newton: Vector, of_states: Vector, widths: Vector
    ) -> tuple[float, Vector, Vector, Vector]:
        """The objective's unit, the controls' sizes, a natural step of them, and their curvatures.

        The unit is the most that a Cauchy step of any component changes the objective by. A size
        is the length that changes the objective or a side constraint by its unit.
        """
        model, linear, value = self._model, self.linear, abs(self._values.objective)
        controls, box, dot = model.controls, model.box[self._first :], model.variables.dot
        components, normal = controls.components, np.concatenate([newton, controls.zeros()])
        bend = linear.objective_hessian(normal)
        gradient = ~box.fixed * self._reduced(linear.gradient + bend)
        downhill = -gradient / controls.weights
        slopes = components.sizes(downhill) * components.volumes
        bends = objective_curvatures(model, linear, gradient)
        present = components.sizes(split(model, self._x)[1])
        of_normal = abs(dot(linear.gradient, normal)) + abs(dot(bend, normal))

        def reach(sizes: Vector) -> Vector:
            return self._reach(np.concatenate([of_states, sizes]))[len(of_states) :]

        def change(lengths: Vector) -> float:
            return max(of_normal, *(slopes * lengths), *(bends * lengths**2))

        def natural(steps: Vector) -> tuple[float, Vector]:
            lengths = np.maximum(steps, present)
            # The control as it stands is no step along the gradient, which may be a stiff mode.
            unit = min(change(lengths), max(change(steps), self._terms_here)) or value or 1.0
            own = np.minimum.reduce([np.sqrt(_over(unit, bends)), _over(unit, slopes), widths])
            sizes = np.maximum(lengths, _finite(np.minimum(own, reach(lengths))))
            for _ in range(CONSTANTS.sweeps * (not sizes.all())):
                sizes = _or(sizes, _finite(reach(sizes)))
            return unit, _or(sizes, 1.0)

        cauchy = np.where(bends > 0, _over(slopes, bends), _over(value, slopes))
        steps = _finite(np.minimum.reduce([cauchy, widths, reach(present)]))
        objective, sizes = natural(steps)
        if model.sides.size:
            needed = self._restoring(np.concatenate([of_states, sizes]))[len(of_states) :]
            most = np.minimum(widths, reach(np.maximum(steps, present)))
            objective, sizes = natural(np.maximum(steps, np.minimum(needed, most)))
        lengths = np.minimum(sizes, np.sqrt(_over(objective, bends)))
        per_slope = components.spread(_finite(_over(lengths, components.sizes(downhill))))
        step = np.where(per_slope > 0, per_slope * downhill, components.spread(lengths))
        return objective, sizes, np.where(box.fixed, 0.0, step), bends

    def _side_sizes(self, sizes: Vector) -> Vector:
        """What a step of these sizes changes each by, or how far it is from its bound."""
        value, box = self._values.residual[self._first :], self._model.side_box
        gaps = _finite(np.minimum(np.abs(value - box.lower), np.abs(box.upper - value)))
        return np.maximum(gaps, self._side_changes(sizes))

    def _side_changes(self, sizes: Vector) -> Vector:
        model, scale, apply = self._model, self._stretch(sizes), self.linear.jacobian.apply
        return self._norms(
            model.sides.size, model.variables, lambda z: apply(scale * z)[self._first :]
        )

    def _restoring(self, sizes: Vector) -> Vector:
        """The lengths of the sum of the shortest steps that each meet one side constraint."""
        model, value = self._model, self._values.residual[self._first :]
        excess = (value - model.side_box.project(value)) * _finite(
            _over(1.0, self._side_changes(sizes) ** 2)
        )
        pull = self.linear.jacobian.apply_transpose(np.concatenate([model.states.zeros(), excess]))
        return model.variables.components.sizes(self._stretch(sizes) ** 2 * pull)

    def _stretch(self, sizes: Vector) -> Vector:
        """The inverse root of the metric that these sizes define."""
        space = self._model.variables
        return ~self._model.box.fixed * space.components.spread(sizes) / np.sqrt(shares(space))

    def _reach(self, sizes: Vector) -> Vector:
        """The length of each component that changes the side constraints by their sizes."""
        model, space = self._model, self._model.variables
        scale = _finite(_over(1.0, self._side_sizes(sizes)))

        def pull(z: Vector) -> Vector:
            rows = np.concatenate([model.states.zeros(), scale * z])
            return self.linear.jacobian.apply_transpose(rows)

        columns = self._norms(model.sides.size, model.sides, pull)
        return _over(1.0, np.sqrt(space.components.sums(columns**2 / shares(space))))

    def _resolved(self, sizes: Vector) -> Vector:
        """A component that is zero, or round-off, borrows its size from those that drive it."""
        states = self._model.states
        if len(sizes) > 1:
            driven = states.components.sizes(self._solve(states.random() * self._terms(sizes)))
            sizes = np.where(
                sizes > CONSTANTS.unresolved * driven, sizes, np.sqrt(CONSTANTS.unresolved) * driven
            )
        return _or(sizes, 1.0)

    def _equation_weights(self, sizes: Vector) -> Vector:
        """The rows are equilibrated, and then scaled by what a smooth state makes of them."""
        states, terms = self._model.states, self._terms(sizes)
        spread, probe = states.components.spread, states.random()
        terms = _or(terms, spread(_or(states.components.sizes(terms), 1.0)))
        is_dirichlet = self.linear.state_jacobian.apply(probe) == probe
        gains = states.components.sizes(self._solve(terms)) / sizes
        gains = np.where(is_dirichlet, 1.0, spread(np.maximum(gains, 1.0)))
        return shares(states) * (gains / terms) ** 2

    def _terms(self, sizes: Vector) -> Vector:
        states, apply = self._model.states, self.linear.state_jacobian.apply
        scale = states.components.spread(sizes)
        return self._norms(states.size, states, lambda z: apply(scale * z)[: self._first])

    def _norms(self, count: int, space: Space, product: Callable[[Vector], Vector]) -> Vector:
        """Of a matrix's rows. Nothing is asked of one that is empty, with a `count` of zero."""
        if not count:
            return 0 * product(space.zeros())
        squares = [product(space.random(seed)) ** 2 for seed in range(CONSTANTS.probes)]
        return np.sqrt(np.mean(squares, axis=0))

    def _solve(self, rhs: Vector) -> Vector:
        return self.linear.solve_state(rhs, CONSTANTS.roughly)

    def _lifted(self, step: Vector) -> Vector:
        return lift(self.linear, step, CONSTANTS.roughly)

    def _reduced(self, gradient: Vector) -> Vector:
        return reduce(self._model, self.linear, gradient, CONSTANTS.roughly)[0]


def _over(numerators: Vector | float, denominators: Vector) -> Vector:
    """Infinite where the denominator is zero: that then sets no limit."""
    infinite = np.full_like(denominators, np.inf)
    return np.divide(numerators, denominators, out=infinite, where=denominators > 0)


def _finite(values: Vector) -> Vector:
    return np.where(np.isfinite(values), values, 0.0)


def _or(values: Vector, otherwise: Vector | float) -> Vector:
    return np.where(values > 0, values, otherwise)
