import os
import runpy
import sys
from itertools import groupby
from pathlib import Path

from mpi4py import MPI

import pytest
import quick_compiling
from hypothesis import HealthCheck, settings

# Under mpirun, all ranks must draw the same examples.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

quick_compiling.configure()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Ranks cannot share the cores as workers do, so they take a test's first case."""
    if "EVERY_CASE" in os.environ:
        return
    items[:] = [item for item in items if not item.get_closest_marker("slow")]
    if MPI.COMM_WORLD.size > 1:
        wanted = [item for item in items if not item.get_closest_marker("serial")]
        items[:] = [next(cases) for _, cases in groupby(wanted, lambda item: item.function)]


def pytest_exception_interact(report):
    """A failure on one rank would leave the others waiting."""
    if MPI.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path))


@pytest.fixture
def demo(monkeypatch):
    """Runs a demo with these environment variables, short of its solve. Returns its names."""

    def load(name, **sizes):
        for key, value in sizes.items():
            monkeypatch.setenv(key, str(value))
        return runpy.run_path(str(Path(__file__).parents[1] / "demos" / f"{name}.py"))

    return load
