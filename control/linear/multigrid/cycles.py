"""The multigrid cycle for one field: on lattices where they work, and otherwise algebraic."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...solvers.space import Mask, Space, Vector
from ..context import Split
from ..matrices import Resources
from ..options import Options, installed
from .hierarchy import PREFIX, PROBE_CYCLES, PROBE_TOLERANCE, Hierarchy
from .lattice import interpolations

# Components that are coupled at a node, and higher orders, need more than one step of Jacobi. In a
# system it pays for any field, since each iteration also takes a product with all the blocks.
CHEBYSHEV: Options = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": "2",
    "mg_levels_ksp_chebyshev_eigenvalues": "0.2,1.0",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
# It follows convection and strong couplings, but may be unstable. Undamped, it more often is.
INCOMPLETE: Options = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_ksp_richardson_scale": "0.7",
    "mg_levels_pc_type": "bjacobi",
}
# For convection that makes both diverge on coarse grids.
GMRES: Options = {
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": "4",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
QUICK = 4  # cycles of a probe. Another smoother would save less than trying it costs.
WORSENING = 1.5  # of the best smoother, before a later matrix tries the others again
# The threshold keeps aggregates from crossing a jump in the coefficient.
GAMG: Options = {"pc_type": "gamg", "pc_gamg_threshold": "0.01", "pc_gamg_coarse_eq_limit": "500"}
# GAMG's estimate of the largest eigenvalue falls short at high contrast. Row sums bound it.
BOUNDED_SMOOTHER = CHEBYSHEV | {
    "mg_levels_ksp_chebyshev_eigenvalues": "0.1,1.0",
    "pc_gamg_use_sa_esteig": "false",
}


class Smoother(NamedTuple):
    options: Options
    cost: float
    """Of its cycle."""
    is_linear: bool = True


SMOOTHERS = Smoother(CHEBYSHEV, 1.0), Smoother(INCOMPLETE, 1.2), Smoother(GMRES, 2.2, False)


class Cycles:
    """Keeps the interpolations, which outlive the matrices."""

    def __init__(self, split: Split, comm: MPI.Comm, free: Mask, resources: Resources) -> None:
        self._split, self._resources = split, resources
        self._lattices: list[PETSc.Mat] = []
        if split.points is not None:
            mats = interpolations(comm, split.points(), free[split.entries])
            self._lattices = list(map(resources.own, mats))
        self._linear: tuple[PETSc.Mat, Split] | None = None
        self._best, self._quick = SMOOTHERS[0], float(QUICK)
        """The last matrix' smoother, and the cost up to which no other is tried."""

    def for_matrix(
        self, mat: PETSc.Mat, units: Vector, is_symmetric: bool, resources: Resources
    ) -> PETSc.PC:
        """`units` are the factors by which equilibration multiplied the components' columns."""
        split = self._split
        if self._lattices:
            trial = resources.enter_context(Resources())
            if pc := self._quickest(Hierarchy(mat, self._lattices, trial), is_symmetric, trial):
                return pc
            trial.close()
        self._lattices = []
        if split.linear is None:
            describe_to_gamg(mat, split, units)
            return preconditioner(mat, GAMG | BOUNDED_SMOOTHER, resources)
        if self._linear is None:
            self._linear = split.linear()
            self._resources.own(self._linear[0])
        interpolation, linear = self._linear
        hierarchy = Hierarchy(mat, [interpolation], resources)
        describe_to_gamg(hierarchy.levels[-1], linear, units)
        coarse = {f"mg_coarse_{key}": value for key, value in (GAMG | BOUNDED_SMOOTHER).items()}
        return hierarchy.cycle((CHEBYSHEV if is_symmetric else GMRES) | coarse, resources)

    def _quickest(
        self, hierarchy: Hierarchy, is_symmetric: bool, resources: Resources
    ) -> PETSc.PC | None:
        """The cycle whose smoother does best in a probe, if any passes."""
        best, least, owned = None, math.inf, Resources()
        for smoother in sorted(SMOOTHERS, key=lambda each: each is not self._best):
            if is_symmetric and not smoother.is_linear:
                continue
            trial = resources.enter_context(Resources())
            pc = hierarchy.cycle(smoother.options, trial)
            limit = int(min(least / smoother.cost, PROBE_CYCLES))
            if (cost := smoother.cost * _probe(hierarchy, pc, limit)) < least:
                best, least, self._best, owned, trial = pc, cost, smoother, trial, owned
            trial.close()
            if least <= self._quick:
                return best
        self._quick = WORSENING * least
        return best


def algebraic_cycle(mat: PETSc.Mat, resources: Resources) -> PETSc.PC:
    """For a diagonal of either sign, which a smoother by row sums cannot take."""
    return preconditioner(mat, GAMG, resources)


def preconditioner(mat: PETSc.Mat, options: Options, resources: Resources) -> PETSc.PC:
    pc = resources.own(PETSc.PC().create(mat.comm))
    pc.setOptionsPrefix(PREFIX)
    pc.setOperators(mat)
    with installed(options, PREFIX):
        pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()
    return pc


def self_adjoint(cycle: PETSc.PC, mat: PETSc.Mat, resources: Resources) -> PETSc.PC:
    """A symmetric block's cycle serves the adjoint as it is. Transposed, it takes twice as long."""
    cycle.setReusePreconditioner(True)  # as its wrapper will be told to
    pc = resources.own(PETSc.PC().createPython(_SelfAdjoint(cycle), mat.comm))
    pc.setOperators(mat)
    return pc


class _SelfAdjoint:
    """The context of a PETSc preconditioner."""

    def __init__(self, cycle: PETSc.PC) -> None:
        self._cycle = cycle

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._cycle.apply(rhs, solution)

    applyTranspose = apply


def describe_to_gamg(mat: PETSc.Mat, split: Split, units: Vector) -> None:
    """Give a field's matrix its block size, and the modes that have little energy."""
    mat.setBlockSize(split.entries.shape[1])
    if not (modes := split.rigid_body_modes()):
        return
    space = Space(mat.comm.tompi4py(), np.ones(split.entries.size))
    with Resources() as scratch:
        vectors = [scratch.own(mat.createVecRight()) for _ in modes]
        for index, mode in enumerate(modes):
            mode /= np.tile(units, len(split.entries))
            for earlier in modes[:index]:
                mode -= space.dot(earlier, mode) * earlier
            mode /= space.norm(mode)
            vectors[index].array_w[:] = mode
        mat.setNearNullSpace(scratch.own(PETSc.NullSpace().create(vectors=vectors, comm=mat.comm)))


def _probe(hierarchy: Hierarchy, cycle: PETSc.PC, limit: int) -> float:
    """The iterations for a smooth load, or infinity if they are more than `limit`."""
    mat = hierarchy.levels[0]
    with Resources() as scratch:
        x, b = map(scratch.own, mat.createVecs())
        hierarchy.smooth_load(b)
        ksp = scratch.own(PETSc.KSP().create(mat.comm))
        ksp.setType("fgmres")
        ksp.setPC(cycle)
        ksp.setTolerances(rtol=PROBE_TOLERANCE, atol=0.0, max_it=limit)
        ksp.solve(b, x)
        return ksp.getIterationNumber() if ksp.getConvergedReason() > 0 else math.inf
