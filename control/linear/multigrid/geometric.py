"""Geometric multigrid on lattices, for as long as it beats the solver that is next in line."""

import math
from itertools import product

import numpy as np
from petsc4py import PETSc

from ...solvers.space import Space, Vector, pseudo_inverse, quotient
from ..context import Factorization, SolverContext, Source
from ..costs import costs_of
from ..matrices import Resources, through
from ..settings import DIRECT_LIMIT, MOST_INSTANCES
from ..working_matrix import WorkingMatrix
from .hierarchy import JACOBI, PROBE_CYCLES, PROBE_TOLERANCE, Hierarchy
from .lattice import interpolations

MOST_CYCLES = 40  # in one solve
FIXED_CYCLES = 2  # as a preconditioner
QUICK_PROBE = 8  # cycles. Where a probe takes more, those are too rough.
RESOLVED = 1e-8  # by normal equations, which square the condition number

# What things cost, in cycles.
REFRESH = 5
ALGEBRAIC_DIGIT = 4
STALE_DIGIT = 0.5  # in substitutions with the factors of an earlier matrix


class Lattices:
    """The interpolations, which the matrices of all time steps share."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._mats: list[PETSc.Mat] = []

    def under(self, matrix: WorkingMatrix) -> list[PETSc.Mat]:
        if not self._mats:
            (split,) = matrix.splits
            assert split.points is not None
            mats = interpolations(matrix.comm, split.points(), matrix.free[:, None])
            self._mats = list(map(self._resources.own, mats))
        return self._mats


class LatticeMultigrid:
    """For a scalar field.

    Krylov methods learn a solution's error from one more cycle, which doubles the cost of a
    loose solve. Here a cycle leaves an error that is rough, so the residual tells its energy.
    """

    factorization, is_elliptic, most_instances = None, True, MOST_INSTANCES

    def __init__(self, context: SolverContext, lattices: Lattices) -> None:
        self._context, self._lattices = context, lattices
        self.matrix = WorkingMatrix(context, context.resources)
        self._is_built = self._is_usable = False
        self._safety = 2.0  # the most by which an error was seen to exceed its estimate
        self._wasted = 0.0

    def solve(
        self, source: Source, rhs: Vector, rtol: float, guess: Vector | None, transpose: bool
    ) -> Vector | None:
        """To a relative error of rtol in energy. None, if another solver must take over."""
        if self._is_built and self._wasted > self._direct.factorization:
            return None
        loads = self.matrix.loads
        if not self.prepare(source):
            return None
        transpose = transpose and not self._symmetric
        solution = self._cycle(rhs, guess, transpose)
        left = rhs - self.matrix.product(solution, transpose)
        squares = (rhs, rhs), (solution, rhs), (left, left / self._space.weights)
        size, energy, estimate = np.sqrt(np.abs(self._space.dots(*squares)))
        if not 0 < size < math.inf:
            return None if size else np.zeros_like(rhs)
        cycles = 1
        if not self._safety * estimate <= rtol * energy:
            reduction = rtol * energy / (self._safety * estimate)
            if (found := self._error(left, estimate, reduction, MOST_CYCLES, transpose)) is None:
                return None
            solution, cycles = solution + found[0], 1 + found[1]
        self._context.counts["krylov_iterations"] += cycles
        is_new = self.matrix.loads > loads
        excess = cycles + is_new * REFRESH - self._cost_of_next_solver(rtol, is_new)
        self._wasted = max(self._wasted + excess, 0.0)
        return solution

    def precondition(self, source: Source, rhs: Vector) -> Vector | None:
        """A fixed number of cycles. None, if another solver must take over."""
        if not self.prepare(source, QUICK_PROBE):
            return None
        solution = None
        for _ in range(FIXED_CYCLES):
            solution = self._cycle(rhs, solution, transpose=False)
        self._context.counts["krylov_iterations"] += FIXED_CYCLES
        return solution

    def prepare(self, source: Source, probe_cycles: int = 0) -> bool:
        """Returns whether the method can be used."""
        if self.matrix.load(source):
            self._is_usable = self._refresh(probe_cycles)
        return self._is_usable

    @property
    def bytes(self) -> float:
        """The memory that this solver holds on the fullest rank, roughly."""
        return self._hierarchy.bytes if self._is_built else 0.0

    def _cost_of_next_solver(self, rtol: float, is_new: bool) -> float:
        digits = -math.log10(rtol)
        if self.matrix.mat.getSize()[0] <= DIRECT_LIMIT[self._context.dimension]:
            return self._direct.substitution * (1 + is_new * STALE_DIGIT * digits)
        return ALGEBRAIC_DIGIT * (1 + digits)

    def _cycle(self, rhs: Vector, guess: Vector | None, transpose: bool) -> Vector:
        pc, working = self._pc, self.matrix
        cycle = pc.applyTranspose if transpose else pc.apply
        if guess is None:
            return through(cycle, rhs, working.vectors)
        return guess + through(cycle, rhs - working.product(guess, transpose), working.vectors)

    def _error(
        self, residual: Vector, estimate: float, reduction: float, limit: int, transpose: bool
    ) -> tuple[Vector, int] | None:
        """The error that leaves this residual, and the cycles that it took. None, if too many.

        These are generalised conjugate residuals, with one reduction for each cycle where PETSc's
        take three. They show how good the `estimate` of the error's energy was.
        """
        steps, products, left = [], [], residual
        gram, (mix, works) = np.zeros((limit, limit)), np.zeros((2, limit))
        for k in range(limit if 0 < reduction < 1 else 0):
            steps.append(self._cycle(left, None, transpose))
            products.append(self.matrix.product(steps[k], transpose))
            new, rest = products[k] / self._space.weights, left / self._space.weights
            *sums, works[k], square = self._space.dots(
                *product(products, (new, rest)), (residual, steps[k]), (left, rest)
            )
            row, loads = np.reshape(sums, (-1, 2)).T
            if not 0 < np.abs(row).sum() < math.inf:
                break
            gram[k, : k + 1] = gram[: k + 1, k] = row
            change = pseudo_inverse(gram[: k + 1, : k + 1], RESOLVED) @ loads
            mix[: k + 1] += change
            if square * (1 + RESOLVED) - change @ loads <= (reduction * estimate) ** 2:
                self._safety = max(self._safety, math.sqrt(abs(mix @ works)) / estimate)
                return _combination(mix, steps), k + 1
            left = left - _combination(change, products)
        return None

    def _refresh(self, probe_cycles: int) -> bool:
        """Make Galerkin's coarse matrices. Returns whether they will do.

        The first matrix is always probed, and later ones if `probe_cycles` are given.
        """
        mat = self.matrix.mat
        self._space = Space(mat.comm.tompi4py(), self.matrix.diagonal().array_r.copy())
        if not self._space.min(self._space.weights) > 0:
            return False
        self._symmetric = self.matrix.is_symmetric()
        self._context.counts["factorizations"] += 1
        if not self._is_built:
            self._build()
            return self._passes_probe(probe_cycles or PROBE_CYCLES)
        self._hierarchy.refresh()
        self._pc.setUp()
        return not probe_cycles or self._passes_probe(probe_cycles)

    def _build(self) -> None:
        matrix, resources = self.matrix, self._context.resources
        self._hierarchy = Hierarchy(matrix.mat, self._lattices.under(matrix), resources)
        self._pc = self._hierarchy.cycle(JACOBI, resources)
        self._direct = costs_of(Factorization.MUMPS, matrix, self._context.dimension)
        self._is_built = True

    def _passes_probe(self, cycles: int) -> bool:
        norm, times = self._space.dual_norm, self.matrix.product
        self._hierarchy.smooth_load(self.matrix.vectors[0])
        load = self.matrix.vectors[0].array_r.copy()
        left = load - times(self._cycle(load, None, transpose=False))
        target, estimate = PROBE_TOLERANCE * norm(load), norm(left)
        reduction = min(quotient(target, estimate), PROBE_TOLERANCE)
        found = self._error(left, estimate, reduction, cycles, transpose=False)
        # On a singular matrix, the residual by which the iteration stops is not the true one.
        return found is not None and norm(left - times(found[0])) <= 2 * target


def _combination(factors: Vector, vectors: list[Vector]) -> Vector:
    total = factors[0] * vectors[0]
    for factor, vector in zip(factors[1:], vectors[1:], strict=False):
        total += factor * vector
    return total
