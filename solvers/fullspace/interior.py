"""What the full-space methods share: the barrier's outer iteration, and the way to phase 1."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..convergence import Convergence, Verdict
from ..driver import Halt, Status, StepReport
from ..protocol import Breakdown, ConstrainedModel, SingularJacobian, Values
from ..space import EPSILON, Vector, quotient
from .barrier import Barrier, BarrierMemory
from .iterate import PointIterate
from .line_search import acceptable_trials
from .phase_one import phase_one
from .point import Point
from .program import Program
from .units import Units, units_of

FIRST_PARAMETER = 0.1
BLOCKED = 0.05  # a step that removes less than this share of the violation
PATIENCE = 6
OUTGROWN = 5.0  # the norm of a part of x, which is at most 1 where its unit was measured


@dataclass
class InteriorMemory[Own]:
    """All that one iteration hands to the next. `own` is the method's part."""

    x: Vector
    units: Units
    barrier: BarrierMemory
    own: Own
    largest: Vector
    """For each component of x, its largest size so far."""
    blocked: int = 0
    """The number of successive steps that were blocked."""
    provisional: bool = False
    """Whether the units date from far outside the feasible set, where a control may seem idle."""


class InteriorOptions(Protocol):
    @property
    def factorize(self) -> bool | None: ...


class InteriorMethod[Options: InteriorOptions, Own](ABC):
    """Algorithm 3.2 of Conn et al. A subclass takes the steps on each barrier problem."""

    name: str

    def __init__(
        self,
        model: ConstrainedModel,
        options: Options,
        tol: float,
        memory: InteriorMemory[Own] | None = None,
    ) -> None:
        self._options, self._tol, factorize = options, tol, options.factorize
        self._largest = (
            np.zeros(model.variables.components.count) if memory is None else memory.largest
        )
        if memory is not None:
            self.memory, self.program = memory, Program(model, memory.units, factorize)
            self.barrier = Barrier(self.program, memory.barrier)
            self._settle(memory.x, self.program.evaluate(memory.x))
            return
        start = model.box.move_inside(model.variables, model.start, 1e-2)
        self.program = Program(model, units_of(model, start), factorize)
        self.barrier = Barrier(self.program, BarrierMemory(0.0, np.empty(0)))
        self._start_from(start, FIRST_PARAMETER)
        self.memory = InteriorMemory(
            self.point.x,
            self.program.units,
            self.barrier.memory,
            self._fresh_memory(),
            self._largest,
        )
        self.memory.provisional = self._is_far

    @abstractmethod
    def _fresh_memory(self) -> Own:
        """For a start at `point`."""

    @abstractmethod
    def _step(self) -> StepReport: ...

    def _barrier_lowered(self) -> None:  # noqa: B027  (most methods have nothing to forget)
        """The objective has changed."""

    @property
    def x(self) -> Vector:
        return self.program.without_slacks(self.memory.x)

    @property
    def multiplier(self) -> Vector:
        return self.program.units.objective * self.point.multiplier

    @property
    def bound_multiplier(self) -> Vector:
        return self.program.units.objective * self.program.without_slacks(self.barrier.multipliers)

    def verdict(self, *, at_floor: bool) -> Verdict:
        second_order = getattr(self._options, "second_order", True)
        return self.convergence.verdict(self._tol, at_floor=at_floor, second_order=second_order)

    def jump(self, x: Vector) -> StepReport:
        before, program = self.x, self.program
        gain = abs(self.measures.objective - program.model.evaluate(x).objective)
        # The way to another minimum passes other bounds, where so low a barrier would jam.
        parameter = 0.01 * gain / program.units.objective / (self.barrier.total_weight or 1.0)
        self._start_from(x, max(self.barrier.memory.parameter, min(parameter, FIRST_PARAMETER)), 0)
        self.memory.x, self.memory.own = self.point.x, self._fresh_memory()
        return StepReport(True, program.model.variables.norm(x - before), inner_iterations=0)

    def step(self) -> StepReport:
        if self.memory.blocked >= PATIENCE:
            return self._restore()
        if self._has_outgrown_its_units() or (self.memory.provisional and not self._is_far):
            self._measure_units_anew()
        self._lower_barrier()
        return self._step()

    @property
    def forcing(self) -> float:
        """The relative accuracy of a Newton step that keeps convergence superlinear."""
        if self.point.is_stiff:
            return 1e-6
        error = max(self.measures.error, self._tol)
        if self.barrier.total_weight:
            error = max(error, self.point.dual_error)
        # Any looser, and a few nodes of a fine mesh block many steps.
        return min(0.03, max(math.sqrt(error) * 0.1, 0.1 * self._tol / error, 1e-6))

    @property
    def _is_far(self) -> bool:
        return self.measures.is_far_from_feasible and not self.program.is_algebraic

    def _has_outgrown_its_units(self) -> bool:
        space, x = self.program.variables, self.program.free * self.memory.x
        sizes = (space.dot(space.weights[part], x[part] ** 2) for part in space.parts[:-1])
        return not self.program.is_algebraic and max(sizes) > OUTGROWN**2

    def _measure_units_anew(self) -> None:
        """Those of a start far from the solution make every radius and shift the wrong size."""
        memory, old = self.memory, self.program.units
        memory.units = units_of(self.program.model, self.x)
        memory.provisional = memory.provisional and self._is_far
        memory.units.singular |= old.singular
        self.program = Program(self.program.model, memory.units, self._options.factorize)
        self.barrier = Barrier(self.program, memory.barrier)
        ratio = old.objective / memory.units.objective
        memory.barrier.duals = ratio * memory.barrier.duals
        memory.barrier.parameter *= ratio
        if ratio < 0.1:  # the barrier was far too low for the way that is left
            self.barrier.centre(memory.x, max(memory.barrier.parameter, 0.1 * FIRST_PARAMETER))
        self._settle(memory.x, self.program.evaluate(memory.x))
        memory.own = self._fresh_memory()

    def _lower_barrier(self) -> None:
        """Once a barrier problem is solved about as well as it stands for the real one."""
        barrier, point = self.barrier, self.point
        if not barrier.total_weight:
            return
        least = (
            0.1
            * self._tol
            * self.convergence.gap_scale
            / self.program.units.objective
            / barrier.total_weight
        )
        parameter = barrier.memory.parameter
        aim = parameter * barrier.total_weight
        error = point.dual_error**2 + point.space.norm(point.newton) ** 2
        if parameter > 2 * least and error <= aim and barrier.gap(point.x) <= 3 * aim:
            barrier.memory.parameter = max(least, min(0.1 * parameter, parameter**1.5))
            self._barrier_lowered()

    def _move(
        self, x: Vector, values: Values, newton_step: Vector | None, offsets: Vector | float = 0.0
    ) -> bool:
        """Go to x, unless the model cannot be linearised there."""
        old, duals = self.point, self.barrier.memory.duals
        self.barrier.update_duals(old.x, newton_step, x, offsets)
        try:
            self._settle(x, values, old.multiplier if self.measures.error < 1e-3 else None)
        except Breakdown:
            self.barrier.memory.duals = duals
            self._settle(old.x, old.values)
            return False
        self.memory.x = x
        return True

    def _first_multiplier(self) -> Vector:
        """Far from feasible, an adjoint is large and wrong, and its curvature misleads."""
        return self.program.equations.zeros() if self._is_far else self.point.multiplier

    def _search(self, step: Vector, slope: float, penalty: float) -> float:
        """Move along a step that promises the decrease `slope`. Returns the share taken."""
        for length, trial in acceptable_trials(self.point, step, max(slope, 0.0), penalty):
            if self._move(trial.x, trial.values, step):
                return length
        return 0.0

    def _eased(self, penalty: float, length: float) -> float:
        """A penalty from a wild early iterate would cut every later step along a curved path."""
        is_ahead = self.measures.infeasibility < 1e-2 * self.measures.optimality
        return penalty / 4 if is_ahead and length < 0.5 else penalty

    def _report(
        self, start: Point, step: Vector, reduction: float, gain: float, inner_iterations: int
    ) -> StepReport:
        """`reduction` and `gain` are what the step promised for violation and merit."""
        accepted = self.point.x is not start.x
        share = quotient(reduction, start.violation) if accepted else 0.0
        blocked = share < BLOCKED and self.measures.infeasibility > self._tol
        self.memory.blocked = self.memory.blocked + 1 if blocked else 0
        moved = start.space.any(np.abs(step) > 10 * EPSILON * np.abs(start.x))
        return StepReport(
            accepted=accepted,
            length=self.program.model.variables.norm(self.program.without_slacks(step)),
            inner_iterations=inner_iterations,
            negligible=not moved or abs(gain) <= start.noise,
        )

    def _settle(self, x: Vector, values: Values, guess: Vector | None = None) -> None:
        try:
            self.point = Point(self.program, self.barrier, x, values, guess)
        except SingularJacobian:
            if not self.program.eliminates:
                raise
            self.program.eliminates = False
            try:
                self.point = Point(self.program, self.barrier, x, values, guess)
            except Breakdown:
                self.program.eliminates = True  # the point is to blame
                raise
            self.program.units.singular = True
        self.convergence = Convergence(PointIterate(self.point), self._largest)
        self.measures = self.convergence.measures()

    def _start_from(self, x: Vector, parameter: float, margin: float = 1e-2) -> None:
        program = self.program
        model, box = program.model, program.box
        x = program.with_slacks(model.box.keep_inside(x))
        # The barrier's weights turn a norm into a typical value.
        natural = np.sqrt(program.barrier_weights / program.variables.weights)
        room = margin * np.minimum(natural, box.upper - box.lower)
        x = box.keep_inside(np.clip(x, box.lower + room, box.upper - room))
        self.barrier.centre(x, parameter)
        self._settle(x, program.evaluate(x))

    def _restore(self) -> StepReport:
        """Phase 1. The method then starts afresh, since its multipliers have run away."""
        memory, before, infeasibility = self.memory, self.x, self.measures.infeasibility
        found = phase_one(self.program, before)
        parameter = max(self.barrier.memory.parameter, min(infeasibility**2, FIRST_PARAMETER))
        margin = 0.0 if found.culprit else min(1e-2 * infeasibility, 1e-3)
        self._start_from(found.x, parameter, margin)
        memory.x, memory.own = self.point.x, self._fresh_memory()
        memory.blocked = -PATIENCE
        if found.culprit and self.measures.infeasibility > 100 * self._tol:
            raise Halt(
                Status.INFEASIBLE,
                f"No nearby point meets the constraints: {found.culprit} stays violated. Relax "
                "it or the bounds. If the model is nonlinear, another start may help.",
            )
        length = self.program.model.variables.norm(self.x - before)
        return StepReport(accepted=True, length=length, inner_iterations=found.iterations)
