"""Trust-region steps along the linearised constraints, from Lanczos' process."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..lanczos import KrylovSpace, krylov_spaces
from ..protocol import LinearMap
from ..space import EPSILON, Vector
from ..trust_region import negligible_gradient, step_to_sphere
from .point import Point


@dataclass(frozen=True)
class Constants:
    iterations: int = 300
    boundary_rtol: float = 0.03
    """A step on the boundary is no Newton step, so more accuracy buys nothing."""
    radius_rtol: float = 1e-4
    newton_steps: int = 50


CONSTANTS = Constants()


@dataclass(frozen=True)
class LanczosStep:
    step: Vector
    length: float
    iterations: int
    on_boundary: bool
    curvatures: tuple[float, float] = 1.0, 1.0
    """The least and the largest that were seen, against the preconditioner's."""
    inverse: LinearMap = np.zeros_like
    """Of the Hessian, within the Krylov space that the step came from."""

    @property
    def is_concave(self) -> bool:
        return self.curvatures[0] < 0


def gltr(
    point: Point, gradient: Vector, hessian: LinearMap, radius: float, rtol: float
) -> Callable[..., LanczosStep]:
    """Minimise gradient . s + s . hessian(s) / 2 in the preconditioner's norm, as in section 5 of
    Conn et al. Unlike Steihaug's, it goes on at the boundary.

    It returns the step as a function of the radius, since any smaller one takes no further solve.
    The minimiser follows the strongest negative curvature alone. With `spread`, all have a share.
    """
    krylov, limit, left = None, CONSTANTS.iterations, 1.0
    for krylov in krylov_spaces(point.space, gradient, hessian, point.projection, limit):
        coordinates, on_boundary, _ = _minimiser(krylov, radius)
        before, left = left, krylov.next_norm * abs(coordinates[-1]) / krylov.first_norm
        decrease = krylov.first_norm * abs(coordinates[0]) / 2
        enough = min(rtol, negligible_gradient(decrease) / krylov.first_norm)
        if left <= max(enough, CONSTANTS.boundary_rtol * on_boundary):
            break
        if left**2 <= enough * before and not on_boundary:  # at this rate, one more will do
            krylov = krylov.extended(point.space, hessian)
            break

    def within(radius: float, *, spread: bool = False) -> LanczosStep:
        if krylov is None:
            return LanczosStep(point.space.zeros(), 0.0, 0, on_boundary=False)
        coordinates, on_boundary, curvatures = _minimiser(krylov, radius, spread)
        length = float(np.linalg.norm(coordinates))
        step = coordinates @ krylov.basis
        inverse = partial(krylov.inverse, point.space)
        return LanczosStep(step, length, len(coordinates), on_boundary, curvatures, inverse)

    return within


def steihaug(
    point: Point, gradient: Vector, hessian: LinearMap, radius: float, rtol: float
) -> LanczosStep:
    """Steihaug and Toint's step, in the norm of `point.space`.

    Its iterates come from an orthogonal basis, since short recurrences cannot get past stiff modes.
    """
    space, step, count = point.space, point.space.zeros(), 0
    spaces = krylov_spaces(space, gradient, hessian, point.projection, CONSTANTS.iterations)
    for count, krylov in enumerate(spaces, start=1):
        values, vectors = krylov.matrix.eigenpairs()
        coordinates = vectors @ (vectors[0] / np.where(values == 0, -EPSILON, values))
        aim = -krylov.first_norm * coordinates @ krylov.basis
        if values[0] <= 0 or space.norm(aim) > radius:
            downhill = aim - step if values[0] > 0 else step - aim
            length = step_to_sphere(space, step, downhill, radius, lambda v: space.weights * v)
            step, curvatures = step + length * downhill, (values[0], values[-1])
            return LanczosStep(step, radius, count, on_boundary=True, curvatures=curvatures)
        step = aim
        if krylov.next_norm * abs(coordinates[-1]) <= rtol:
            break
    return LanczosStep(step, space.norm(step), count, on_boundary=False)


def _minimiser(
    krylov: KrylovSpace, radius: float, spread: bool = False
) -> tuple[Vector, bool, tuple[float, float]]:
    """Its coordinates, whether it lies on the boundary, and the extreme Ritz values."""
    values, vectors = krylov.matrix.eigenpairs()
    coordinates, on_boundary = _small_problem(values, krylov.first_norm * vectors[0], radius)
    if spread and (down := values < 0).any():
        shares = np.copysign(values[down], coordinates[down]) / np.linalg.norm(values[down])
        coordinates[down] = shares * np.linalg.norm(coordinates[down])
    return vectors @ coordinates, on_boundary, (float(values[0]), float(values[-1]))


def _small_problem(values: Vector, slopes: Vector, radius: float) -> tuple[Vector, bool]:
    """The exact solution for a diagonal Hessian, and whether it lies on the boundary."""
    if values[0] > 0 and np.linalg.norm(newton := -slopes / values) <= radius:
        return newton, False
    # Newton's method on 1 / |s| converges from the left (More and Sorensen).
    values = values - min(values[0], 0.0)
    shift = max(abs(slopes[0]) / radius - values[0], EPSILON * np.linalg.norm(slopes) / radius)
    for _ in range(CONSTANTS.newton_steps):
        step = -slopes / (values + shift)
        length = float(np.linalg.norm(step))
        if length <= (1 + CONSTANTS.radius_rtol) * radius:
            break
        shift += (length / radius - 1) * length**2 / float(step**2 @ (1 / (values + shift)))
    if length < radius:  # the hard case
        step[0] = math.copysign(math.sqrt(radius**2 - length**2 + step[0] ** 2), step[0])
    return step, True
