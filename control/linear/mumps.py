"""MUMPS' need of memory. It delays small pivots, which takes room."""

import math
from collections.abc import Collection

from petsc4py import PETSc

from .memory import free_megabytes

ROOM = 14  # the ICNTL index of that room, in per cent of MUMPS' own estimate
MOST_MEGABYTES = 23  # the ICNTL index of a limit for each rank, which it checks before it begins
NEEDED_MEGABYTES = 16  # the INFOG index of its estimate for the fullest rank
OUT_OF_ROOM, OUT_OF_MEMORY = (-8, -9), (-13, -19)  # values of INFOG(1)
ELLIPTIC_ROOM, INDEFINITE_ROOM, MOST_ROOM = 30, 100, 10_000
LAX_PIVOTING = 1e-6  # as CNTL(1), it delays far fewer pivots than the default of 0.01
ORDERING = 7  # an ICNTL index
MINIMUM_FILL, METIS, ANY_ORDERING = 2, 5, 7  # its values. Without METIS, MUMPS chooses.
# On one rank, each zero on the diagonal is matched with a partner, and they are ordered together.
# Otherwise its pivot is delayed until they meet, which can take ten times as long.
PAIRED_PIVOTS = {6: 5, 12: 2}
SURELY_FITS = 30_000  # unknowns, whose factors take less than a gigabyte
PESSIMISM = 5.0  # on the fill of a nested dissection, which is known by its order only


def room_for_retry(pc: PETSc.PC) -> int | None:
    """After a failed factorisation. None, if more room will not help."""
    if _status(pc) not in OUT_OF_ROOM:
        return None
    room = int(pc.getFactorMatrix().getMumpsIcntl(ROOM))
    return 4 * room if room < MOST_ROOM else None


def memory_limit(mat: PETSc.Mat, dimension: int) -> int:
    """In megabytes for each rank, or 0 for none.

    MUMPS reserves all of a limit, so it gets one only where the factors may not fit.
    """
    size = mat.getSize()[0]
    if size <= SURELY_FITS:
        return 0
    fill = math.log2(size) if dimension < 3 else size ** (1 - 2 / dimension)
    entries = mat.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
    free = free_megabytes(mat.comm.tompi4py())
    return free if PESSIMISM * 8 * fill * entries > 1e6 * free else 0


def refuse_if_out_of_memory(pc: PETSc.PC, what: str, tried: Collection[str] = ()) -> None:
    """After a failed factorisation."""
    if not (status := _status(pc)):
        return
    factor = pc.getFactorMatrix()
    needed, free = factor.getMumpsInfog(NEEDED_MEGABYTES), factor.getMumpsIcntl(MOST_MEGABYTES)
    if status in OUT_OF_MEMORY or (status in OUT_OF_ROOM and 0 < free < needed):
        others = " The iterative solvers did not converge on it." if tried else ""
        raise MemoryError(
            f"A factorisation of {what} needs about {needed} MB on a rank, and {free} MB are "
            f"free.{others} Take a coarser mesh or more machines, or give a preconditioner in "
            "petsc_options."
        )


def _status(pc: PETSc.PC) -> int:
    """Negative after a failure, and zero for any other solver."""
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return 0
    return min(int(pc.getFactorMatrix().getMumpsInfog(1)), 0)
