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
    if "EVERY_CASE" not in os.environ:
        left_out = ["slow", "serial", "slow_on_ranks"] if MPI.COMM_WORLD.size > 1 else ["slow"]
        wanted = [item for item in items if not any(map(item.get_closest_marker, left_out))]
        tests = groupby(wanted, lambda item: item.function)
        items[:] = [case for _, cases in tests for case in sample_of(list(cases))]


def sample_of(cases):
    """Ranks cannot share the cores as workers do, so they take a test's first case."""
    if MPI.COMM_WORLD.size > 1:
        return cases[:1]
    marker = cases[0].get_closest_marker("sampled")
    return cases[:: marker.kwargs["every"]] if marker else cases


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
