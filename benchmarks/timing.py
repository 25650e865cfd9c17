"""Runs a timed script in a process of its own, on one thread a rank."""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
REPEATS, PATIENCE = 7, 60  # no repetition of a command begins after so many of its seconds


def run_once(words):
    """The JSON that a command prints last."""
    done = subprocess.run(
        ["timeout", "3600", *map(str, words)], env=ENVIRONMENT, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    run = json.loads([line for line in done.stdout.splitlines() if "{" in line][-1])
    if not run.get("converged", True) and "max_iterations" not in " ".join(map(str, words)):
        sys.exit(f"{words}: {run['message']}")
    return run


def measure(*commands, repeats=REPEATS):
    """Each one's JSON, with its median seconds. They take turns, since a machine's speed drifts."""
    results = [[] for _ in commands]
    for _ in range(repeats):
        for words, runs in zip(commands, results, strict=True):
            if sum(run["seconds"] for run in runs) < PATIENCE:
                runs.append(run_once(words))
    return [
        runs[0] | {"seconds": statistics.median(run["seconds"] for run in runs), "runs": len(runs)}
        for runs in results
    ]


def ours(case, n, ranks=1, **parameters):
    """The command for one solve."""
    mpirun = [Path(sys.executable).parent / "mpirun", "-n", ranks] if ranks > 1 else []
    settings = [f"{name}={value!r}" for name, value in parameters.items()]
    return [*mpirun, sys.executable, HERE / "ours.py", case, n, *settings]
