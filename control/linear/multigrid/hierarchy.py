"""A multigrid cycle with given interpolations, and Galerkin's coarse matrices."""

from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from ..matrices import Resources
from ..options import Options, installed

PREFIX = "pdecontrol_cycle_"
# Jacobi by absolute row sums is stable with any factor below 2, so it needs no eigenvalues.
JACOBI: Options = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_ksp_richardson_scale": "1.6",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
# One step, as "preonly" is. That one asks all ranks in each cycle whether the solve has failed.
COARSE_SOLVER: Options = {
    f"mg_coarse_{inner}ksp_{key}": value
    for inner in ("", "redundant_")
    for key, value in {"type": "richardson", "max_it": "1", "norm_type": "none"}.items()
}
PROBE_TOLERANCE, PROBE_CYCLES = 1e-3, 25  # at that pace, algebraic multigrid is the quicker
LEVEL_COPIES = 2  # of each matrix' memory: Galerkin's product and the restriction take as much
COARSE_FILL = 8  # of the coarsest matrix, which each rank factorises
DEPENDENT = 1e-11  # the relative shift of the coarsest matrix: nodes at a boundary may be dependent


class Hierarchy:
    def __init__(
        self, mat: PETSc.Mat, interpolations: list[PETSc.Mat], resources: Resources
    ) -> None:
        """Both `interpolations` and `levels` begin with the finest."""
        own, self._interpolations = resources.own, interpolations
        self.levels = [mat]
        for interpolation in interpolations:
            self.levels.append(own(self.levels[-1].ptap(interpolation)))
        self._shift_coarsest()
        # A product with the transpose takes twice as long as one with its copy.
        self._restrictions = [own(each.transpose(PETSc.Mat())) for each in interpolations]

    @property
    def bytes(self) -> float:
        """On the fullest rank, with the finest matrix and a cycle."""
        own = sum(mat.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"] for mat in self.levels)
        coarsest = self.levels[-1].getInfo()["nz_used"]
        return 12.0 * (LEVEL_COPIES * own + COARSE_FILL * coarsest)

    def cycle(self, options: Options, resources: Resources) -> PETSc.PC:
        pc = resources.own(PETSc.PC().create(self.levels[0].comm))
        pc.setOptionsPrefix(PREFIX)
        pc.setOperators(self.levels[0])
        pc.setType("mg")
        pc.setMGLevels(len(self.levels))
        smoothers = [resources.own(pc.getMGSmoother(k)) for k in range(len(self.levels))]
        for smoother, operator in zip(smoothers, reversed(self.levels), strict=True):
            smoother.setOperators(operator)
        for level in range(1, len(self.levels)):
            pc.setMGInterpolation(level, self._interpolations[-level])
            pc.setMGRestriction(level, self._restrictions[-level])
        with installed(COARSE_SOLVER | options, PREFIX):
            pc.setFromOptions()
            pc.setUp()
        return pc

    def refresh(self) -> None:
        """After the finest matrix has changed."""
        for (fine, coarse), interpolation in zip(
            pairwise(self.levels), self._interpolations, strict=True
        ):
            fine.ptap(interpolation, result=coarse)
        self._shift_coarsest()

    def smooth_load(self, load: PETSc.Vec) -> None:
        """It shows a singular matrix, and what the coarse grids miss: slits, fine layers."""
        with Resources() as scratch:
            values = scratch.own(self.levels[-1].createVecRight())
            np.random.default_rng(load.comm.rank).random(out=values.array_w)
            for interpolation in reversed(self._interpolations):
                values = scratch.own(interpolation @ values)
            load.pointwiseMult(self.levels[0].getDiagonal(load), values)

    def _shift_coarsest(self) -> None:
        with Resources() as scratch:
            diagonal = scratch.own(self.levels[-1].getDiagonal())
            diagonal.scale(1 + DEPENDENT)
            self.levels[-1].setDiagonal(diagonal)
