"""Searches by values among controls of which the derivatives know next to nothing."""

import math
from contextlib import suppress

import numpy as np

from .descent import CLEAR_RISE, STRIDE, TRIALS, Descent
from .iterate import Iterate, slope_of
from .protocol import Breakdown, LinearMap
from .space import Mask, Vector
from .standard.units import shares

SHRUNK = 1e-200  # of an entry: zero, even after a step that was sized by a vanishing curvature
FAR = STRIDE**TRIALS  # where a search would end. An entry that does nothing there needs none.
BISECTIONS = 25  # of that factor's logarithm. They place an edge to five digits.


class Plateaus:
    """Such controls do not move the state, so they take their steps alone."""

    def __init__(
        self, iterate: Iterate, slope: Vector, hessian: LinearMap, descent: Descent, allowed: float
    ) -> None:
        """`allowed` is the gain that does not matter."""
        self._iterate, self._hessian, self._descent = iterate, hessian, descent
        self._space, self._slope, self._allowed = iterate.model.variables, slope, allowed
        self._is_free = ~iterate.model.box.fixed
        self._is_free[: iterate.model.states.local_size] = False

    def search(self) -> Vector | None:
        """A lower point, if one is found."""
        better = self._out_of_saturation()
        return self._off_zero() if better is None else better

    def _out_of_saturation(self) -> Vector | None:
        """As of tanh(u) or exp(-u) for a large u: over its component's size, an entry seems to
        have no effect. If values deny that, bisection looks for the plateau's edge.
        """
        x, slope, space = self._iterate.x, self._slope, self._space
        size = np.maximum(np.abs(x), space.components.spread(space.components.sizes(x)))
        terms = size * (np.abs(slope) + np.abs(self._hessian(space.signs * size)))
        is_flat = self._is_free & (x != 0) & (terms <= self._allowed * shares(space))
        if not space.any(is_flat):
            return None
        factors = np.where(slope * x < 0, 2.0, SHRUNK)
        gain = self._descent.gain_at(self._scaled(factors**is_flat))
        if abs(gain) <= CLEAR_RISE * self._allowed:
            return None
        masks = self._by_component(is_flat)
        together = [is_flat] if len(masks) > 1 else []  # as the coordinates of a source far away
        found = (self._beyond_edge(factors**each) for each in together + masks)
        return next((each for each in found if each is not None), None)

    def _beyond_edge(self, factors: Vector) -> Vector | None:
        """The lowest point among powers of these factors, up to the first."""
        best, lowest, good, bad, power = None, math.inf, 0.0, 1.0, 1.0
        for _ in range(BISECTIONS):
            x = self._scaled(factors**power)
            gain = self._descent.gain_at(x)
            found = self._descent.lower_point(x, lowest) if gain > self._allowed else None
            best, lowest = found or (best, lowest)
            good, bad = (power, bad) if found or abs(gain) <= self._allowed else (good, power)
            if good == bad:
                break
            power = (good + bad) / 2
        return best

    def _scaled(self, factors: Vector) -> Vector:
        return self._iterate.model.box.keep_inside(factors * self._iterate.x)

    def _off_zero(self) -> Vector | None:
        """As for u1 u2 u3 at zero, where no derivative gives the components a size.

        Each first moves alone, which finds its length. They then move together, with one sign
        changed at a time, so that each product of theirs takes every sign that it can.
        """
        masks, together = self._by_component(self._idle_entries()), self._space.zeros()
        for mask in masks:
            better, length = self._alone(mask.astype(float))
            if better is not None:
                return better
            together += length * mask
        if len(masks) < 2 or not self._has_effect(together):
            return None
        for turned in [np.zeros_like(self._is_free), *masks]:
            step = np.where(turned, -together, together)
            if (better := self._descent.by_higher_terms(step, self._allowed)[0]) is not None:
                return better
        return None

    def _alone(self, step: Vector) -> tuple[Vector | None, float]:
        """A lower point, and the length that changes the Lagrangian."""
        if not self._has_effect(step):
            return None, 1.0
        better, length = self._descent.by_higher_terms(step, self._allowed)
        if better is None and self._space.sum(step) > 1:
            better = self._entry_by_entry(length * step)
        return better, length

    def _has_effect(self, step: Vector) -> bool:
        x, keep_inside = self._iterate.x, self._iterate.model.box.keep_inside
        gains = (self._descent.gain_at(keep_inside(x + far * step)) for far in (FAR, -FAR))
        return not all(abs(gain) <= self._allowed for gain in gains)

    def _entry_by_entry(self, step: Vector) -> Vector | None:
        """Parts of a field may gain by either sign. The slopes on both sides of zero tell which."""
        iterate, pulls = self._iterate, []
        with suppress(Breakdown):
            for side in (step, -step):
                there = iterate.model.linearize(iterate.model.box.keep_inside(iterate.x + side))
                pulls.append(np.maximum(-side * slope_of(iterate, there), 0.0))
        iterate.model.linearize(iterate.x)  # all linearisations share their matrices
        if len(pulls) < 2 or not self._space.any(pulls[0] != pulls[1]):
            return None
        return self._descent.by_higher_terms(np.sign(pulls[0] - pulls[1]) * step, self._allowed)[0]

    def _idle_entries(self) -> Mask:
        """Those whose slope, column of the Jacobian and row of the Hessian are exactly zero.

        Where a whole component is zero, the Hessian of a form such as |u| u proves nothing.
        """
        iterate, components = self._iterate, self._space.components
        jacobian, probe = iterate.linearization.jacobian, self._space.signs
        is_idle = self._is_free & (iterate.linearization.gradient == 0)
        if not self._space.any(is_idle):
            return is_idle
        is_idle &= jacobian.apply_transpose(jacobian.apply(probe)) == 0
        is_zero = components.spread(components.sizes(iterate.x)) == 0
        return is_idle & ((self._hessian(probe) == 0) | (is_zero & (iterate.model.states.size > 0)))

    def _by_component(self, entries: Mask) -> list[Mask]:
        components = self._space.components
        indices = np.flatnonzero(components.sums(entries))
        return [entries & (components.labels == index) for index in indices]
