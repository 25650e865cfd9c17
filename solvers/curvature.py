"""What the Hessian says about a point where the gradient is small: is it a minimum, and how near?

Curvatures are relative to a preconditioner P. Any P gives the same verdicts; a good one gives them
sooner.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from .lanczos import LOST, KrylovSpace, Projection, basis_size, krylov_spaces
from .protocol import LinearMap
from .space import EPSILON, ROUND_OFF, Space, Vector, quotient, reduced

# A random unit vector holds less than MISS / sqrt(n) of a given direction with about this chance.
MISS = 0.03
SURE = 5.0  # standard deviations: a part of the probe that its random one does not cancel
PROVED = 0.1  # the search proves this share of the least Ritz value, which is only an estimate
FLAT = 1e-13  # of the largest curvature: what round-off in the products leaves uncertain
PARALLEL = 1e-6  # of a cosine. Two random lines in a plane are so near once in a thousand times.
TAIL = 0.01  # the share of a decrement that conjugate gradients may leave to its bound


@dataclass(frozen=True)
class TangentModel:
    """The Lagrangian's quadratic model on the steps that keep the linearised constraints.

    Its Hessian holds multiplier over distance for each bound that is held, and its gradient is
    what those multipliers leave. A step holds the control alone, or x followed by slacks.
    """

    space: Space
    """With weights of about P's diagonal."""
    gradient: Vector
    hessian: LinearMap
    project: Projection
    moved: Callable[[Vector], tuple[Vector, Vector]]
    """From a step: the part of it that the bounds allow, and the x that this leads to."""
    probe: Vector
    """A random gradient, whose covariance is about P or more, and zero on fixed entries."""
    accuracy: float = ROUND_OFF
    """Of a product, relative to the Hessian's norm."""
    unevenness: float = 1.0
    """By how much P's norm may exceed that of this covariance."""
    is_regularization: bool = False
    """Whether P is the objective's own curvature in the control, and so no estimate."""
    slack_multipliers: Vector | None = None
    """For each entry of a step that is a slack, the multiplier of its constraint."""
    gain_by_release: Callable[[Vector], float] | None = None
    """To first order, from the bounds whose multiplier a Newton step would give the wrong sign."""

    @cached_property
    def dimension(self) -> float:
        """Of the steps, or more."""
        return max(self.space.sum(self.probe != 0), 1.0)

    @property
    def decrement(self) -> float:
        """g . P^-1 g."""
        return self._projected[1]

    def suspects(self, travelled: Vector) -> Vector:
        """An addition to the probe. A run goes furthest in the soft modes, and what it leaves of
        the gradient lies in those that it has not resolved.
        """
        (gradient, decrement), space = self._projected, self.space
        back = np.where(self.probe != 0, -space.weights * travelled, 0.0)
        # If the projection leaves only round-off, the second norm keeps it from filling the probe.
        sizes = max(math.sqrt(decrement), space.dual_norm(gradient)), space.dual_norm(back)
        return SURE * (gradient / (sizes[0] or math.inf) + back / (sizes[1] or math.inf))

    @cached_property
    def _projected(self) -> tuple[Vector, float]:
        step, gradient = self.project(self.gradient)
        return gradient, abs(self.space.dot(step, gradient))


@dataclass(frozen=True)
class Curvature:
    """The state of a search for the least eigenvalue of P^-1 H."""

    least: float
    """If `is_settled`, no eigenvalue lies below it. Otherwise none was seen."""
    flat: float
    """Smaller magnitudes than this cannot be told from zero."""
    is_settled: bool
    has_converged: bool = True
    """It has not settled for all that, if inexact products blur the small eigenvalues."""
    direction: Vector | None = None
    """A step of negative curvature, if one was found that is markedly stronger than the last."""
    resolution: float = 1.0
    """The accuracy of the products that the least eigenvalue calls for."""
    softest: Callable[[], tuple[Vector, float]] | None = None
    """The step of least curvature so far, and that curvature."""


def curvature_search(
    model: TangentModel, budget: int, suspects: Vector | float = 0.0
) -> Iterator[Curvature]:
    """What is known after each product.

    Conjugate gradients for H - theta P from a random vector cannot converge while they hold an
    eigenvector below theta. If they converge, there is none; if the budget ends, it is unknown.
    The modes that make up `suspects` are in that vector by more than chance.
    """
    space, start, offered, krylov = model.space, model.probe + suspects, 0.0, None
    for krylov in krylov_spaces(space, start, model.hessian, model.project, budget):
        value, flat, direction = krylov.lowest[0], FLAT * krylov.matrix.norm, None
        least = value - (1 - PROVED) * abs(value) - flat
        # Where P is less than the probe's covariance, those directions crowd out the others.
        rtol = MISS / max(math.sqrt(model.dimension), krylov.first_norm) / model.unevenness
        has_converged = least == value or krylov.solve(-least)[1] <= rtol
        resolution = quotient(abs(value), krylov.matrix.norm)
        is_sharp = model.accuracy <= max(ROUND_OFF, resolution)
        # The first Ritz vector that curves down is mostly made of modes that curve up.
        is_eigenvector = krylov.next_norm * abs(krylov.lowest[1][-1]) <= PROVED * abs(value)
        is_last = has_converged or len(krylov.basis) == basis_size(space, budget)
        if value < min(-flat, 2 * offered) and (is_eigenvector or is_last):
            direction, offered = krylov.lowest_step()
        is_settled = has_converged and is_sharp
        yield Curvature(
            least, flat, is_settled, has_converged, direction, resolution, krylov.lowest_step
        )
        if has_converged:
            return
    if krylov is None:  # the constraints leave no step at all, or a stiff mode has filled the probe
        is_lost = model.decrement <= (LOST * space.dual_norm(model.gradient)) ** 2
        yield Curvature(math.inf, 0.0, is_settled=is_lost)


def newton_decrement(
    model: TangentModel, curvature: Curvature, enough: float, budget: int
) -> tuple[float, Vector]:
    """An upper bound on g . H^-1 g, refined until it is sharp or `enough`, and the Newton step.

    Conjugate gradients give a part of it, and their residual r leaves at most r . P^-1 r / least.
    Flat directions count as if they had the least curvature that could be told.
    """
    least = max(abs(curvature.least), curvature.flat) or ROUND_OFF
    bound, step = model.decrement / least, model.space.zeros()
    if bound <= enough:
        return bound, step
    last: tuple[KrylovSpace, Vector] | None = None
    for krylov in krylov_spaces(model.space, model.gradient, model.hessian, model.project, budget):
        coordinates, residual = krylov.solve(max(least - krylov.lowest[0], 0.0))
        known, tail = (
            krylov.first_norm**2 * each for each in (coordinates[0], residual**2 / least)
        )
        bound, last = known + tail, (krylov, coordinates)
        if bound <= enough or tail <= TAIL * known:
            break
    return bound, step if last is None else -last[0].first_norm * last[1] @ last[0].basis


def flat_steps(model: TangentModel, first: Vector, budget: int) -> Iterator[Vector]:
    """Further steps of least curvature, each from a probe of its own, until `first` recurs."""
    space = model.space
    for seed in count(1):
        *_, found = curvature_search(replace(model, probe=model.probe * space.random(seed)), budget)
        if found.softest is None:
            return
        step = found.softest()[0]
        cosine = space.dot(step, space.weights * first) / math.prod(space.norms(step, first))
        if 1 - abs(cosine) < PARALLEL:
            return
        yield step


def hidden_steps(model: TangentModel, budget: int) -> tuple[Vector, Vector]:
    """Newton's step, and a direction that is not convex or else zero, among those that look flat.

    Lanczos' basis mixes all modes, so it resolves curvatures only to FLAT of the largest. Conjugate
    directions each have a product of their own, which resolves far smaller ones.
    """
    space, residual, concave = model.space, model.probe, model.space.zeros()
    least = (MISS / model.unevenness) ** 2 / space.size
    directions, products = np.empty((2, basis_size(space, budget), space.local_size))
    for index in range(len(directions)):
        known = directions[:index]
        direction, residual = model.project(residual)
        # The residual may grow as the condition number does. Beyond all precision, it diverges.
        if not least < space.dot(direction, residual) < space.size / EPSILON**2:
            break
        for _ in range(2):  # one pass of classical Gram-Schmidt is not enough
            direction = direction - reduced(space.comm, products[:index] @ direction) @ known
        product = model.hessian(direction)
        if not (curvature := space.dot(direction, product)) > 0:
            concave = direction
            break
        directions[index], products[index] = np.array([direction, product]) / math.sqrt(curvature)
        shares = reduced(space.comm, directions[: index + 1] @ residual)
        residual = residual - shares @ products[: index + 1]
    return -reduced(space.comm, known @ model.gradient) @ known, concave
