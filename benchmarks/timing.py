"""Runs a timed script in a process of its own, on one thread a rank."""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
REPEATS, PATIENCE = 5, 40  # no repetition begins after so many seconds


def measure(*words):
    """The JSON that a command prints last, with the median of its seconds."""
    runs = []
    while len(runs) < REPEATS and sum(run["seconds"] for run in runs) < PATIENCE:
        done = subprocess.run(
            ["timeout", "3600", *map(str, words)], env=ENVIRONMENT, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
        runs.append(json.loads([line for line in done.stdout.splitlines() if "{" in line][-1]))
    return runs[0] | {
        "seconds": statistics.median(run["seconds"] for run in runs),
        "runs": len(runs),
    }


def ours(case, n, ranks=1, **parameters):
    mpirun = [Path(sys.executable).parent / "mpirun", "-n", ranks] if ranks > 1 else []
    settings = [f"{name}={value!r}" for name, value in parameters.items()]
    run = measure(*mpirun, sys.executable, HERE / "ours.py", case, n, *settings)
    if not run["converged"]:
        sys.exit(f"{case}: {run['message']}")
    return run
