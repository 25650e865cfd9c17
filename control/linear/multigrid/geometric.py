"""Geometric multigrid on lattices, for as long as it beats the solver that is next in line."""

import math
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from ...solvers.space import Space, Vector, quotient
from ..matrices import Resources
from ..options import PREFIX, Options, installed
from ..settings import DIRECT_LIMIT
from ..working_matrix import SolverContext, Source, WorkingMatrix
from .lattice import interpolations

# Jacobi by absolute row sums is stable with any factor below 2, so it needs no eigenvalues.
CYCLE: Options = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_ksp_richardson_scale": "1.6",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
MOST_CYCLES = 40  # in one solve
PROBE_TOLERANCE, PROBE_CYCLES = 1e-3, 25

# What things cost, in cycles.
REFRESH = 5
BACK_SUBSTITUTION = {2: 4, 3: 8}
FACTORIZATION = {2: 80, 3: 200}
ALGEBRAIC_DIGIT = 4


class LatticeMultigrid:
    """Krylov methods learn a solution's error from one more cycle, which doubles the cost of a
    loose solve. Here a cycle leaves an error that is rough, so the residual tells its energy.
    """

    def __init__(self, context: SolverContext, resources: Resources) -> None:
        self._context, self._resources = context, resources
        self._working = WorkingMatrix(context.fixed, resources)
        self._interpolations: list[PETSc.Mat] = []
        self._levels: list[PETSc.Mat] = []
        self._ksp: PETSc.KSP = None
        self._optimism = 2.0  # the most by which an error was seen to exceed its estimate
        self._wasted = 0.0

    def solve(
        self, source: Source, rhs: Vector, rtol: float, guess: Vector | None, transpose: bool
    ) -> Vector | None:
        """To a relative error of rtol in energy. None, if another solver must take over."""
        if self._wasted > FACTORIZATION[self._context.dimension]:
            return None
        if self._working.load(source) and not self._refresh():
            return None
        transpose = transpose and not self._symmetric
        b, x, _ = self._working.vectors
        b.array_w[:] = rhs
        if not 0 < (size := b.norm()) < math.inf:
            return None if size else np.zeros_like(rhs)
        solution = self._cycle(guess, transpose)
        energy = math.sqrt(abs(self._space.dot(solution, rhs)))
        residual = self._working.residual(b, x, transpose)
        estimate, cycles = self._space.dual_norm(residual.array_r), 1
        if not self._optimism * estimate <= rtol * energy:
            reduction = rtol * energy / (self._optimism * estimate)
            if not self._correct(residual, reduction, MOST_CYCLES, transpose, estimate):
                return None
            solution += x.array_r
            cycles += self._ksp.getIterationNumber()
        self._context.counts["krylov_iterations"] += cycles
        self._wasted = max(self._wasted + cycles - self._rival_cost(rtol), 0.0)
        return solution

    def _rival_cost(self, rtol: float) -> float:
        dimension = self._context.dimension
        if self._space.size <= DIRECT_LIMIT[dimension]:
            return BACK_SUBSTITUTION[dimension]
        return ALGEBRAIC_DIGIT * (1 - math.log10(rtol))

    def _cycle(self, guess: Vector | None, transpose: bool) -> Vector:
        """From the guess. The result is in the second of the operand's vectors too."""
        pc, (b, x, _) = self._ksp.getPC(), self._working.vectors
        if guess is not None:
            x.array_w[:] = guess
            b = self._working.residual(b, x, transpose)
        (pc.applyTranspose if transpose else pc.apply)(b, x)
        if guess is not None:
            x.array[:] += guess
        return x.array_r.copy()

    def _correct(
        self, residual: PETSc.Vec, reduction: float, limit: int, transpose: bool, estimate: float
    ) -> bool:
        """Solve for the error, and learn how good its estimate was."""
        ksp, error = self._ksp, self._working.vectors[1]
        if not 0 < reduction < 1:
            return False
        ksp.setTolerances(rtol=reduction, atol=0.0, max_it=limit)
        (ksp.solveTranspose if transpose else ksp.solve)(residual, error)
        true = math.sqrt(abs(error.dot(residual)))
        self._optimism = max(self._optimism, quotient(true, estimate))
        return ksp.getConvergedReason() > 0

    def _refresh(self) -> bool:
        """Make Galerkin's coarse matrices. Returns whether the method can be used."""
        mat, is_first = self._working.mat, self._ksp is None
        self._space = Space(mat.comm.tompi4py(), self._working.diagonal().array_r.copy())
        if not self._space.min(self._space.weights) > 0:
            return False
        self._symmetric = self._working.is_symmetric()
        self._context.counts["factorizations"] += 1
        if is_first:
            self._build()
        else:
            self._wasted += REFRESH
            for (fine, coarse), interpolation in zip(
                pairwise(self._levels), self._interpolations, strict=True
            ):
                fine.ptap(interpolation, result=coarse)
        # Nodes near the boundary may be dependent.
        with Resources() as scratch:
            diagonal = scratch.own(self._levels[-1].getDiagonal())
            diagonal.scale(1 + 1e-11)
            self._levels[-1].setDiagonal(diagonal)
        if not is_first:
            self._ksp.setUp()
            return True
        with installed(CYCLE):
            self._ksp.setFromOptions()
            self._ksp.setUp()
        return self._passes_probe()

    def _build(self) -> None:
        context, own, mat = self._context, self._resources.own, self._working.mat
        assert context.points is not None
        points, free = context.points(), np.ones(self._space.local_size, dtype=bool)
        if context.fixed is not None:
            free[context.fixed] = False
        components = self._space.size // self._space.comm.allreduce(len(points))
        mats = interpolations(self._space.comm, points, free.reshape(len(points), components))
        self._interpolations = list(map(own, mats))
        self._levels = [mat]
        for interpolation in self._interpolations:
            self._levels.append(own(self._levels[-1].ptap(interpolation)))
        ksp = self._ksp = own(PETSc.KSP().create(mat.comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(mat)
        ksp.setType("fgmres")
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(len(self._levels))
        for level, operator in enumerate(reversed(self._levels)):
            own(pc.getMGSmoother(level)).setOperators(operator)
        for level, interpolation in enumerate(reversed(self._interpolations), start=1):
            pc.setMGInterpolation(level, interpolation)

    def _passes_probe(self) -> bool:
        """A smooth load shows a singular matrix, and what lattices miss: slits, fine layers."""
        b, x, _ = self._working.vectors
        with Resources() as scratch:
            load = scratch.own(self._levels[-1].createVecRight())
            np.random.default_rng(self._space.comm.rank).random(out=load.array_w)
            for interpolation in reversed(self._interpolations):
                load = scratch.own(interpolation @ load)
            b.array_w[:] = self._space.weights * load.array_r
        target = PROBE_TOLERANCE * b.norm()
        self._cycle(None, transpose=False)
        self._working.residual(b, x, transpose=False).copy(b)
        reduction = min(quotient(target, b.norm()), PROBE_TOLERANCE)
        if not self._correct(b, reduction, PROBE_CYCLES, False, self._space.dual_norm(b.array_r)):
            return False
        # On a singular matrix, the residual by which GMRES stops is not the true one.
        return bool(self._working.residual(b, x, transpose=False).norm() <= 2 * target)
