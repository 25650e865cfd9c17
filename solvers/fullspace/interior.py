"""What the full-space methods share: the barrier's outer iteration, and the way to phase 1."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ..convergence import Convergence, Verdict
from ..driver import Halt, Status, StepReport
from ..protocol import (
    FACTORIZED_STEP,
    Breakdown,
    ConstrainedModel,
    LinearMap,
    SingularJacobian,
    Values,
)
from ..scaling import inner_start
from ..space import ROUND_OFF, Vector, quotient
from ..standard.program import Program
from ..standard.units import Units, are_outdated, units_of
from .barrier import Barrier, BarrierMemory, is_complementary
from .iterate import PointIterate
from .line_search import acceptable_trials, solved_trial
from .phase_one import phase_one
from .point import Point
from .schedule import FIRST_PARAMETER, LastStep, is_cut, lower_barrier, raise_barrier
from .start import MARGIN, solved_start


@dataclass(frozen=True)
class Constants:
    blocked: float = 0.05
    patience: int = 6
    """Phase 1 starts after so many steps in a row that remove less of the violation."""
    loosest_forcing: float = 0.03
    """Any looser, and a few nodes of a fine mesh block many steps."""
    tightest_forcing: float = 1e-6
    safety: float = 0.1
    """The share of an allowed error that solves and the barrier aim at."""


CONSTANTS = Constants()


@dataclass
class InteriorMemory[Own]:
    """All that one iteration hands to the next. `own` is the method's part."""

    x: Vector
    units: Units
    barrier: BarrierMemory
    own: Own
    largest: list[float]
    """For each component of x, its largest size so far."""
    blocked: int = 0
    """The number of successive steps that were blocked."""
    last_step: LastStep = field(default_factory=LastStep)
    is_at_start: bool = True
    """Whether neither a step nor a forward solve has yet gone towards the state equation."""
    may_solve: bool = True
    """Whether every forward solve so far has helped."""
    factorizes: bool = False
    """Whether state and adjoint solves have proved a poor preconditioner."""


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
        self._model, self._options, self._tol = model, options, tol
        if memory is not None:
            self.memory, self._largest = memory, memory.largest
            self._use(memory.units, memory.barrier, memory.factorizes)
            self._linearize_at(memory.x, self.program.evaluate(memory.x))
            return
        start = inner_start(model, MARGIN)
        units = units_of(model, start, factorize=options.factorize)
        # A control that stays zero has no size of its own, and gets that of a start on a bound.
        is_control = np.arange(len(units.sizes)) >= model.states.components.count
        self._largest = (is_control * MARGIN * units.sizes).tolist()
        self._use(units, BarrierMemory(0.0, np.empty(0)), factorizes=False)
        self._start_from(start, FIRST_PARAMETER, MARGIN)
        self.memory = InteriorMemory(
            self.point.x, units, self.barrier.memory, self._fresh_memory(), self._largest
        )
        self.memory.factorizes = units.is_unstable  # also after a forward solve has left it
        self.memory.is_at_start = model.states.size > 0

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
        return self._iterate.multipliers

    @property
    def bound_multiplier(self) -> Vector:
        return self._iterate.bound_multipliers

    @property
    def growth(self) -> float:
        return self.point.linear.of_model.growth

    @property
    def forcing(self) -> float:
        """The relative accuracy of a Newton step that keeps convergence superlinear."""
        if self.point.is_stiff:
            return CONSTANTS.tightest_forcing
        error = max(self.measures.error, self._tol)
        if self.barrier.total_weight:
            error = max(error, self.point.dual_error)
        useful = CONSTANTS.safety * max(math.sqrt(error), self._tol / error)
        # Stiff modes fill the residual, so a Krylov solve would stop before it sees the others.
        forcing = min(useful, CONSTANTS.loosest_forcing) * self.point.objective_share
        return max(forcing, CONSTANTS.tightest_forcing)

    def verdict(self, *, at_floor: bool) -> Verdict:
        second_order = getattr(self._options, "second_order", True)
        eliminated = self.program.eliminates
        found = self.convergence.verdict(self._tol, at_floor=at_floor, second_order=second_order)
        self.memory.factorizes |= eliminated and not self.program.eliminates  # a thorough one may
        return found

    def jump(self, x: Vector) -> StepReport:
        gain = abs(self.measures.objective - self._model.evaluate(x).objective)
        # The way to another minimum passes other bounds, where so low a barrier would jam.
        gap = MARGIN * gain / self.program.units.objective
        return self._restart(x, gap / (self.barrier.total_weight or 1.0), iterations=0)

    def step(self) -> StepReport:
        memory = self.memory
        if memory.blocked >= CONSTANTS.patience:
            return self._restore()
        if memory.is_at_start and (self._is_far or memory.blocked > 0):
            self._start_on_the_state_equation()
        elif memory.blocked > 0 and memory.may_solve and self._is_far:
            self._return_to_the_state_equation()
        if are_outdated(memory.units, self._model, self.point.linear.of_model, self.x):
            self._measure_units_anew()
        has_lowered = self._update_barrier()
        try:
            report = replace(self._step(), has_lowered_barrier=has_lowered)
        except SingularJacobian:
            if not self.program.eliminates:
                raise
            self.factorize()
            return self._step()
        may_choose = self._options.factorize is None and self._model.factorization_is_cheap
        if report.inner_iterations >= FACTORIZED_STEP and self.program.eliminates and may_choose:
            self.factorize()
        elif self.program.should_lift_each(report.inner_iterations):
            memory.units.lifts_each = True
            self._linearize_at(self.point.x, self.point.values)
        return report

    def factorize(self) -> None:
        """From now on, in place of state and adjoint solves."""
        self.memory.factorizes, self.program.eliminates = True, False
        self._linearize_at(self.point.x, self.point.values)

    def forgo_forward_solves(self) -> None:
        self.memory.is_at_start = self.memory.may_solve = False

    def _update_barrier(self) -> bool:
        """Returns whether it has fallen."""
        allowed = self._tol * self.convergence.gap_scale / self.program.units.objective
        least_gap = CONSTANTS.safety * allowed
        if has_fallen := lower_barrier(self.point, self.memory.last_step, least_gap):
            self._barrier_lowered()
        # Near degenerate bounds, each step towards the centre only halves the distance to it.
        is_small = is_complementary(self.barrier.gap(self.point.x), least_gap)
        if is_small and self.measures.error > self._tol:
            self.barrier.aim_at_present_gap(self.point.x)
        else:
            self.barrier.aim_at_centre()
        return has_fallen

    def _keep_room(self, share: float, *, is_concave: bool) -> None:
        """On the long way down from a saddle, a low barrier would meet bound after bound."""
        if is_concave and is_cut(share):
            raise_barrier(self.point)

    @property
    def _is_far(self) -> bool:
        """From the state equation, so that an adjoint misleads."""
        return self.measures.is_far_from_feasible and self._model.states.size > 0

    def _use(self, units: Units, barrier: BarrierMemory, factorizes: bool) -> None:
        self.program = Program(self._model, units, factorizes or self._options.factorize)
        self.barrier = Barrier(self.program, barrier)

    def _start_on_the_state_equation(self) -> None:
        memory = self.memory
        memory.is_at_start = memory.may_solve = False
        with suppress(Breakdown):
            x, units = solved_start(self.program, self.x, self._options.factorize)
            self._use(units, replace(memory.barrier), memory.factorizes)
            self._start_from(x, FIRST_PARAMETER, MARGIN)
            memory.x, memory.units, memory.barrier = self.point.x, units, self.barrier.memory
            memory.own, memory.may_solve = self._fresh_memory(), True
            return
        self._use(memory.units, memory.barrier, memory.factorizes)
        self._linearize_at(memory.x, self.program.evaluate(memory.x))

    def _return_to_the_state_equation(self) -> None:
        trial = solved_trial(self.point, self.point.space.zeros())
        self.memory.may_solve = (
            trial is not None
            and trial.violation < self.point.violation
            and self._move(trial.x, trial.values, None)
        )

    def _measure_units_anew(self) -> None:
        """Those of a start far from the solution make every radius and shift the wrong size."""
        memory, old = self.memory, self.program.units
        memory.units = units_of(self._model, self.x, factorize=self._options.factorize)
        memory.units.singular |= old.singular
        memory.units.flatness, memory.units.lifts_each = old.flatness, old.lifts_each
        self._use(memory.units, memory.barrier, memory.factorizes)
        ratio = old.objective / memory.units.objective
        memory.barrier.duals = ratio * memory.barrier.duals
        memory.barrier.parameter *= ratio
        self._linearize_at(memory.x, self.program.evaluate(memory.x))
        memory.own = self._fresh_memory()
        if ratio < 1:  # the barrier was set against too small a unit
            raise_barrier(self.point)

    def _move(
        self, x: Vector, values: Values, newton_step: Vector | None, offsets: Vector | float = 0.0
    ) -> bool:
        """Go to x, unless the model cannot be linearised there."""
        old, duals = self.point, self.barrier.memory.duals
        self.barrier.update_duals(old.x, newton_step, x, offsets)
        try:
            self._linearize_at(x, values, old.multiplier)
        except Breakdown:
            self.barrier.memory.duals = duals
            self._linearize_at(old.x, old.values)
            return False
        self.memory.x = x
        return True

    @property
    def _is_feasible(self) -> bool:
        return self.measures.infeasibility <= self._tol

    def _trusted_multiplier(self) -> Vector:
        """Far from feasible, an adjoint is large and wrong, and its curvature misleads."""
        return self.program.equations.zeros() if self._is_far else self.point.multiplier

    def _search(
        self, step: Vector, slope: float, penalty: float, hessian: LinearMap = np.zeros_like
    ) -> float:
        """Move along a step that promises the decrease `slope`. Returns the share taken."""
        for length, trial in acceptable_trials(self.point, step, hessian, max(slope, 0.0), penalty):
            if self._move(trial.x, trial.values, step):
                return length
        return 0.0

    def _report(
        self, start: Point, step: Vector, reduction: float, gain: float, inner_iterations: int
    ) -> StepReport:
        """`reduction` and `gain` are what the step promised for violation and merit."""
        accepted = self.point.x is not start.x
        share = quotient(reduction, start.violation) if accepted else 0.0
        is_violated = not self._is_feasible and start.violation > start.violation_noise
        blocked = share < CONSTANTS.blocked and is_violated
        self.memory.blocked = self.memory.blocked + 1 if blocked else 0
        self.memory.is_at_start &= blocked
        moved = start.space.any(np.abs(step) > ROUND_OFF * np.abs(start.x))
        return StepReport(
            accepted=accepted,
            length=self._model.variables.norm(self.program.without_slacks(step)),
            inner_iterations=inner_iterations,
            negligible=not moved or abs(gain) <= start.noise,
            is_blocked=blocked,
        )

    def _linearize_at(self, x: Vector, values: Values, guess: Vector | None = None) -> None:
        try:
            self._examine(x, values, guess)
        except SingularJacobian:
            if not self.program.eliminates:
                raise
            self.program.eliminates = False
            try:
                self._examine(x, values, guess)
            except Breakdown:
                self.program.eliminates = True  # the point is to blame
                raise
            self.program.units.singular = True

    def _examine(self, x: Vector, values: Values, guess: Vector | None) -> None:
        point = Point(self.program, self.barrier, x, values, guess)
        self.convergence = Convergence(iterate := PointIterate(point), self._largest)
        self.point, self._iterate, self.measures = point, iterate, self.convergence.measures()

    def _start_from(self, x: Vector, parameter: float, margin: float) -> None:
        program, box = self.program, self.program.box
        x = program.with_slacks(self._model.box.keep_inside(x))
        room = np.minimum(program.sizes, box.upper - box.lower)
        # A slack keeps the sign of its limit. A squared norm could not follow it below zero.
        for limit in (box.lower[program.slacks], box.upper[program.slacks]):
            np.minimum(
                room[program.slacks], np.abs(limit), out=room[program.slacks], where=limit != 0
            )
        room *= margin
        x = box.keep_inside(np.clip(x, box.lower + room, box.upper - room))
        self.barrier.centre(x, parameter)
        self._linearize_at(x, program.evaluate(x))

    def _restart(
        self, x: Vector, parameter: float, iterations: int, inside: bool = True
    ) -> StepReport:
        """Go to a point that no step led to, and raise the barrier's parameter to this one."""
        before = self.x
        parameter = max(self.barrier.memory.parameter, min(parameter, FIRST_PARAMETER))
        # On the central path, an active bound is about as far away as the parameter is large.
        self._start_from(x, parameter, inside * MARGIN * parameter)
        self.memory.x, self.memory.own = self.point.x, self._fresh_memory()
        return StepReport(True, self._model.variables.norm(self.x - before), iterations)

    def _restore(self) -> StepReport:
        """Phase 1. The method then starts afresh, since its multipliers have run away."""
        infeasibility, found = self.measures.infeasibility, phase_one(self.program, self.x)
        parameter = infeasibility**2 * self.point.objective_share
        report = self._restart(found.x, parameter, found.iterations, not found.culprit)
        self.memory.blocked = -CONSTANTS.patience
        if found.culprit and self.measures.infeasibility > math.sqrt(self._tol) * MARGIN:
            if self.point.can_restore:
                raise Halt(
                    Status.STALLED,
                    f"Steps fail to meet {found.culprit}, although its linearisation can be met "
                    "nearby. Its gradient may vanish there; if so, write it in another way.",
                )
            if found.in_given_units is not None:
                self._restart(found.in_given_units, parameter, 0, inside=False)
            raise Halt(
                Status.INFEASIBLE,
                f"No nearby point meets the constraints: {found.culprit} stays violated. Relax "
                "it or the bounds. If the model is nonlinear, another start may help.",
            )
        return report
