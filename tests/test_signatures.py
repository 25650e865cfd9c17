"""The interface page gives each public signature as it is."""

import inspect
import re
from operator import attrgetter

from mpi4py import MPI

from launch import ROOT

import pdecontrol as pc


def documented():
    blocks = re.findall(r"```text\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)
    return dict(re.findall(r"^([\w.]+)\((.*?)\)$", "".join(blocks), re.DOTALL | re.MULTILINE))


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [(each.name, each.kind, each.default) for each in found if each.name != "self"]


def test_documented_signatures_are_true():
    for name, text in documented().items():
        written = eval(f"lambda {' '.join(text.split())}: None", {"MPI": MPI})
        assert (name, parameters(written)) == (name, parameters(attrgetter(name)(pc)))


def test_all_that_users_call_is_documented():
    returned = {"DerivativeCheck", "Iteration", "Posterior", "Result", "Status", "Trajectory"}
    called = {name for name in pc.__all__ if not name.endswith("Error")} - returned
    assert called - documented().keys() == set()
