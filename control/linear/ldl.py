"""MUMPS' factorisation of a symmetric matrix whose values change and whose pattern does not."""

from petsc4py import PETSc

from ..solvers.protocol import SingularJacobian
from .matrices import Resources

NEGATIVE_PIVOTS = 12  # MUMPS' INFOG index
OUT_OF_ROOM = (-8, -9)  # for delayed pivots


class Ldl:
    def __init__(self, mat: PETSc.Mat, dimension: int, resources: Resources) -> None:
        if not PETSc.Sys.hasExternalPackage("mumps"):
            raise ValueError("This problem needs a PETSc with MUMPS.")
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._mat, self._pc = mat, resources.own(PETSc.PC().create(mat.comm))
        self._pc.setOptionsPrefix("augmented_")
        self._pc.setOperators(mat)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        factor = self._pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 2 if dimension < 3 else 7)
        factor.setMumpsCntl(1, 1e-6)  # few delayed pivots; refinement makes up for them

    def renew(self) -> int:
        """Factorise the present values. Returns the number of negative eigenvalues."""
        for room in (100, 400, 2000):
            self._pc.getFactorMatrix().setMumpsIcntl(14, room)
            self._pc.setFailedReason(0)
            self._pc.setOperators(self._mat)
            self._pc.setUp()
            if not (error := self._pc.getFactorMatrix().getMumpsInfog(1)) < 0:
                return int(self._pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS))
            if error not in OUT_OF_ROOM:
                break
            self._mat.stateIncrease()
        raise SingularJacobian("the linearised constraints are dependent")

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._pc.apply(rhs, solution)
