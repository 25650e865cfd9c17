"""The one test of convergence, for all methods. Its formulas are in docs/convergence.md.

`measures` are cheap, and say when to ask for a `verdict`. A verdict rests on true residuals and on
the Hessian itself, so no unit and no estimated scale can change it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .branches import lower_branch
from .descent import Descent
from .iterate import Iterate, slope_of
from .plateaus import Plateaus
from .quadratic_check import QuadraticCheck, Verdict
from .singularities import Escapes
from .space import EPSILON, ROUND_OFF, Vector, quotient, quotients
from .terms import (
    UNRESOLVED,
    at_start,
    derivatives_hold_over,
    has_slope_at_zero,
    magnitudes,
    objective_at_zero,
    terms_of,
)

# Relative errors need a floor for what is zero at the solution. Each floor puts the default tol a
# little above round-off.
VANISHED = 1e-5  # of the largest size that a component has had
ENERGY_SHARE = 1e-8  # of the objective's second-order terms; x is then right to 1e-12
GAP_SHARE = 0.1  # of tol. Unlike the decrement, the gap is an error of the objective as it stands.
MARGIN = 0.1  # one digit
NOISE = 100.0  # times the typical round-off: what it does not exceed
LEAST_ACCURACY = 1e-3  # of the objective's terms: round-off beyond it excuses nothing

SWAMPED = (
    "The equation amplifies round-off until the objective is lost in it. "
    "If the state is unstable, shorten the time, or choose PrimalDualOptions(factorize=True)."
)
RUNAWAY = "The variables have grown until round-off hides whether the objective falls further."
SINGULAR = (
    "Entries of the control lie next to a singularity, such as that of ln, sqrt or a power at "
    "zero. Start further from it, and keep them off it by bounds."
)


@dataclass(frozen=True)
class Measures:
    """How good an iterate is. Optimality and infeasibility are relative errors, at most 1."""

    objective: float
    optimality: float
    infeasibility: float

    @property
    def error(self) -> float:
        return max(self.optimality, self.infeasibility)

    @property
    def is_far_from_feasible(self) -> bool:
        """So far that an adjoint misleads."""
        return self.infeasibility > 0.3


class RowCosts(NamedTuple):
    """By how much meeting the rows would change the objective."""

    of_violations: float
    of_terms: float
    """If each row were wrong by its terms."""


class Convergence:
    def __init__(self, iterate: Iterate, largest: list[float]) -> None:
        """`largest` holds the largest size so far of each component of x, and is updated."""
        self.iterate, self.largest = iterate, largest
        space = iterate.model.variables
        self._space, self._states = space, iterate.model.states
        sizes = space.components.sizes(iterate.x)
        vanished = np.maximum(sizes, largest or 0.0)
        largest[:], vanished = vanished.tolist(), VANISHED * vanished
        self._sizes = (sizes + vanished)[: self._states.components.count]
        self._terms = terms_of(iterate, vanished)

    def measures(self) -> Measures:
        drift, row_cost = self._costs_of_rows
        infeasibility = max(
            self._state_error(self.state_sizes),
            self._row_error,
            _share(drift, self.objective_scale + UNRESOLVED * row_cost),
        )
        return Measures(self.iterate.values.objective, self._optimality, infeasibility)

    @property
    def _optimality(self) -> float:
        iterate, value = self.iterate, abs(self.iterate.values.objective)
        # A constant in the objective should not make the control less accurate.
        scale = (
            min(value, self._terms.first_order + self._terms.second_order)
            + ENERGY_SHARE * self._terms.second_order
        )
        return max(math.sqrt(_share(iterate.decrement, scale)), _share(iterate.gap, self.gap_scale))

    @property
    def objective_scale(self) -> float:
        """What an error of the objective is held against."""
        floor = UNRESOLVED * self._terms.first_order + ENERGY_SHARE**2 * self._terms.second_order
        return abs(self.iterate.values.objective) + floor

    @property
    def gap_scale(self) -> float:
        return GAP_SHARE * self.objective_scale

    @property
    def round_off(self) -> float:
        """In the Lagrangian's value."""
        terms = (
            abs(self.iterate.values.objective)
            + self._terms.first_order
            + self._costs_of_rows.of_terms
        )
        return ROUND_OFF * terms

    @cached_property
    def state_sizes(self) -> Vector:
        """What each component's error is held against. One that is zero has its neighbours'."""
        if self._states.components.count < 2:
            return self._sizes
        return self._sizes + UNRESOLVED * self._amplified

    def verdict(self, tol: float, *, at_floor: bool, second_order: bool) -> Verdict:
        """Whether the objective is within `tol` of a local minimum's, and the rows are met.

        `at_floor` says that steps no longer help; errors of round-off's size are then allowed.
        """
        if self._start_was_far(tol):
            self.largest.clear()
            anew = Convergence(self.iterate, self.largest)
            if anew.measures().error > tol and not at_floor:
                return Verdict(False)
            return anew.verdict(tol, at_floor=at_floor, second_order=second_order)
        if ENERGY_SHARE * self._terms.second_order > abs(self.iterate.values.objective):
            shake = VANISHED * self._space.signs * magnitudes(self.iterate, self._terms)
            if not derivatives_hold_over(self.iterate, shake):
                self._terms = replace(self._terms, second_order=0.0)
        if self._is_swamped:
            return Verdict(False, remark=SWAMPED)
        iterate, allowed = self.iterate, self._allowed(tol)
        # Values alone place a minimiser only to the root of the precision.
        attainable = allowed + at_floor * EPSILON * self._terms.second_order
        if iterate.gap > allowed or (at_floor and not self._is_feasible_to_round_off(tol)):
            return Verdict(False)
        check = self._quadratic_check(tol, attainable, second_order)
        found = check.verdict()
        if found.better is None and (refusal := self._after_runaway(check, tol)) is not None:
            return refusal
        if found.better is not None or not (found.is_minimum or at_floor):
            return found
        return self._by_values(found, check)

    def _by_values(self, found: Verdict, check: QuadraticCheck) -> Verdict:
        """What the derivatives cannot see: singular terms, plateaus, and crossing branches."""
        iterate, attainable, second_order = self.iterate, check.attainable, check.second_order
        hessian = iterate.hessian if second_order else iterate.linearization.objective_hessian
        given = iterate, slope_of(iterate), hessian, check.descent, attainable
        better, is_in_doubt = Escapes(*given).search()
        if better is not None or is_in_doubt:
            return Verdict(False, better, SINGULAR)
        if second_order:
            better = Plateaus(*given).search()
        if better is None and found.is_minimum:
            better = lower_branch(iterate, self.objective_scale, self.largest)
        return found if better is None else Verdict(False, better)

    def _quadratic_check(self, tol: float, attainable: float, second_order: bool) -> QuadraticCheck:
        iterate, terms, allowed = self.iterate, self._terms, self._allowed(tol)
        return QuadraticCheck(
            iterate=iterate,
            descent=Descent(iterate, terms, self.objective_scale, allowed, tol),
            magnitude=magnitudes(iterate, terms),
            is_vanishing=self.objective_scale > 2 * abs(iterate.values.objective),
            allowed=allowed,
            attainable=attainable,
            level=attainable + NOISE * (self.round_off + ROUND_OFF * terms.second_order),
            second_order=second_order,
        )

    def _after_runaway(self, check: QuadraticCheck, tol: float) -> Verdict | None:
        """Down a valley without end, x grows until its round-off hides curvature and gain.

        Round-off that the run itself has made excuses nothing, and the slopes must be level. The
        gradient's round-off may absorb a slope, so values along the run must be level too.
        """
        value, terms = self.iterate.values.objective, self._terms.second_order
        share = max(tol, UNRESOLVED)
        if NOISE * ROUND_OFF * terms <= share * abs(value):
            return None
        start, first_value, first_terms = at_start(self.iterate)
        level = share * (abs(value) + abs(first_value)) + NOISE * ROUND_OFF * first_terms
        if not (value < first_value and NOISE * ROUND_OFF * terms > level):
            return None
        onward = math.sqrt(share) * (self.iterate.x - start)  # a minimum is level over this step
        if not (check.gain_by_slopes() > level or check.descent.change_over(onward) > level):
            return None
        is_lost = ENERGY_SHARE**2 * terms > abs(value) + abs(first_value) + first_terms
        return Verdict(False, remark=RUNAWAY, is_lost=is_lost)

    def _allowed(self, tol: float) -> float:
        return tol * self.objective_scale + self.round_off

    @property
    def _is_swamped(self) -> bool:
        """By the state equation's round-off. A degenerate constraint may have any multiplier."""
        terms, first = self._terms, self._states.local_size
        costs = self.iterate.multipliers[:first] * terms.rows[:first]
        whole = abs(self.iterate.values.objective) + terms.first_order + terms.second_order
        return ROUND_OFF * math.sqrt(self._space.dot(costs, costs)) > LEAST_ACCURACY * whole

    def _start_was_far(self, tol: float) -> bool:
        """Whether earlier sizes loosen the test, although the solution is not zero."""
        iterate, sizes = self.iterate, self._space.components.sizes(self.iterate.x)
        has_vanished = sizes < VANISHED * np.asarray(self.largest)
        if not has_vanished.any():
            return False
        anew, allowed = Convergence(iterate, []), self._allowed(tol)
        value = iterate.values.objective
        entries = self._space.components.spread(has_vanished.astype(float)) > 0
        if not MARGIN * allowed > anew._allowed(tol):
            is_off = anew.measures().infeasibility > tol
            return is_off and objective_at_zero(iterate, entries) > value + allowed
        # The objective may tend to zero if it is zero there, or is round-off of its value there.
        at_zero = abs(objective_at_zero(iterate, entries))
        if at_zero == 0 and self._terms.second_order > self._terms.first_order:
            return has_slope_at_zero(iterate, entries, magnitudes(iterate, self._terms))
        return at_zero == math.inf or 0 < EPSILON * at_zero < abs(value)

    def _state_error(self, sizes: Vector) -> float:
        lengths = self._correction_sizes
        return float(quotients(lengths, np.maximum(sizes, lengths)).max(initial=0.0))

    @cached_property
    def _correction_sizes(self) -> Vector:
        return self._states.components.sizes(self.iterate.newton)

    @cached_property
    def _row_error(self) -> float:
        """Residuals against their terms: by component, and for each side constraint."""
        first, components = self._states.local_size, self._states.components
        violations, terms = self.iterate.violations, self._terms.rows
        if components.count > 1:
            noise = self._space.zeros()
            noise[:first] = components.spread(UNRESOLVED * self._amplified) * self._states.signs
            terms = terms + np.abs(self.iterate.linearization.jacobian.apply(noise))
        of_states = quotients(*components.sizes_of(violations[:first], terms[:first]))
        of_sides = np.abs(violations[first:])
        of_sides = quotients(of_sides, np.maximum(terms[first:], of_sides))
        return min(self._space.max(np.concatenate([of_states, of_sides])), 1.0)

    @cached_property
    def _amplified(self) -> Vector:
        """By component, the error in the state if each row's terms were wrong by their own size."""
        first, errors = self._states.local_size, np.zeros_like(self._terms.rows)
        errors[:first] = self._states.random() * self._terms.rows[:first]
        return self._states.components.sizes(self.iterate.state_correction(errors))

    @property
    def _costs_of_rows(self) -> RowCosts:
        multipliers, costs = self.iterate.multipliers, self.iterate.multipliers * self._terms.rows
        drift, square = self._space.dots((multipliers, self.iterate.violations), (costs, costs))
        return RowCosts(abs(drift), math.sqrt(square))

    def _is_feasible_to_round_off(self, tol: float) -> bool:
        return (
            self._row_error <= max(tol, ROUND_OFF)
            and self._costs_of_rows.of_violations <= tol * self.objective_scale + self.round_off
            and (
                self._state_error(self.state_sizes) <= tol
                or self._state_error(self._sizes + ROUND_OFF / tol * self._amplified) <= tol
            )
        )


def _share(error: float, scale: float) -> float:
    return quotient(error, error + scale) if math.isfinite(error) else 1.0
