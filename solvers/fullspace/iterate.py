"""A full-space method's point as the test of convergence needs it: in the user's units."""

import numpy as np

from ..curvature import TangentModel
from ..protocol import LinearMap, Values
from ..space import Vector
from . import line_search
from .point import Point


class PointIterate:
    """Implements `Iterate`."""

    def __init__(self, point: Point) -> None:
        program = point.program
        self._point, self._unit = point, program.units.objective
        self.model, self.linearization = program.model, point.linear.of_model
        self.x, self.violations = program.without_slacks(point.x), point.values.residual
        residual = self.violations.copy()
        residual[program.sides] += point.x[program.slacks]
        self.values = Values(self._unit * point.values.objective, residual)
        self.multipliers = self._unit * point.true_multiplier
        self.newton = point.newton[: self.model.states.local_size]
        # Opposite bounds pull against each other, and only what is left of that holds x.
        pull, metric = point.true_bound_multiplier, program.variables.weights
        room = np.where(pull != 0, program.box.distance(point.x, -pull), 1.0)
        self._is_near = point.curvature >= metric
        """To a bound, whose barrier then outweighs the metric."""
        # Nor does a bound hold an entry that is drawn away from it, however steep its barrier.
        slope = point.linear.gradient + point.linear.apply_transpose(self.multipliers / self._unit)
        is_held = (slope * pull <= 0) | ~self._is_near
        self._holding = is_held * np.minimum(np.abs(pull) / room, point.curvature)
        self._away = -np.sign(pull) * is_held / room
        self._gradient = np.where(is_held & point.has_slope, point.dual_residual, slope)
        costs = np.where(is_held, np.abs(pull) * room, slope**2 / metric)
        self.gap = self._unit * point.space.sum(costs)
        self.decrement = self._unit * point.has_slope * point.dual_error**2

    @property
    def bound_multipliers(self) -> Vector:
        return self._unit * self._point.program.without_slacks(self._point.true_bound_multiplier)

    @property
    def hessian(self) -> LinearMap:
        return self.linearization.hessian(self.multipliers)

    def state_correction(self, violations: Vector) -> Vector:
        return self._point.correction(violations)[: self.model.states.local_size]

    def restoration(self, values: Values) -> Vector:
        program, change = self._point.program, values.residual - self.values.residual
        change[program.sides] *= (self._is_near | program.box.fixed)[program.slacks]
        return program.without_slacks(self._point.correction(change))

    def side_excess(self, values: Values) -> Vector:
        sides = values.residual[self._point.program.sides]
        return sides - self.model.side_box.project(sides)

    def along_constraints(self, step: Vector) -> Vector:
        point = self._point
        step = np.concatenate([step, 0 * point.x[point.program.slacks]])
        return point.program.without_slacks(step + point.correction(point.linear.apply(step)))

    def _gain_by_release(self, step: Vector) -> float:
        """Newton's multiplier changes its sign where the distance from the bound has doubled.

        It is worth the box's width. Without one, only a bound that is not near has a known worth.
        """
        point, program, growth = self._point, self._point.program, self._away * step
        reach = np.where(self._is_near, np.inf, np.maximum(program.sizes, 2 * np.abs(step)))
        widths = program.box.upper - program.box.lower
        worth = np.abs(point.barrier.multipliers) * np.where(np.isfinite(widths), widths, reach)
        return self._unit * point.space.sum(((growth - 1) * worth)[growth > 1])

    def _objective_diagonal(self) -> Vector:
        """At least about what the objective's Hessian adds to the preconditioner."""
        program, linear = self._point.program, self.linearization
        diagonal, first = program.variables.zeros(), self.model.states.local_size
        if self.model.states.size:
            sizes = program.without_slacks(program.sizes)
            terms = np.abs(linear.objective_hessian(self.model.variables.signs * sizes)) / sizes
            terms[first:] += linear.control_block.lumped
            diagonal[: len(terms)] = terms
        return diagonal

    def tangent_model(self, *, thorough: bool, accuracy: float = 1.0) -> TangentModel:
        point, unit = self._point, self._unit
        program, linear = point.program, point.linear
        if thorough and program.eliminates and self.model.factorization_is_cheap:
            point.factorize()
        hessian, space = linear.hessian(point.true_multiplier), point.space.scaled(unit)
        if thorough:
            point.precondition_exactly()
        solve, no_residual = point.solve, program.equations.zeros()
        probe = program.free * np.sqrt(space.weights + self._objective_diagonal()) * space.random()
        if not program.sees_state:
            probe[: self.model.states.local_size] = 0.0

        def project(gradient: Vector) -> tuple[Vector, Vector]:
            step, multiplier = solve(gradient, no_residual)
            return step / unit, gradient - linear.apply_transpose(multiplier)

        def moved(step: Vector) -> tuple[Vector, Vector]:
            if point.barrier.longest_step(point.x, step) < 1:
                # An entry next to its bound must not hold up the others.
                step = program.box.steps_from(point.x, 0.5).project(step)
                step += point.correction(linear.apply(step))
                inside, norm = (
                    program.box.steps_from(point.x, 0.5).project(step),
                    program.variables.norm,
                )
                is_minor = norm(step - inside) <= line_search.CONSTANTS.credible * norm(step)
                step = inside if is_minor else step * point.barrier.longest_step(point.x, step)
            return step, program.without_slacks(program.box.keep_inside(point.x + step))

        of_slacks = np.concatenate([0 * self.x, self.multipliers[program.sides]])
        return TangentModel(
            space,
            gradient=unit * self._gradient,
            hessian=lambda step: unit * (hessian(step) + self._holding * step),
            project=project,
            moved=moved,
            probe=probe,
            slack_multipliers=of_slacks,
            gain_by_release=self._gain_by_release if point.barrier.total_weight else None,
        )
