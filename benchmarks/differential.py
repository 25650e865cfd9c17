"""Compares many random models with plain DOLFINx: values, derivatives, and the audit.

python benchmarks/differential.py FIRST_SEED STOP_SEED     (also under mpirun)
"""

import sys
import traceback
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_models import RandomModel, Reference, errors, failures

# The meshes are tiny, so compiling takes longer than assembling.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")


def outcome(model: RandomModel) -> str:
    try:
        reference = Reference(model)
    except Exception as error:
        return f"skipped, since DOLFINx cannot compile it: {error!s:.80}"
    try:
        failed = failures(errors(model, reference))
    except Exception:
        return f"FAILED\n{traceback.format_exc(limit=-3)}"
    return f"FAILED {failed}" if failed else "agrees"


def main(first: int, stop: int) -> int:
    failed = 0
    for seed in range(first, stop):
        model = RandomModel(seed)
        found = outcome(model)
        failed += found.startswith("FAILED")
        if MPI.COMM_WORLD.rank == 0:
            print(f"{seed}: {model}: {found}", flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
