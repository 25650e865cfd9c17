"""Pointwise bounds."""

from dataclasses import dataclass

import numpy as np

from .space import Mask, Space, Vector


@dataclass(frozen=True)
class Box:
    """lower <= x <= upper. Entries may be infinite; equal bounds fix a value."""

    lower: Vector
    upper: Vector

    def __getitem__(self, entries: slice) -> "Box":
        return Box(self.lower[entries], self.upper[entries])

    @property
    def fixed(self) -> Mask:
        return self.lower == self.upper

    @property
    def is_bounded(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def project(self, x: Vector) -> Vector:
        above = np.maximum(x, self.lower)
        return np.minimum(above, self.upper, out=above)  # np.clip takes twice as long

    def steps_from(self, x: Vector, fraction: float = 1.0) -> "Box":
        """The steps that go at most `fraction` of the way from x to each bound."""
        return Box(fraction * (self.lower - x), fraction * (self.upper - x))

    def distance(self, x: Vector, gradient: Vector) -> Vector:
        """How far each entry can go downhill: the square of Coleman and Li's scaling."""
        return np.where(gradient < 0, self.upper - x, x - self.lower)

    def longest_step(self, space: Space, x: Vector, direction: Vector) -> float:
        """The largest t for which x + t * direction stays in the box."""
        moving = direction != 0
        return space.min(self.distance(x, -direction)[moving] / np.abs(direction[moving]))

    def touched_by(self, x: Vector) -> Mask:
        """The entries, other than fixed ones, that lie on or beyond a bound."""
        return ~self.fixed & ((x <= self.lower) | (x >= self.upper))

    def keep_inside(self, x: Vector) -> Vector:
        """The nearest floating-point numbers strictly between the bounds."""
        x = self.project(x)
        on_lower, on_upper = x == self.lower, x == self.upper
        x[on_lower] = np.nextafter(x[on_lower], self.upper[on_lower])
        x[on_upper] = np.nextafter(x[on_upper], self.lower[on_upper])
        return x
