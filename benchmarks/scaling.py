"""How time, memory and iterations grow:  python benchmarks/scaling.py [STUDY ...]"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import ENVIRONMENT, HERE, measure, ours, run_once

BIN = Path(sys.executable).parent


def show(name, run, base=None):
    peak = run["peak"] / 1e9
    ratios = (
        f"{run['seconds'] / base['seconds']:.3g} | {run['bytes'] / base['bytes']:.1f}"
        if base
        else " | "
    )
    print(
        f"| {name} | {run['iterations']} | {run['seconds']:.1f} | {peak:.2f} | {ratios} |",
        flush=True,
    )


def mesh():
    for n in (16, 64):
        show(f"n = {n}", *measure(ours("semilinear", n)))
    base, fine, shared = measure(
        ours("semilinear", 324), ours("semilinear", 1024), ours("semilinear", 1024, ranks=2)
    )
    show("n = 324", base)
    show("n = 1024, against 324", fine, base)
    show("n = 1024 on two ranks, against one", shared, fine)


def cube():
    base, fine = measure(ours("cube", 29), ours("cube", 64))
    show("3D, n = 29", base)
    show("3D, n = 64, against 29", fine, base)


def gamma():
    values = 1e-2, 1e-5, 1e-7
    base, *runs = measure(*(ours("semilinear", 256, gamma=value) for value in values))
    show("n = 256, gamma = 1e-2", base)
    for value, run in zip(values[1:], runs, strict=True):
        show(f"gamma = {value}, against 1e-2", run, base)


def steps():
    base, long = measure(*(ours("moving-spot", 32, steps=count) for count in (20, 200)))
    show("moving spot, n = 32, 20 steps", base)
    show("200 steps, against 20", long, base)


def start_up():
    def seconds(*words):
        started = time.perf_counter()
        subprocess.run(words, env=ENVIRONMENT, capture_output=True, check=True)
        return time.perf_counter() - started

    imports = sys.executable, "-c", "from mpi4py import MPI; import dolfinx"
    demo = BIN / "pdecontrol", "demo", "semilinear"
    extra = statistics.median(seconds(*demo) - seconds(*imports) for _ in range(5))
    print(f"\nThe demo ends {extra:.1f} s later than an import of DOLFINx.")


def collectives():
    """Counted through MPI's profiling interface, so PETSc's and MUMPS' are among them."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "count.so"
        flags = ["-shared", "-fPIC", "-o", library, HERE / "collectives.c"]
        subprocess.run([BIN / "mpicc", *flags], env=ENVIRONMENT | {"MPICH_CC": "cc"}, check=True)
        for options in ([], ["-pc_type", "gamg"], ["-pc_type", "cholesky"]):
            words = "env", f"LD_PRELOAD={library}", sys.executable, HERE / "collectives.py", library
            count = run_once([BIN / "mpirun", "-n", 2, *words, *options])["count"]
            print(f"\n{count:.0f} collectives a step with {' '.join(options) or 'the defaults'}.")


STUDIES = {study.__name__: study for study in (mesh, cube, gamma, steps, start_up, collectives)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", choices=STUDIES, metavar="STUDY")
    studies = parser.parse_args().studies or STUDIES
    print(
        "| case | iterations | seconds | peak GB | time ratio | memory ratio |\n" + "|---" * 6 + "|"
    )
    for name in studies:
        STUDIES[name]()
