"""Running programs as users do."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "PYTHONPATH": str(ROOT / "tests"),
}


def command(words, ranks=1, seconds=120):
    mpirun = [shutil.which("mpirun", path=ENVIRONMENT["PATH"]), "-n", ranks] if ranks > 1 else []
    return [str(word) for word in ["timeout", "--foreground", "-k", 5, seconds, *mpirun, *words]]


def launch(*words, ranks=1, seconds=120, **options):
    return subprocess.run(
        command(words, ranks, seconds),
        **{"env": ENVIRONMENT, "capture_output": True, "text": True} | options,
    )
