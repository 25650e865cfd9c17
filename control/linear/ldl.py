"""MUMPS' factorisation of a symmetric matrix whose values change and whose pattern does not."""

from petsc4py import PETSc

from ..solvers.protocol import SingularJacobian
from .matrices import Resources

NEGATIVE_PIVOTS = 12  # MUMPS' INFOG index
OUT_OF_ROOM = (-8, -9)  # for delayed pivots
MINIMUM_FILL_UP_TO = 200_000  # unknowns in 2D, beyond which a nested dissection pays
FIRST_ROOM, MOST_ROOM = 100, 10_000  # in per cent of MUMPS' estimate


class Ldl:
    def __init__(self, mat: PETSc.Mat, dimension: int, resources: Resources) -> None:
        if not PETSc.Sys.hasExternalPackage("mumps"):
            raise ValueError("This problem needs a PETSc with MUMPS.")
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._mat, self._dimension, self._room = mat, dimension, FIRST_ROOM
        self._resources = resources.enter_context(Resources())
        self._pc = self._new_pc()

    def renew(self) -> int:
        """Factorise the present values. Returns the number of negative eigenvalues."""
        while True:
            self._pc.setOperators(self._mat)
            self._pc.setUp()
            if not (error := self._pc.getFactorMatrix().getMumpsInfog(1)) < 0:
                return int(self._pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS))
            may_fit = error in OUT_OF_ROOM and self._room < MOST_ROOM
            self._room *= 4 if may_fit else 1
            self._pc = self._new_pc()  # PETSc never again calls a MUMPS that has failed
            if not may_fit:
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
        factor.setMumpsIcntl(7, 2 if is_small else 7)
        factor.setMumpsIcntl(14, self._room)
        factor.setMumpsCntl(1, 1e-6)  # few delayed pivots; refinement makes up for them
        return pc
