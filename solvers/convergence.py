"""The one test of convergence, for all methods. Its formulas are in docs/convergence.md.

`measures` are cheap, and say when to ask for a `verdict`. A verdict rests on true residuals and on
the Hessian itself, so no unit and no estimated scale can change it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .curvature import (
    FLAT,
    Curvature,
    TangentModel,
    curvature_search,
    hidden_steps,
    newton_decrement,
)
from .descent import Descent
from .iterate import Iterate
from .singularities import Escapes
from .space import EPSILON, ROUND_OFF, Vector, quotient, quotients
from .terms import at_start, derivatives_hold_over, may_be_zero, terms_of

# Relative errors need a floor for what is zero at the solution. Each floor puts the default tol a
# little above round-off.
VANISHED = 1e-5  # of the largest size that a component has had
UNRESOLVED = 1e-7  # of the terms that cancel in a sum
ENERGY_SHARE = 1e-8  # of the objective's second-order terms; x is then right to 1e-12
GAP_SHARE = 0.1  # of tol. Unlike the decrement, the gap is an error of the objective as it stands.
MARGIN = 0.1  # one digit
NOISE = 100.0  # times the typical round-off: what it does not exceed
LEAST_ACCURACY = 1e-3  # of the objective's terms: round-off beyond it excuses nothing
MOSTLY_LEFT = 0.9  # an optimality whose decrement is several times the objective
WEAK = 1e-3  # of the objective. Beside an inflection, the default tol leaves a tenth of that.
BLURRED = 1e4  # times a flat curvature: up to here, the solves' errors may hide a smaller one

# Hessian products in the search for the least curvature: as things are, and with a factorisation.
FIRST_BUDGET, BUDGET = 100, 300
EXHAUSTIVE_UP_TO = 2000  # controls, for which the search may span the whole space
IF_UNSTABLE = (
    "If the state is unstable, shorten the time, or choose PrimalDualOptions(factorize=True)."
)
SWAMPED = "The equation amplifies round-off until the objective is lost in it. " + IF_UNSTABLE
HIDDEN = "Curvatures differ too widely to tell whether this is a minimum. " + IF_UNSTABLE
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


@dataclass(frozen=True)
class Verdict:
    is_minimum: bool
    better: Vector | None = None
    """A point with a lower Lagrangian, if the check came upon one."""
    remark: str = ""
    is_lost: bool = False
    """Whether x has grown so far that its round-off exceeds all that the objective has been."""


class RowCosts(NamedTuple):
    """By how much meeting the rows would change the objective."""

    of_violations: float
    of_terms: float
    """If each row were wrong by its terms."""


class Convergence:
    def __init__(self, iterate: Iterate, largest: list[float]) -> None:
        """`largest` holds the largest size so far of each component of x, and is updated."""
        self._iterate, self.largest = iterate, largest
        space = iterate.model.variables
        self._space, self._states = space, iterate.model.states
        sizes = space.components.sizes(iterate.x)
        vanished = np.maximum(sizes, largest or 0.0)
        largest[:], vanished = vanished.tolist(), VANISHED * vanished
        self._sizes = (sizes + vanished)[: self._states.components.count]
        self._terms = terms_of(iterate, space.components.spread(vanished))

    def measures(self) -> Measures:
        iterate, value = self._iterate, abs(self._iterate.values.objective)
        # A constant in the objective should not make the control less accurate.
        scale = (
            min(value, self._terms.first_order + self._terms.second_order)
            + ENERGY_SHARE * self._terms.second_order
        )
        optimality = max(
            math.sqrt(_share(iterate.decrement, scale)), _share(iterate.gap, self.gap_scale)
        )
        drift, row_cost = self._costs_of_rows
        infeasibility = max(
            self._state_error(self.state_sizes),
            self._row_error,
            _share(drift, self.objective_scale + UNRESOLVED * row_cost),
        )
        return Measures(iterate.values.objective, optimality, infeasibility)

    @property
    def objective_scale(self) -> float:
        """What an error of the objective is held against."""
        floor = UNRESOLVED * self._terms.first_order + ENERGY_SHARE**2 * self._terms.second_order
        return abs(self._iterate.values.objective) + floor

    @property
    def gap_scale(self) -> float:
        return GAP_SHARE * self.objective_scale

    @property
    def round_off(self) -> float:
        """In the Lagrangian's value."""
        terms = (
            abs(self._iterate.values.objective)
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
            anew = Convergence(self._iterate, self.largest)
            if anew.measures().error > tol and not at_floor:
                return Verdict(False)
            return anew.verdict(tol, at_floor=at_floor, second_order=second_order)
        if ENERGY_SHARE * self._terms.second_order > abs(self._iterate.values.objective):
            shake = VANISHED * self._space.signs * self._terms.magnitude
            if not derivatives_hold_over(self._iterate, shake):
                self._terms = replace(self._terms, second_order=0.0)
        if self._is_swamped:
            return Verdict(False, remark=SWAMPED)
        iterate, allowed = self._iterate, self._allowed(tol)
        # Values alone place a minimiser only to the root of the precision.
        attainable = allowed + at_floor * EPSILON * self._terms.second_order
        if iterate.gap > attainable or (at_floor and not self._is_feasible_to_round_off(tol)):
            return Verdict(False)
        found = self._by_quadratic_model(allowed, attainable, second_order)
        if found.better is None and (refusal := self._after_runaway(tol)) is not None:
            return refusal
        if found.better is not None or not (found.is_minimum or at_floor):
            return found
        hessian = iterate.hessian if second_order else iterate.linearization.objective_hessian
        better, is_in_doubt = Escapes(iterate, hessian, attainable).search()
        return Verdict(False, better, SINGULAR) if better is not None or is_in_doubt else found

    def _by_quadratic_model(self, allowed: float, attainable: float, second_order: bool) -> Verdict:
        model, curvature, better = self._examine(allowed, second_order)
        if better is not None:
            return Verdict(False, better)
        descent = self._descent(allowed)
        # Along flat directions there is no bound, so the step is tried whatever it promises.
        is_bounded = curvature.least > curvature.flat
        enough = 2 * allowed if is_bounded and model.gain_by_release is None else 0.0
        bound, step = newton_decrement(model, curvature, enough, self._budget)
        if bound > enough and (better := descent.as_modelled(model, step)) is not None:
            return Verdict(False, better)
        if model.gain_by_release is not None and model.gain_by_release(step) > allowed:
            return Verdict(False)
        if is_bounded and curvature.is_settled:
            found = Verdict(bound <= 2 * attainable)
            if found.is_minimum and curvature.least <= BLURRED * curvature.flat:
                found = self._search_where_flat(model, allowed, second_order)
        else:
            found = self._without_bound(model, curvature, step, allowed, attainable, second_order)
            found = replace(
                found,
                is_minimum=found.is_minimum and (curvature.is_settled or bound <= 2 * attainable),
            )
        if found.is_minimum and second_order and curvature.softest:
            for direction, bend in self._weak_directions(model, curvature, step):
                if (better := descent.by_higher_terms(model, direction, bend)) is not None:
                    return Verdict(False, better)
        return found

    def _without_bound(
        self,
        model: TangentModel,
        curvature: Curvature,
        newton: Vector,
        allowed: float,
        attainable: float,
        second_order: bool,
    ) -> Verdict:
        if self.measures().optimality > MOSTLY_LEFT:
            return Verdict(False, remark=HIDDEN)
        is_level = (
            self._first_order_gain(model, newton) <= attainable + NOISE * self._gradient_round_off
        )
        if curvature.is_settled:
            found = self._search_where_flat(model, allowed, second_order)
            return replace(found, is_minimum=found.is_minimum and is_level)
        remark = (
            f"Whether it is a minimum or a saddle stayed open after {self._budget} products with "
            "the Hessian."
        )
        return Verdict(is_level, remark=remark)

    def _weak_directions(
        self, model: TangentModel, curvature: Curvature, newton: Vector
    ) -> Iterator[tuple[Vector, float]]:
        """The softest, and Newton's, which leads to an inflection that flatter ones would hide."""
        assert curvature.softest is not None
        step, bend = curvature.softest()
        if not self._is_weak(step, bend):
            return
        yield step, max(bend, curvature.flat)
        if length := model.space.norm(newton):
            step = newton / length
            yield step, max(model.space.dot(step, model.hessian(step)), curvature.flat)

    def _is_weak(self, step: Vector, bend: float) -> bool:
        """Whether a curvature, over the size of x, is small beside the objective, or that is zero.

        Higher terms may then prevail, as they do at the inflection of x^3.
        """
        magnitude, components = self._terms.magnitude, self._space.components
        count, change = min(len(step), len(magnitude)), np.zeros_like(magnitude)
        change[len(change) - count :] = step[:count]
        reach = quotient(1.0, quotients(*components.sizes_of(change, magnitude)).max())
        value = abs(self._iterate.values.objective)
        return not bend * reach**2 > WEAK * value or 2 * value < self.objective_scale

    def _after_runaway(self, tol: float) -> Verdict | None:
        """Down a valley without end, x grows until its round-off hides curvature and gain.

        Round-off that the run itself has made excuses nothing, and the slopes must be level.
        """
        value, terms = self._iterate.values.objective, self._terms.second_order
        share = max(tol, UNRESOLVED)
        if NOISE * ROUND_OFF * terms <= share * abs(value):
            return None
        first_value, first_terms = at_start(self._iterate)
        level = share * (abs(value) + abs(first_value)) + NOISE * ROUND_OFF * first_terms
        if not value < first_value or NOISE * ROUND_OFF * terms <= level:
            return None
        model = self._iterate.tangent_model(thorough=False)
        newton = newton_decrement(model, Curvature(0.0, FLAT, True), 0.0, self._budget)[1]
        if self._first_order_gain(model, newton) <= level:
            return None
        is_lost = ENERGY_SHARE**2 * terms > abs(value) + abs(first_value) + first_terms
        return Verdict(False, remark=RUNAWAY, is_lost=is_lost)

    def _allowed(self, tol: float) -> float:
        return tol * self.objective_scale + self.round_off

    @property
    def _is_swamped(self) -> bool:
        """By the state equation's round-off. A degenerate constraint may have any multiplier."""
        terms, first = self._terms, self._states.local_size
        costs = self._iterate.multipliers[:first] * terms.rows[:first]
        whole = abs(self._iterate.values.objective) + terms.first_order + terms.second_order
        return ROUND_OFF * math.sqrt(self._space.dot(costs, costs)) > LEAST_ACCURACY * whole

    def _start_was_far(self, tol: float) -> bool:
        """Whether earlier sizes loosen the test, although the solution is not zero."""
        iterate, sizes = self._iterate, self._space.components.sizes(self._iterate.x)
        has_vanished = sizes < VANISHED * np.asarray(self.largest)
        if not has_vanished.any():
            return False
        anew, allowed = Convergence(iterate, []), self._allowed(tol)
        entries = self._space.components.spread(has_vanished.astype(float)) > 0
        if not MARGIN * allowed > anew._allowed(tol):
            is_off = anew.measures().infeasibility > tol
            return is_off and not may_be_zero(iterate, entries, allowed)
        to_gain = iterate.decrement + iterate.gap + self._costs_of_rows.of_violations
        is_near = to_gain < MARGIN * abs(iterate.values.objective)
        return is_near or not may_be_zero(iterate, entries, math.inf)

    def _first_order_gain(self, model: TangentModel, newton: Vector) -> float:
        """If each entry moved by its own size, from here or after the Newton step.

        A convex objective gains no more than that.
        """
        count = min(len(model.gradient), len(self._terms.magnitude))
        magnitude = self._terms.magnitude[len(self._terms.magnitude) - count :]
        there, dot = model.project(model.gradient + model.hessian(newton))[1], self._space.dot
        on_the_way = abs(dot(model.gradient, newton))
        return min(
            dot(np.abs(model.gradient[:count]), magnitude),
            dot(np.abs(there[:count]), magnitude) + on_the_way,
        )

    @property
    def _gradient_round_off(self) -> float:
        return self.round_off + ROUND_OFF * self._terms.second_order

    def _examine(
        self, allowed: float, second_order: bool
    ) -> tuple[TangentModel, Curvature, Vector | None]:
        """The least curvature, and a better point if that is negative."""
        model = self._iterate.tangent_model(thorough=False)
        if model.is_regularization and not second_order:
            return model, Curvature(1.0, 0.0, is_settled=True), None
        may_factorize = self._iterate.model.factorization_is_cheap
        budget = FIRST_BUDGET if may_factorize else self._budget
        curvature, better = self._search(model, budget, allowed, second_order)
        is_blurred = better is None and curvature.has_converged and not curvature.is_settled
        if is_blurred and curvature.resolution > math.sqrt(EPSILON):  # better solves will do
            accuracy = MARGIN * curvature.resolution
            model = self._iterate.tangent_model(thorough=False, accuracy=accuracy)
            curvature, better = self._search(model, budget, allowed, second_order)
        if (
            better is None
            and not curvature.is_settled
            and (may_factorize or curvature.has_converged)
        ):
            model = self._iterate.tangent_model(thorough=True)
            curvature, better = self._search(model, self._budget, allowed, second_order)
        return model, curvature, better

    def _search(
        self, model: TangentModel, budget: int, allowed: float, second_order: bool
    ) -> tuple[Curvature, Vector | None]:
        """It goes on past negative curvature too weak to matter, as on a curve of minima."""
        descent = self._descent(allowed)
        for curvature in curvature_search(model, budget):
            if second_order and curvature.direction is not None:
                for step in (curvature.direction, -curvature.direction):
                    if (better := descent.as_modelled(model, step)) is not None:
                        return curvature, better
        return curvature, None

    def _descent(self, allowed: float) -> Descent:
        first, energy = self._states.local_size, max(self.objective_scale, self._terms.second_order)
        leeway = UNRESOLVED * self._terms.rows[first:] + np.abs(self._iterate.violations[first:])
        return Descent(self._iterate, allowed, energy, leeway)

    def _search_where_flat(
        self, model: TangentModel, allowed: float, second_order: bool
    ) -> Verdict:
        """A poor preconditioner can make any direction look flat.

        Along one that is, the multipliers' error may bend the Lagrangian, so only a fall of the
        objective shows a saddle. A Newton step on which the two disagree shows nothing.
        """
        iterate, (newton, concave) = self._iterate, hidden_steps(model, self._budget)
        descent, is_sure = self._descent(allowed), True
        for step in [newton, concave, -concave] if second_order else [newton]:
            if (x := descent.as_modelled(model, step)) is None:
                continue
            if iterate.model.evaluate(x).objective < iterate.values.objective:
                return Verdict(False, x)
            is_sure &= step is not newton
        return Verdict(is_sure)

    @property
    def _budget(self) -> int:
        controls = self._iterate.model.controls.size
        return max(controls, BUDGET) if controls <= EXHAUSTIVE_UP_TO else BUDGET

    def _state_error(self, sizes: Vector) -> float:
        lengths = self._correction_sizes
        return float(quotients(lengths, np.maximum(sizes, lengths)).max(initial=0.0))

    @cached_property
    def _correction_sizes(self) -> Vector:
        return self._states.components.sizes(self._iterate.newton)

    @cached_property
    def _row_error(self) -> float:
        """Residuals against their terms: by component, and for each side constraint."""
        first, components = self._states.local_size, self._states.components
        violations, terms = self._iterate.violations, self._terms.rows
        if components.count > 1:
            noise = np.zeros_like(self._terms.magnitude)
            noise[:first] = components.spread(UNRESOLVED * self._amplified) * self._states.signs
            terms = terms + np.abs(self._iterate.linearization.jacobian.apply(noise))
        of_states = quotients(*components.sizes_of(violations[:first], terms[:first]))
        of_sides = np.abs(violations[first:])
        of_sides = quotients(of_sides, np.maximum(terms[first:], of_sides))
        return min(self._space.max(np.concatenate([of_states, of_sides])), 1.0)

    @cached_property
    def _amplified(self) -> Vector:
        """By component, the error in the state if each row's terms were wrong by their own size."""
        first, errors = self._states.local_size, np.zeros_like(self._terms.rows)
        errors[:first] = self._states.random() * self._terms.rows[:first]
        return self._states.components.sizes(self._iterate.state_correction(errors))

    @property
    def _costs_of_rows(self) -> RowCosts:
        multipliers, costs = self._iterate.multipliers, self._iterate.multipliers * self._terms.rows
        drift, square = self._space.dots((multipliers, self._iterate.violations), (costs, costs))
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
