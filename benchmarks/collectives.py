"""The collectives in an iteration on `semilinear`. scaling.py runs it with collectives.c loaded."""

import ctypes
import json
import sys

from mpi4py import MPI

import pdecontrol as pc

counter, seen = ctypes.c_long.in_dll(ctypes.CDLL(sys.argv[1]), "collectives"), []
problem = pc.problems.semilinear(256)
result = pc.solve(problem, callback=lambda _: seen.append(counter.value), verbose=False)
if MPI.COMM_WORLD.rank == 0:
    print(
        json.dumps({"count": (seen[-1] - seen[0]) / result.iterations, "seconds": result.seconds})
    )
