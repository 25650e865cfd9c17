"""Shape problems with known optima, on finer and finer meshes. It runs under mpirun too."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import pdecontrol as pc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from shape_models import bernoulli, ellipsoid, ring, torsion

STUDIES = {
    "torsion": (lambda n: torsion(ellipsoid(n, (1.3, 1 / 1.3))), -np.pi / 8, (8, 16, 32)),
    "Bernoulli": (
        lambda n: pc.Problem(**bernoulli(ring(n, (1.4, 0.8)))),
        13.968830,
        (4, 8, 16, 32),
    ),
    "torsion in 3D": (lambda n: torsion(ellipsoid(n, (1.25, 1, 0.8))), -4 * np.pi / 45, (6, 12)),
}

if __name__ == "__main__":
    for name, (build, optimum, sizes) in STUDIES.items():
        for n in sizes:
            result = pc.solve(build(n), verbose=False)
            if MPI.COMM_WORLD.rank == 0:
                print(
                    f"| {name} | {n} | {result.status} | {result.iterations} | "
                    f"{abs(result.objective / optimum - 1):.2e} | {result.mesh_quality:.2f} |",
                    flush=True,
                )
