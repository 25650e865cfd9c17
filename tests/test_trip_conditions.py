"""TRIP's numbered conditions say what the thesis says, and the method heeds each."""

import inspect

import numpy as np
import pytest
from models import semilinear
from pytest import approx

import pdecontrol as pc
from pdecontrol.problems import bratu
from pdecontrol.solvers.trip import conditions


def test_the_formulas():
    assert [conditions.quasi_normal_share(2, length) for length in (0, 1, 8)] == [1, 1, 0.25]
    fractions = [conditions.fraction_to_boundary(error) for error in (1, 1e-7, 0)]
    assert 1 - np.array(fractions) == approx([5e-5, 1e-7, 1e-12], rel=1e-3, abs=0)
    gradient, distance = np.array([-6.0, 6, 6, 0]), np.array([2, np.inf, 0, 0])
    assert conditions.bound_term(gradient, distance, np.full(4, 99.0)) == approx([3, 0, 99, 0])
    assert [conditions.has_cauchy_decrease(gain, 4) for gain in (1.9, 2.1)] == [False, True]
    assert [conditions.is_acceptable(ratio) for ratio in (9e-5, 1e-4)] == [False, True]
    tolerances = [conditions.solve_tolerance(*pair) for pair in [(5, 7), (0.5, 7), (0.5, 0.1)]]
    assert tolerances == approx([1e-2, 5e-3, 1e-3])


@pytest.mark.parametrize("gain", [-7, -1, 3])
def test_the_penalty_term_gives_half_of_the_predicted_decrease(gain):
    penalty = conditions.next_penalty(2, gain, restored=1.5)
    assert gain + penalty * 1.5 >= penalty * 1.5 / 2
    assert (penalty == 2) == (gain >= -1)


RUNS = [
    (lambda: semilinear(gamma=1e-5), {}),
    (lambda: semilinear(height=300, bounds=None), {"petsc_options": {"pc_type": "jacobi"}}),
    (lambda: semilinear(gamma=1e-5), {"petsc_options": {"pc_type": "jacobi"}}),
    (lambda: bratu(8, lam=7), {}),
]
WRONG = {
    "quasi_normal_share": lambda *_: 0.5,
    "fraction_to_boundary": lambda _: 0.5,
    "bound_term": lambda gradient, *_: 0 * gradient,
    "has_cauchy_decrease": lambda *_: False,
    "next_penalty": lambda *_: 1e12,
    "is_acceptable": lambda _: False,
    "solve_tolerance": lambda *_: 1.0,
}


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, function in inspect.getmembers(conditions, inspect.isfunction)
        if function.__module__ == conditions.__name__
    ],
)
def test_the_method_heeds_each_condition(name, monkeypatch):
    def course(build, options):
        result = pc.solve(build(), "trip", max_iterations=4, verbose=False, **options)
        return [row.objective for row in result.history], result.counts

    def differs(run):
        expected = course(*run)
        with monkeypatch.context() as patch:
            patch.setattr(conditions, name, WRONG[name])
            return course(*run) != expected

    assert any(map(differs, RUNS))
