"""Prints what each rank holds before and after 200 solves.

It needs a process of its own: the free heap that other tests leave would hide a leak.
"""

import contextlib
import ctypes
import gc
import json
import os
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

import pdecontrol as pc
from pdecontrol.problems import heat_probe, semilinear

LIBC = ctypes.CDLL(None)
PR_SET_THP_DISABLE = 41


class Mallinfo(ctypes.Structure):
    NAMES = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"
    _fields_ = tuple((name, ctypes.c_int) for name in NAMES.split())


def allocated_bytes():
    LIBC.mallinfo.restype = Mallinfo
    heap = LIBC.mallinfo()
    return heap.uordblks + heap.hblkhd


def resident_bytes():
    LIBC.malloc_trim(0)  # freed megabytes stay resident or not, as their place in the heap has it
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def free_communicators():
    """MPICH has about two thousand."""
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def held_after(solves, problems):
    for index in range(solves):
        pc.solve(problems[index % len(problems)], max_iterations=1, verbose=False)
    gc.collect()  # garbage from before would hide a leak
    return {
        "free_communicators": free_communicators(),  # first: MPI keeps the memory that this takes
        "resident": resident_bytes(),
        "allocated": allocated_bytes(),
        "options": PETSc.Options().getAll(),
    }


if __name__ == "__main__":
    # Linux merges pages into huge ones at any time, and so makes unused megabytes resident.
    LIBC.prctl(PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    problems = [semilinear(8), semilinear(8, state_upper=0.02), heat_probe(4, steps=2)]
    by_rank = MPI.COMM_WORLD.gather([held_after(30, problems), held_after(200, problems)])
    if by_rank:
        print(json.dumps(by_rank))
