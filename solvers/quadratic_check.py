"""The verdict's second stage: what the Hessian says of a feasible point, checked by values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from .curvature import (
    FLAT,
    Curvature,
    TangentModel,
    curvature_search,
    flat_steps,
    hidden_steps,
    newton_decrement,
)
from .descent import CLEAR_RISE, Descent
from .iterate import Iterate
from .space import EPSILON, Vector, quotient, quotients

SHARPER = 0.1  # than the accuracy that the least eigenvalue calls for: that of a second search
WEAK = 1e-3  # of the objective. Beside an inflection, the default tol leaves a tenth of that.
BLURRED = 1e4  # times a flat curvature: up to here, the solves' errors may hide a smaller one
FLAT_LINES = 8  # a random one misses a third of the time that a single cubic term is there

# Hessian products in the search for the least curvature: as things are, and with a factorisation.
FIRST_BUDGET, BUDGET = 100, 300
EXHAUSTIVE_UP_TO = 2000  # controls, for which the search may span the whole space


@dataclass(frozen=True)
class Verdict:
    is_minimum: bool
    better: Vector | None = None
    """A point with a lower Lagrangian, if the check came upon one."""
    remark: str = ""
    is_lost: bool = False
    """Whether x has grown so far that its round-off exceeds all that the objective has been."""


@dataclass(frozen=True, kw_only=True)
class QuadraticCheck:
    iterate: Iterate
    descent: Descent
    magnitude: Vector
    """Of each entry of x."""
    is_vanishing: bool
    """Whether the objective counts as zero."""
    allowed: float
    """The gain that does not matter."""
    attainable: float
    """The same for a bound on the gain, with the round-off that steps can no longer get below."""
    level: float
    """The same for a gain by slopes alone."""
    second_order: bool

    def verdict(self) -> Verdict:
        model, curvature, better = self._examine()
        if better is not None:
            return Verdict(False, better)
        # Along flat directions there is no bound, so the step is tried whatever it promises.
        is_bounded = curvature.least > curvature.flat
        enough = 2 * self.allowed if is_bounded and model.gain_by_release is None else 0.0
        bound, newton = newton_decrement(model, curvature, enough, self._budget)
        if bound > enough and (better := self.descent.as_modelled(model, newton)) is not None:
            return Verdict(False, better)
        if model.gain_by_release is not None and model.gain_by_release(newton) > self.allowed:
            return Verdict(False)
        is_near = bound <= 2 * self.attainable
        if not (is_bounded and curvature.is_settled):
            found = self._without_bound(model, curvature, newton, is_near=is_near)
        elif is_near and curvature.least <= BLURRED * curvature.flat:
            found = self._search_where_flat(model)
        else:
            found = Verdict(is_near)
        if found.is_minimum and self.second_order:
            better = self._by_higher_terms(model, curvature, newton)
            return found if better is None else Verdict(False, better)
        return found

    def gain_by_slopes(self) -> float:
        """With no regard to curvatures that round-off could hide."""
        model = self.iterate.tangent_model(thorough=False)
        newton = newton_decrement(model, Curvature(0.0, FLAT, True), 0.0, self._budget)[1]
        return self._first_order_gain(model, newton)

    def _examine(self) -> tuple[TangentModel, Curvature, Vector | None]:
        """The least curvature, and a better point if that is negative."""
        model = self.iterate.tangent_model(thorough=False)
        if model.is_regularization and not self.second_order:
            return model, Curvature(1.0, 0.0, is_settled=True), None
        may_factorize = self.iterate.model.factorization_is_cheap
        budget = FIRST_BUDGET if may_factorize else self._budget
        curvature, better = self._search(model, budget)
        is_blurred = better is None and curvature.has_converged and not curvature.is_settled
        if is_blurred and curvature.resolution > math.sqrt(EPSILON):  # better solves will do
            accuracy = SHARPER * curvature.resolution
            model = self.iterate.tangent_model(thorough=False, accuracy=accuracy)
            curvature, better = self._search(model, budget)
        is_open = better is None and not curvature.is_settled
        if is_open and (may_factorize or curvature.has_converged):
            model = self.iterate.tangent_model(thorough=True)
            curvature, better = self._search(model, self._budget)
        return model, curvature, better

    def _search(self, model: TangentModel, budget: int) -> tuple[Curvature, Vector | None]:
        """It goes on past negative curvature too weak to matter, as on a curve of minima."""
        suspects = model.suspects(self._like_step(self.iterate.x - self.iterate.model.start, model))
        for curvature in curvature_search(model, budget, suspects):
            if self.second_order and curvature.direction is not None:
                for step in (curvature.direction, -curvature.direction):
                    if (better := self.descent.as_modelled(model, step)) is not None:
                        return curvature, better
        return curvature, None

    def _without_bound(
        self, model: TangentModel, curvature: Curvature, newton: Vector, *, is_near: bool
    ) -> Verdict:
        is_level = self._first_order_gain(model, newton) <= self.level
        if curvature.is_settled:
            found = self._search_where_flat(model)
            return replace(found, is_minimum=found.is_minimum and is_level)
        remark = (
            f"Whether it is a minimum or a saddle stayed open after {self._budget} products with "
            "the Hessian."
        )
        return Verdict(is_level and is_near, remark=remark)

    def _search_where_flat(self, model: TangentModel) -> Verdict:
        """A poor preconditioner can make any direction look flat.

        Along one that is, the multipliers' error may bend the Lagrangian, so only a fall of the
        objective shows a saddle. A Newton step on which the two disagree shows nothing.
        """
        iterate, (newton, concave) = self.iterate, hidden_steps(model, self._budget)
        is_sure = True
        for step in [newton, concave, -concave] if self.second_order else [newton]:
            if (x := self.descent.as_modelled(model, step)) is None:
                continue
            if iterate.model.evaluate(x).objective < iterate.values.objective:
                return Verdict(False, x)
            is_sure &= step is not newton
        return Verdict(is_sure)

    def _first_order_gain(self, model: TangentModel, newton: Vector) -> float:
        """If each entry moved by its own size, from here or after the Newton step.

        A convex objective gains no more than that.
        """
        there, dot = model.project(model.gradient + model.hessian(newton))[1], model.space.dot
        return min(
            dot(np.abs(self._like_x(model.gradient)), self.magnitude),
            dot(np.abs(self._like_x(there)), self.magnitude) + abs(dot(model.gradient, newton)),
        )

    def _by_higher_terms(
        self, model: TangentModel, curvature: Curvature, newton: Vector
    ) -> Vector | None:
        for step, bend in self._weak_directions(model, curvature, newton):
            length = math.sqrt(2 * (CLEAR_RISE * self.attainable or 1.0) / (bend or 1.0))
            better = self.descent.by_higher_terms(length * step, self.attainable, model)[0]
            if better is not None:
                return better
        return None

    def _weak_directions(
        self, model: TangentModel, curvature: Curvature, newton: Vector
    ) -> Iterator[tuple[Vector, float]]:
        """Steps and their curvatures, if the least is small beside the objective over x's size.

        Higher terms may then prevail. Newton's step leads to an inflection that flatter directions
        would hide.
        """
        if curvature.softest is None:
            return
        (softest, bend), components = curvature.softest(), self.iterate.model.variables.components
        shares = quotients(*components.sizes_of(self._like_x(softest), self.magnitude))
        energy = bend * quotient(1.0, shares.max()) ** 2
        if energy > WEAK * abs(self.iterate.values.objective) and not self.is_vanishing:
            return
        if length := model.space.norm(newton):
            step = newton / length
            yield step, max(model.space.dot(step, model.hessian(step)), curvature.flat)
        yield softest, max(bend, curvature.flat)
        if bend <= curvature.flat:
            budget = self.iterate.model.controls.size
            others = flat_steps(model, softest, budget)
            for step in islice(others, min(FLAT_LINES, FIRST_BUDGET // budget)):
                yield step, curvature.flat

    def _like_x(self, step: Vector) -> Vector:
        """Without its slacks, or after zeros for the state."""
        step = step[: len(self.magnitude)]
        return np.pad(step, (len(self.magnitude) - len(step), 0))

    @staticmethod
    def _like_step(change: Vector, model: TangentModel) -> Vector:
        """The inverse of `_like_x`."""
        excess = len(change) - model.space.local_size
        return np.pad(change[max(excess, 0) :], (0, max(-excess, 0)))

    @property
    def _budget(self) -> int:
        controls = self.iterate.model.controls.size
        return max(controls, BUDGET) if controls <= EXHAUSTIVE_UP_TO else BUDGET
