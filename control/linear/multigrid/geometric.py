"""Geometric multigrid on lattices, for as long as it beats the solver that is next in line."""

import math

import numpy as np
from petsc4py import PETSc

from ...solvers.space import Space, Vector, quotient, reduced
from ..context import SolverContext, Source
from ..matrices import Resources
from ..settings import DIRECT_LIMIT
from ..working_matrix import WorkingMatrix
from .hierarchy import JACOBI, PROBE_CYCLES, PROBE_TOLERANCE, Hierarchy
from .lattice import interpolations

MOST_CYCLES = 40  # in one solve
FIXED_CYCLES = 2  # as a preconditioner
QUICK_PROBE = 8  # cycles. Where a probe takes more, those are too rough.

# What things cost, in cycles.
REFRESH = 5
BACK_SUBSTITUTION = {2: 4, 3: 8}
FACTORIZATION = {2: 80, 3: 200}
ALGEBRAIC_DIGIT = 4


class LatticeMultigrid:
    """For a scalar field.

    Krylov methods learn a solution's error from one more cycle, which doubles the cost of a
    loose solve. Here a cycle leaves an error that is rough, so the residual tells its energy.
    """

    def __init__(self, context: SolverContext, resources: Resources) -> None:
        self._context, self._resources = context, resources
        self._working = WorkingMatrix(context, resources)
        self._ksp: PETSc.KSP = None
        self._safety = 2.0  # the most by which an error was seen to exceed its estimate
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
        solution = self._cycle(guess, transpose)
        residual = self._working.residual(b, x, transpose)
        left = residual.array_r
        squares = [rhs @ rhs, solution @ rhs, left @ (left / self._space.weights)]
        size, energy, estimate = np.sqrt(np.abs(reduced(self._space.comm, squares)))
        if not 0 < size < math.inf:
            return None if size else np.zeros_like(rhs)
        cycles = 1
        if not self._safety * estimate <= rtol * energy:
            reduction = rtol * energy / (self._safety * estimate)
            if not self._correct(residual, reduction, MOST_CYCLES, transpose, estimate):
                return None
            solution += x.array_r
            cycles += self._ksp.getIterationNumber()
        self._context.counts["krylov_iterations"] += cycles
        self._wasted = max(self._wasted + cycles - self._cost_of_next_solver(rtol), 0.0)
        return solution

    def precondition(self, source: Source, rhs: Vector) -> Vector | None:
        """A fixed number of cycles. None, if another solver must take over."""
        if self._working.load(source) and not self._refresh(QUICK_PROBE):
            return None
        self._working.vectors[0].array_w[:], solution = rhs, None
        for _ in range(FIXED_CYCLES):
            solution = self._cycle(solution, transpose=False)
        self._context.counts["krylov_iterations"] += FIXED_CYCLES
        return solution

    def _cost_of_next_solver(self, rtol: float) -> float:
        dimension = self._context.dimension
        if self._working.mat.getSize()[0] <= DIRECT_LIMIT[dimension]:
            return BACK_SUBSTITUTION[dimension]
        return ALGEBRAIC_DIGIT * (1 - math.log10(rtol))

    def _cycle(self, guess: Vector | None, transpose: bool) -> Vector:
        """From the guess. The result is in the second of the working vectors too."""
        pc, (b, x, _) = self._hierarchy.pc, self._working.vectors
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
        self._safety = max(self._safety, quotient(true, estimate))
        return ksp.getConvergedReason() > 0

    def _refresh(self, probe_cycles: int = 0) -> bool:
        """Make Galerkin's coarse matrices. Returns whether the method can be used.

        The first matrix is always probed, and later ones if `probe_cycles` are given.
        """
        mat, is_first = self._working.mat, self._ksp is None
        self._space = Space(mat.comm.tompi4py(), self._working.diagonal().array_r.copy())
        if not self._space.min(self._space.weights) > 0:
            return False
        self._symmetric = self._working.is_symmetric()
        self._context.counts["factorizations"] += 1
        if is_first:
            self._build()
            return self._passes_probe(probe_cycles or PROBE_CYCLES)
        self._wasted += REFRESH
        self._hierarchy.refresh()
        return not probe_cycles or self._passes_probe(probe_cycles)

    def _build(self) -> None:
        own, working, (split,) = self._resources.own, self._working, self._context.splits
        assert split.points is not None
        mats = interpolations(working.comm, split.points(), working.free[:, None])
        self._hierarchy = Hierarchy(working.mat, list(map(own, mats)), self._resources)
        self._hierarchy.set_up(JACOBI)
        self._ksp = own(PETSc.KSP().create(working.mat.comm))
        self._ksp.setType("fgmres")
        self._ksp.setPC(self._hierarchy.pc)

    def _passes_probe(self, cycles: int) -> bool:
        b, x, _ = self._working.vectors
        self._hierarchy.smooth_load(b)
        target = PROBE_TOLERANCE * b.norm()
        self._cycle(None, transpose=False)
        self._working.residual(b, x, transpose=False).copy(b)
        reduction = min(quotient(target, b.norm()), PROBE_TOLERANCE)
        if not self._correct(b, reduction, cycles, False, self._space.dual_norm(b.array_r)):
            return False
        # On a singular matrix, the residual by which GMRES stops is not the true one.
        return bool(self._working.residual(b, x, transpose=False).norm() <= 2 * target)
