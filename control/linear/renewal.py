"""When to renew a factorisation or a preconditioner that was made for an earlier matrix."""

import math

from .settings import CHECK, Recipe


class Renewal:
    """Costs are counted in applications of it."""

    def __init__(self, recipe: Recipe, solves: int = 0) -> None:
        self._recipe = recipe
        self.is_stale = False
        self._fresh_pace = self._latest_pace = 0.0  # costs per digit
        self._wasted, self._spent, self._digits = 0.0, recipe.rebuild_cost, 0.0
        self.solves = solves
        """With the present matrix."""
        self._expected_solves, self._wasted_before = 0, 0.0

    def is_due(self, matrix_is_new: bool) -> bool:
        """Call it before each solve."""
        recipe, served = self._recipe, self.solves
        self.solves = 1 if matrix_is_new else served + 1
        self.is_stale |= matrix_is_new
        if not self.is_stale:
            return False
        if matrix_is_new and served == 1 and recipe.rebuild_cost:
            # Time steps share it, so it ages with each solve. The average cost is least if it is
            # renewed when a solve costs more than that.
            return self._latest_pace * self._digits > self._spent
        if matrix_is_new:  # it will serve about as often as the last did
            self._expected_solves, self._wasted_before = served, self._wasted
        self._wasted += CHECK * recipe.is_exact
        each = (self._wasted - self._wasted_before) / self.solves
        return max(self._wasted, self._solves_to_come * each) >= recipe.rebuild_cost

    def patience(self, digits: float) -> float:
        """The most iterations that a solve should take."""
        if self.is_stale:
            affordable = self._recipe.rebuild_cost / max(self._solves_to_come, 1)
            return self._expected(digits) + 2 * affordable + 1
        return self._recipe.slowest_pace * (digits + 2)

    def record(self, iterations: int, digits: float) -> None:
        cost, digits = iterations * (1 + self._recipe.overhead), max(digits, 1.0)
        self._spent, self._digits = self._spent + cost, self._digits + digits
        if self.is_stale:
            self._wasted += max(cost - self._expected(digits), 0.0)
            self._latest_pace = cost / digits
        else:
            self._fresh_pace = max(self._fresh_pace, cost / digits)

    @property
    def _solves_to_come(self) -> int:
        """With the present matrix, and counting the present one."""
        return self._expected_solves - self.solves + 1

    def _expected(self, digits: float) -> float:
        """With a fresh one. Old factors are iterated on only after a substitution."""
        return 0.0 if self._recipe.is_exact else math.ceil(self._fresh_pace * digits)
