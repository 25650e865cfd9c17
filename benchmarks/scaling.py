"""How time, memory and iterations grow:  python benchmarks/scaling.py [STUDY ...]"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import ENVIRONMENT, HERE, REPEATS, measure, ours, run_once

BIN = Path(sys.executable).parent
COLUMNS = (
    "case",
    "iterations",
    "inner",
    "seconds",
    "forward solves",
    "peak GB",
    "time ratio",
    "note",
)


def compare(cases, runs):
    """Rows for some named commands, with each one's time against that of the first."""
    results = measure(*cases.values(), repeats=runs)
    for name, run in zip(cases, results, strict=True):
        seconds, first = run["seconds"], results[0]
        ratio = "" if run is first else f"{seconds / first['seconds']:.2g}"
        note = f"{run['vectors']:.0f} state vectors a step" if "vectors" in run else ""
        figures = f"{seconds:.1f}", f"{seconds / run['forward']:.1f}", f"{run['peak'] / 1e9:.2f}"
        row = name, run["iterations"], run["inner"], *figures, ratio, note
        print("|", " | ".join(map(str, row)), "|", flush=True)


def sizes(case, *ns, **parameters):
    return {f"{case}, n = {n}": ours(case, n, **parameters) for n in ns}


def on_two_ranks(case, n, **parameters):
    return sizes(case, n, **parameters) | {"on two ranks": ours(case, n, ranks=2, **parameters)}


def budgets(case, n, steps, *limits, **parameters):
    rows = {f"{case}, n = {n}, {steps} steps": ours(case, n, steps=steps, **parameters)}
    for limit in limits:
        command = ours(case, n, steps=steps, memory_budget=limit, **parameters)
        rows[f"memory_budget = {limit:.0e}"] = command
    return rows


TABLES = {
    "mesh": sizes("semilinear", 162, 512),
    "gamma": {f"gamma = {g}": ours("semilinear", 256, gamma=g) for g in (1e-2, 1e-5, 1e-7)},
    "cube": sizes("cube", 22, 48),
    "graded": sizes("graded", 20, 44),
    "coupled": sizes("coupled", 20, 43),
    "stokes": sizes("stokes", 12, 26),
    "state-bound": sizes("state-bound", 256),
    "bounded-cube": sizes("bounded-cube", 24, 40, 64),
    "bounded-coupled": sizes("bounded-coupled", 16, 32),
    "smooth-cube": sizes("smooth-cube", 24, 48),
    "smooth-heating": sizes("smooth-heating", 32, 64, steps=40),
    "rubber": sizes("rubber", 10),
    "torch": sizes("torch", 64, steps=80),
    "furnace": sizes("furnace", 32, 64, steps=25),
    "warming": sizes("warming", 28, steps=15),
    "conductivity": sizes("conductivity", 256),
    "steps": {f"moving-spot, {k} steps": ours("moving-spot", 64, steps=k) for k in (10, 100)},
    "allen-cahn": budgets("allen-cahn", 96, 60, 7e7, 1e7, max_iterations=4),
    "lid": budgets("lid", 24, 50, 2e7, 1e6),
    "stokes-ranks": on_two_ranks("stokes", 16),
    "bounded-cube-ranks": on_two_ranks("bounded-cube", 32),
}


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


OTHERS = {"start-up": start_up, "collectives": collectives}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", choices=[*TABLES, *OTHERS], metavar="STUDY")
    parser.add_argument("--runs", type=int, default=REPEATS)
    arguments = parser.parse_args()
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for name in arguments.studies or [*TABLES, *OTHERS]:
        compare(TABLES[name], arguments.runs) if name in TABLES else OTHERS[name]()
