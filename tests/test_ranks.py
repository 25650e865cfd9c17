"""Runs the marked tests again under mpirun."""

import os
import sys

import pytest
from launch import ENVIRONMENT, ROOT, launch

THROTTLE = "MPIR_CVAR_CH4_PROGRESS_THROTTLE"


@pytest.mark.launches
@pytest.mark.parametrize(("ranks", "marker"), [(2, "parallel"), (3, "three_ranks")])
def test_on_several_ranks(ranks, marker):
    pytest_run = [sys.executable, "-m", "pytest", "-q", "-s", "-p", "no:cacheprovider"]
    # Otherwise each solve looks for BLAS among all the forms that have been loaded.
    options = {"env": ENVIRONMENT | {"OPENBLAS_NUM_THREADS": "1"}, "cwd": ROOT}
    if ranks > os.cpu_count():  # a rank that waits must leave its core to another
        options["env"] |= {THROTTLE: "1", f"{THROTTLE}_NO_PROGRESS_COUNT": "1"}
    run = launch(*pytest_run, "-m", f"{marker} and not serial", ranks=ranks, seconds=500, **options)
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-6000:]
    assert " passed" in run.stdout
