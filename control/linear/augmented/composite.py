"""GMRES on the whole augmented matrix, with multigrid on composite grids.

The factorised part of those grids grows as long as that is cheaper than the iterations it saves.
"""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...solvers.protocol import AugmentedSolver, SingularJacobian
from ...solvers.space import Mask, Vector
from ..costs import factorization_in_cycles
from ..matrices import Resources
from .blocks import KktBlocks
from .composite_grid import Level, Role, Unknowns
from .convexity import Convexity
from .gmres import Gmres
from .iterative import CANCELLING, MOST_ROUNDS
from .matrix import NotConverged
from .whole import WholeMatrix

ACCURACY = (
    1e-4  # With an exact G, Lanczos' process has no other error, and stalls at ten times this.
)
FIRST_ALLOWANCE = 15.0  # cycles, for the factorisation. The rest of a set-up takes about as long.
GROWTH = 3.0  # of that allowance, each time that it proves too small
GOOD = 6  # iterations in a solve, which no wider factorised part would save
LAYER = 100.0  # A barrier that is so much stiffer gets one more layer of fine nodes around it.
SEARCH_STEPS = 6  # of a bisection for the least stiffness that is kept


class CompositeMultigrid:
    def __init__(
        self, kkt: KktBlocks, unknowns: Unknowns, resources: Resources, counts: Counter[str]
    ) -> None:
        self._kkt, self._unknowns, self._counts = kkt, unknowns, counts
        self._whole = WholeMatrix(kkt, resources)
        self._space, self._size = self._whole.space, kkt.shape[1]
        self._of_level, self._of_cycle = (resources.enter_context(Resources()) for _ in range(2))
        self._convexities: dict[int, Convexity] = defaultdict(Convexity)
        self._allowance, self._wasted = FIRST_ALLOWANCE, 0.0

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver | None:
        """None, if another solver must take over. The one returned may raise `NotConverged`."""
        states, plain = self._kkt.shape[0], self._kkt.of_objective_alone()
        if self._space.any(np.isinf(diagonal[:states])):
            return None
        own = curved * plain.hessian_diagonal()
        self._stiffness = self._stiffness_of(diagonal[:states], own[:states])
        finite = np.where(np.isfinite(diagonal), diagonal, 1.0)
        for index, (kkt, raised) in enumerate(self._whole.convexifications() if curved else ()):
            if self._convexities[index].holds(kkt, raised, finite):
                return self._set_up(kkt, diagonal + raised, softness, curved)
        return self._set_up(plain, diagonal + own, softness, curved=False)

    def _stiffness_of(self, diagonal: Vector, own: Vector) -> Vector:
        """Each state's curvature, against what it would be without a barrier."""
        unknowns, least = self._unknowns, np.zeros_like(diagonal)
        components = unknowns.points.component[: len(diagonal)]
        for component in np.flatnonzero(unknowns.roles == Role.STATE):
            least[components == component] = self._space.min(diagonal[components == component])
        return (diagonal + own) / (least + own)

    def _set_up(
        self, kkt: KktBlocks, diagonal: Vector, softness: Vector, curved: bool
    ) -> AugmentedSolver | None:
        self._of_cycle.close()
        self._of_level.close()
        self._free = free = self._whole.load(kkt, diagonal, softness, curved)
        variables = np.arange(self._size)
        self._hessian = self._whole.part(variables, variables, self._of_level)
        unknowns = replace(self._unknowns, is_free=self._unknowns.is_free & free)
        self._level = Level(self._whole, unknowns, self._of_level)
        g, a, c = self._level.at_nodes
        if self._space.any(a == 0):  # as for a pressure, which this smoother cannot relax
            return None
        # The error's energy, with the least eigenvalue of A G^-1 A^T in place of that matrix.
        self._of_multipliers = c + (unknowns.points.spacing**2 * a) ** 2 / g
        try:
            self._coarsen()
        except SingularJacobian:
            return None
        return self._solve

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
        share = max(states, 1) / self._space.comm.allreduce(len(self._stiffness))
        return factorization_in_cycles(self._whole.mat, share, self._kkt.mesh_dimension)

    def _solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        """Where a is mostly J^T p, as a gradient near the solution is, it takes rounds."""
        rhs, size = self._free * np.concatenate([a, b]), self._size
        x, left, rtol = np.zeros_like(rhs), rhs, ACCURACY
        for _ in range(MOST_ROUNDS):
            change = self._iterate(left, rtol)
            x += change
            squares = (change, self._weighed(change)), (x[:size], self._hessian.times(x[:size]))
            whole, length = np.sqrt(np.abs(self._space.dots(*squares)))
            if rtol * whole <= CANCELLING * ACCURACY * length:
                break
            left = rhs - self._whole.times(x)
            rtol = max(ACCURACY * length / (rtol * whole), ACCURACY)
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
        self._wasted += self._iterations > GOOD
        if self._wasted > (GROWTH - 1) * self._allowance:
            raise NotConverged

    def _widen(self) -> None:
        self._allowance *= GROWTH
        if self._allowance > self._cost(self._space.comm.allreduce(len(self._stiffness))):
            raise NotConverged
        try:
            self._coarsen()
        except SingularJacobian:
            raise NotConverged from None

    def _weighed(self, vector: Vector) -> Vector:
        step, multiplier = np.split(vector, [self._size])
        return np.concatenate([self._hessian.times(step), self._of_multipliers * multiplier])
