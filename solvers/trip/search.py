"""Trial points along one step: as it is, corrected towards the equation, bent, and shortened."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..box import Box
from ..protocol import Breakdown, OutsideDomain, split
from ..space import Vector, frozen
from ..trust_region import GOOD_RATIO, decrease_ratio, shortened
from . import conditions
from .constants import TRIP
from .merit import CompositeStep, Merit, Trial
from .point import ReducedPoint
from .preconditioner import STIFFEST, Preconditioner
from .quadratic import Accuracy
from .valley import Valley


@dataclass(frozen=True)
class Attempt:
    ratio: float = -math.inf
    trial: Trial | None = None
    share: float = 1.0
    """Of the tangential step."""
    gain: float = -math.inf
    """How far the reduced objective has fallen, as nearly as can be told."""

    @property
    def is_accepted(self) -> bool:
        return conditions.is_acceptable(self.ratio)


class Search:
    def __init__(
        self,
        point: ReducedPoint,
        step: CompositeStep,
        merit: Merit,
        accuracy: Accuracy,
        preconditioner: Preconditioner,
        most_contraction: float,
    ) -> None:
        """Up to `most_contraction`, the linearised equation counts as a good guide."""
        self._point, self._step, self._merit = point, step, merit
        self._accuracy, self._preconditioner, self.most_contraction = (
            accuracy,
            preconditioner,
            most_contraction,
        )
        self._has_bent = self.has_solved = False
        """Whether it took a forward solve."""
        self.is_curved = False
        """Whether the plain trial has left the side constraints far behind."""

    def plain(self) -> Attempt:
        """The thesis' trial, judged by the merit function."""
        with suppress(Breakdown):
            trial = self._trial(self._step.at(1.0), 1.0)
            return Attempt(self._merit.ratio(trial), trial, 1.0, self._merit.reduced_gain(trial))
        return Attempt()

    def best(self, backtracks: int) -> Attempt:
        """If the plain trial fails near the equation: trials that meet it, ever shorter."""
        fallback = self.plain()
        share, trial = 1.0, fallback.trial
        of_sides = 0.0 if trial is None else self._side_correction(trial)[1]
        self.is_curved = of_sides > TRIP.curved
        if trial is None or max(trial.contraction, of_sides) > self.most_contraction:
            fallback = Attempt()
        if fallback.ratio >= TRIP.satisfying_ratio or self._point.violation > TRIP.nearly_feasible:
            return fallback
        for _ in range(1 + backtracks):
            attempt = self._corrected(self._step.at(share), share, trial)
            if fallback.is_accepted and not attempt.gain > fallback.gain and share < 1:
                break
            if attempt.is_accepted:
                fallback = attempt
            if attempt.ratio >= TRIP.satisfying_ratio:
                break
            least = TRIP.valley_shortening * share * self._has_bent
            share, trial = max(shortened(share, self._step.slope, attempt.gain), least), None
        return fallback if fallback.is_accepted else attempt

    def extended(self, attempt: Attempt) -> Attempt:
        """A convexified step falls short, so it is doubled for as long as that gains."""
        step, point = self._step, self._point
        steps, weights = (
            step.steps.held(point.row_multipliers),
            np.where(point.held, STIFFEST, 1.0) * point.metric.weights,
        )
        is_short = (
            attempt.share == 1 and attempt.ratio >= GOOD_RATIO and not step.tangential.truncated
        )
        for share in TRIP.extensions if is_short else ():
            longer = steps.project(share * step.tangential.step, weights)[0]
            trial = self._corrected(step.normal + point.lift(longer, self._accuracy.of_step), share)
            if not trial.gain > attempt.gain + point.noise:
                break
            attempt = replace(trial, ratio=attempt.ratio, share=1.0)
        return attempt

    def _trial(self, change: Vector, share: float, foreseen: Vector | None = None) -> Trial:
        point, step, sides = self._point, self._step, self._point.sides
        x, left = frozen(point.model.box.keep_inside(point.x + change)), 1 - step.normal_share
        values = point.model.evaluate(x)
        surprise = values.residual[: len(point.residual)] - left * point.residual
        error = point.linearization.solve_state(-surprise, self._accuracy.of(TRIP.loosest_solve))
        contraction = step.states.norm(error) / max(
            share * step.state_length, TRIP.shortest_state_step
        )
        foreseen = sides.values + sides.change(change) if foreseen is None else foreseen
        return Trial(x, values, left * point.newton + error, contraction, foreseen)

    def _side_correction(self, trial: Trial) -> tuple[Vector, float]:
        """The change of the control that the side constraints call for, and its contraction."""
        point, sides, zeros = self._point, self._point.sides, self._point.model.controls.zeros()
        if not sides.count:
            return zeros, 0.0
        values = sides.of(trial.values) + sides.change(np.concatenate([trial.newton, zeros]))
        control = split(point.model, trial.x)[1]
        # An active row keeps its foreseen value, as the ratio assumes.
        limits = [
            np.where(point.row_multipliers != 0, trial.sides, each)
            for each in (sides.limits.lower, sides.limits.upper)
        ]
        steps = replace(
            point.steps, box=point.box.steps_from(control), limits=Box(*limits).steps_from(values)
        )
        try:
            correction = point.onto_rows(steps)
        except Breakdown:
            return zeros, math.inf
        length = max(
            point.metric.norm(control - point.control),
            TRIP.shortest_state_step * point.natural_step,
        )
        return correction, point.metric.norm(correction) / length

    def _corrected(self, change: Vector, share: float, trial: Trial | None = None) -> Attempt:
        """With the state corrected, and then the control, while the corrections contract."""
        point, before = self._point, 1 / TRIP.contraction
        try:
            trial = self._on_equation(self._first_guess(change, share, trial), share)
            while (found := self._side_correction(trial))[1] > self.most_contraction:
                if not found[1] <= TRIP.contraction * before:
                    return Attempt(share=share)
                correction, before = found
                change = trial.x - point.x + point.lift(correction, TRIP.loosest_solve)
                trial = self._on_equation(self._trial(change, share, trial.sides), share)
        except Breakdown:
            return Attempt(share=share)
        gain = self._merit.reduced_gain(trial)
        return Attempt(
            decrease_ratio(gain, self._step.decrease(share), self._merit.noise), trial, share, gain
        )

    def _first_guess(self, change: Vector, share: float, trial: Trial | None) -> Trial:
        """The linearised state may leave the model's domain where the true one does not."""
        point, sides = self._point, self._point.sides
        try:
            return self._bent(trial or self._trial(change, share), share)
        except OutsideDomain:
            x, foreseen = point.model.box.keep_inside(point.x + change), sides.change(change)
            return Trial(x, point.values, point.newton, math.inf, sides.values + foreseen)

    def _bent(self, trial: Trial, share: float) -> Trial:
        """While correcting the state alone would cost much of the gain, the control helps."""
        point, step, model = self._point, self._step, self._point.model
        valley = Valley(point, step, split(model, trial.x)[1], self._accuracy, self._preconditioner)
        affordable = max(TRIP.margin * step.decrease(share), point.noise)
        length = share * step.state_length
        for earlier in range(TRIP.bends):
            correction = np.concatenate([trial.newton, model.controls.zeros()])
            if not (cost := valley.cost(correction)) > affordable:
                break
            correction = valley.offset(correction, TRIP.margin * affordable / cost)
            before, length = length, step.states.norm(split(model, correction)[0])
            if not (earlier or valley.cost(correction) <= TRIP.contraction * cost):
                break
            self._has_bent = True
            if not length <= TRIP.contraction * before:
                break
            trial = self._trial(trial.x + correction - point.x, share, trial.sides)
        return trial

    def _on_equation(self, trial: Trial, share: float) -> Trial:
        """By the known correction if that is small, and otherwise by a forward solve."""
        model, x = self._point.model, trial.x.copy()
        state = split(model, x)[0]
        if trial.contraction <= self.most_contraction:
            state += trial.newton
        else:
            self.has_solved = True
            self.most_contraction = min(self.most_contraction, TRIP.contraction * TRIP.tightening)
            if not trial.contraction < 1:
                state[:] = self._point.state
            x = model.solved(x, TRIP.forward_tol * min(share * self._step.state_length, 1.0))
        return replace(trial, x=x, values=model.evaluate(frozen(x)), newton=model.states.zeros())
