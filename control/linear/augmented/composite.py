"""GMRES on the whole augmented matrix, with multigrid on composite grids.

The factorised part of those grids grows as long as that is cheaper than the iterations it saves.
"""

import math
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...solvers.protocol import AugmentedSolver, SingularJacobian
from ...solvers.space import Mask, Space, Vector
from ..costs import factorization_in_cycles
from ..matrices import Resources
from .blocks import KktBlocks
from .composite_grid import Level, Role, Unknowns
from .convexity import Convexity
from .gmres import Gmres
from .iterative import MOST_ROUNDS, next_tolerance
from .matrix import NotConverged
from .whole import WholeMatrix

# With an exact G, Lanczos' process has no other error, and can stall at ten times this one.
ACCURACY = 1e-4
FIRST_ALLOWANCE = 10.0  # cycles, for the factorisation. The rest of a set-up takes as long.
GROWTH = 3.0  # of that allowance, each time that it proves too small
SPARE = 2  # iterations beyond those without a barrier, which a wider factorised part would not save
MOST_USUAL = 20  # without a barrier. With more, state and adjoint solves are the quicker.
LAYER = 100.0  # A barrier that is so much stiffer gets one more layer of fine nodes around it.
SEARCH_STEPS = 6  # of a bisection for the least stiffness that is kept
BYTES = 360  # at the peak, for each entry of the Jacobian


def composite_bytes(kkt: KktBlocks) -> float:
    """On each rank."""
    return float(BYTES * kkt.row_length() * kkt.comm.allreduce(kkt.shape[0]) / kkt.comm.size)


class CompositeMultigrid:
    def __init__(
        self, kkt: KktBlocks, unknowns: Unknowns, resources: Resources, counts: Counter[str]
    ) -> None:
        self._kkt, self._unknowns, self._counts = kkt, unknowns, counts
        self._states = kkt.comm.allreduce(kkt.shape[0])
        """On all ranks."""
        self._space, self._size = Space(kkt.comm, np.ones(sum(kkt.shape))), kkt.shape[1]
        self._of_whole, self._of_level, self._of_cycle = (
            resources.enter_context(Resources()) for _ in range(3)
        )
        self._convexities: dict[int, Convexity] = defaultdict(Convexity)
        self._allowance, self._wasted = FIRST_ALLOWANCE, 0.0
        self._usual: int | None = None
        """The iterations in a solve without a barrier."""

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver | None:
        """None, if another solver must take over. The one returned may raise `NotConverged`."""
        states = self._kkt.shape[0]
        if self._space.any(np.isinf(diagonal[:states])) or self._kkt.lacks_diagonal():
            return None
        own = curved * self._kkt.of_objective_alone().hessian_diagonal()
        kkt, raised = self._convex_hessian(diagonal) if curved else (None, 0.0)
        unbarred, raised = self._without_barrier(diagonal), raised if kkt else own
        try:
            if self._usual is None:
                self._set_up(kkt, unbarred + raised, softness, np.ones(states))
                self._usual = self._probe()
            stiffness = (diagonal + own)[:states] / (unbarred + own)[:states]
            self._set_up(kkt, diagonal + raised, softness, stiffness)
        except (SingularJacobian, NotConverged):
            return None
        return self._solve

    @cached_property
    def _whole(self) -> WholeMatrix:
        return WholeMatrix(self._kkt, self._of_whole)

    def _convex_hessian(self, diagonal: Vector) -> tuple[KktBlocks | None, Vector | float]:
        """The most exact one, if any, and what is added to its diagonal."""
        finite = np.where(np.isfinite(diagonal), diagonal, 1.0)
        for index, (kkt, raised) in enumerate(self._whole.convexifications()):
            if self._convexities[index].holds(kkt, raised, finite):
                return kkt, raised
        return None, 0.0

    def _without_barrier(self, diagonal: Vector) -> Vector:
        """Each component of the state gets its least entry."""
        unknowns, least = self._unknowns, diagonal.copy()
        components = unknowns.points.component[: len(diagonal)]
        components = components - unknowns.steps[components]
        for each in np.flatnonzero((unknowns.roles == Role.STATE) & (unknowns.steps == 0)):
            least[components == each] = self._space.min(diagonal[components == each])
        return least

    def _probe(self) -> int:
        """The iterations for a smooth load. Many show that lattices do not suit the equation."""
        load = np.zeros(self._space.local_size)
        load[: self._size] = np.sqrt(self._hessian.diagonal())
        self._iterations, self._wasted = 0, -math.inf
        load *= self._free * np.abs(self._space.random())
        self._gmres.solve(
            self._whole.times, self._cycle, self._weighed, load, ACCURACY, self._count
        )
        if self._iterations > MOST_USUAL:
            raise NotConverged
        return self._iterations

    def _set_up(
        self, kkt: KktBlocks | None, diagonal: Vector, softness: Vector, stiffness: Vector
    ) -> None:
        """`stiffness` is by what factor the barrier has raised each state's curvature."""
        self._stiffness = stiffness
        self._of_cycle.close()
        self._of_level.close()
        self._free = free = self._whole.load(kkt or self._kkt, diagonal, softness, bool(kkt))
        variables = np.arange(self._size)
        self._hessian = self._whole.part(variables, variables, self._of_level)
        unknowns = replace(self._unknowns, is_free=self._unknowns.is_free & free)
        self._level = Level(self._whole, unknowns, self._of_level)
        g, a, c = self._level.at_nodes
        # The error's energy, with the least eigenvalue of A G^-1 A^T in place of that matrix.
        self._of_multipliers = c + (unknowns.points.spacing**2 * a) ** 2 / g
        self._coarsen()

    def _coarsen(self) -> None:
        self._of_cycle.close()
        self._cycle = self._level.cycle(self._core(), self._of_cycle)
        self._gmres, self._wasted = Gmres(self._space.comm), 0.0
        self._counts["factorizations"] += 1

    def _core(self) -> Mask:
        """The states with the stiffest barriers, and layers around them, as far as affordable."""
        layers = np.log(self._stiffness) / np.log(LAYER)
        core, low, high = np.zeros(len(layers), dtype=bool), 1.0, self._space.max(layers)
        level, least, most = self._level, low, high
        for _ in range(SEARCH_STEPS):
            wider = np.zeros_like(core)
            for threshold in np.arange(least, most)[::-1]:
                wider = level.around(wider) | (layers > threshold)
            if self._cost(self._space.sum(level.around(wider))) > self._allowance:
                low = least
            else:
                core, high = wider, least
            if high <= low:
                break
            least = (low + high) / 2
        return core | level.always_kept

    def _cost(self, states: float) -> float:
        """Of factorising so many with their multipliers and controls, in cycles."""
        share = max(states, 1) / self._states
        return factorization_in_cycles(self._whole.mat, share, self._kkt.dimension)

    def _solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        """Where a is mostly J^T p, as a gradient near the solution is, it takes rounds."""
        rhs, size = self._free * np.concatenate([a, b]), self._size
        x, left, rtol = np.zeros_like(rhs), rhs, ACCURACY
        for _ in range(MOST_ROUNDS):
            change = self._iterate(left, rtol)
            x += change
            squares = (change, self._weighed(change)), (x[:size], self._hessian.times(x[:size]))
            whole, length = np.sqrt(np.abs(self._space.dots(*squares)))
            if not (rtol := next_tolerance(rtol * whole, length, ACCURACY)):
                break
            left = rhs - self._whole.times(x)
        return x[:size], x[size:]

    def _iterate(self, rhs: Vector, rtol: float) -> Vector:
        while True:
            self._iterations = 0
            with suppress(NotConverged):
                maps = self._whole.times, self._cycle, self._weighed
                return self._gmres.solve(*maps, rhs, rtol, self._count)
            self._widen()

    def _count(self) -> None:
        self._counts["krylov_iterations"] += 1
        self._iterations += 1
        self._wasted += self._iterations > (self._usual or 0) + SPARE
        if self._wasted > (GROWTH - 1) * self._allowance:
            raise NotConverged

    def _widen(self) -> None:
        self._allowance *= GROWTH
        if self._allowance > self._cost(self._states):
            raise NotConverged
        try:
            self._coarsen()
        except SingularJacobian:
            raise NotConverged from None

    def _weighed(self, vector: Vector) -> Vector:
        step, multiplier = np.split(vector, [self._size])
        return np.concatenate([self._hessian.times(step), self._of_multipliers * multiplier])
