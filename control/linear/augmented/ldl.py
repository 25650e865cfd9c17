"""MUMPS' factorisation of a symmetric matrix whose values change and whose pattern does not."""

from petsc4py import PETSc

from ...solvers.protocol import SingularJacobian
from .. import mumps
from ..matrices import Resources

NEGATIVE_PIVOTS = 12  # MUMPS' INFOG index
SCALING = 8  # its ICNTL index
MINIMUM_FILL_UP_TO = (
    40_000  # unknowns in 2D; beyond, a nested dissection pays in ten factorisations
)


class Ldl:
    def __init__(
        self,
        mat: PETSc.Mat,
        dimension: int,
        resources: Resources,
        *,
        is_definite: bool = False,
        is_refined: bool = False,
    ) -> None:
        """A definite matrix needs neither pivoting nor scaling, which take a quarter longer.

        If the caller's solves are refined, that makes up for lax pivoting.
        """
        if not PETSc.Sys.hasExternalPackage("mumps"):
            raise ValueError("This problem needs a PETSc with MUMPS.")
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if is_definite:
            mat.setOption(PETSc.Mat.Option.SPD, True)
        self._is_definite, self._is_refined = is_definite, is_refined
        self._mat, self._dimension, self._room = mat, dimension, mumps.INDEFINITE_ROOM
        self._resources = resources.enter_context(Resources())
        self._pc = self._new_pc()

    def renew(self) -> int:
        """Factorise the present values. Returns the number of negative eigenvalues."""
        while True:
            self._pc.setOperators(self._mat)
            self._pc.setUp()
            if self._pc.getFactorMatrix().getMumpsInfog(1) >= 0:
                return int(self._pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS))
            mumps.refuse_if_out_of_memory(self._pc, "the optimality system")
            room = mumps.room_for_retry(self._pc)
            self._room = room or self._room
            self._pc = self._new_pc()  # PETSc never again calls a MUMPS that has failed
            if room is None:
                raise SingularJacobian("the linearised constraints are dependent")

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._pc.apply(rhs, solution)

    def _new_pc(self) -> PETSc.PC:
        self._resources.close()
        pc = self._resources.own(PETSc.PC().create(self._mat.comm))
        pc.setOptionsPrefix("augmented_")
        pc.setOperators(self._mat)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        is_small = self._dimension < 3 and self._mat.getSize()[0] <= MINIMUM_FILL_UP_TO
        factor.setMumpsIcntl(mumps.ORDERING, mumps.MINIMUM_FILL if is_small else mumps.METIS)
        factor.setMumpsIcntl(mumps.ROOM, self._room)
        factor.setMumpsIcntl(13, 1)  # or the count of negative pivots leaves out the root's
        factor.setMumpsIcntl(mumps.MOST_MEGABYTES, mumps.memory_limit(self._mat, self._dimension))
        if self._is_definite:
            factor.setMumpsIcntl(SCALING, 0)
        else:
            if self._is_refined:
                factor.setMumpsCntl(1, mumps.LAX_PIVOTING)
            for index, value in mumps.PAIRED_PIVOTS.items():
                factor.setMumpsIcntl(index, value)
        return pc
