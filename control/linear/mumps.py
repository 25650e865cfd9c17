"""What MUMPS does about small pivots: it delays them, which takes room."""

from petsc4py import PETSc

ROOM = 14  # the ICNTL index of that room, in per cent of MUMPS' own estimate
OUT_OF_ROOM = (-8, -9)  # values of INFOG(1)
ELLIPTIC_ROOM, INDEFINITE_ROOM, MOST_ROOM = 30, 100, 10_000
LAX_PIVOTING = 1e-6  # as CNTL(1), it delays far fewer pivots than the default of 0.01


def room_for_retry(pc: PETSc.PC) -> int | None:
    """After a failed factorisation. None, if more room will not help."""
    if pc.getFactorSolverType() != "mumps":
        return None
    factor = pc.getFactorMatrix()
    room = int(factor.getMumpsIcntl(ROOM))
    return 4 * room if factor.getMumpsInfog(1) in OUT_OF_ROOM and room < MOST_ROOM else None
