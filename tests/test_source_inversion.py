"""Non-negative sources from a few sensors, with next to no regularisation, against SciPy.

Hardly more entries are free than there are sensors, so clipping spoils every Newton step.
"""

import numpy as np
import pytest
from dense import Dense, Heater
from models import solve
from pytest import approx
from scipy.optimize import nnls

import pdecontrol as pc

pytestmark = pytest.mark.parallel

N, SENSORS, GAMMA = 20, 40, 1e-9


@pytest.fixture(scope="module")
def survey():
    """The sensors' points and values, and the source and objective that SciPy finds."""
    dense, rng = Dense(N), np.random.default_rng(0)
    nodes = rng.choice(len(dense.points), SENSORS, replace=False)
    truth = 50 * np.exp(-100 * np.sum((dense.points - [0.4, 0.6]) ** 2, axis=1))
    values = dense.solution[nodes] @ truth * rng.normal(1, 0.01, SENSORS)
    matrix = np.vstack([dense.solution[nodes], np.linalg.cholesky(GAMMA * dense.mass).T])
    source, residual = nnls(matrix, np.pad(values, (0, len(truth))), maxiter=10**5)
    return dense.points[nodes], values, (dense.mass @ source).sum(), residual**2 / 2


def inversion(points, values, limits=None):
    s = Heater(N)
    return s.problem(
        s.constant(GAMMA) / 2 * s.u**2 * s.dx,
        s.F,
        bounds=(0, None),
        sensors=[pc.Sensors(s.y, points, values)],
        constraints=[pc.Constraint(s.u * s.dx, *limits)] if limits else [],
    )


def test_trip_finds_the_source_in_few_solves(survey):
    points, values, _, least = survey
    result = solve(inversion(points, values))
    assert result.objective == approx(least, rel=1e-7)
    assert result.method == "trip"
    assert result.counts["state_solves"] <= 250


@pytest.mark.parametrize("limits", [(None, 30), (0, 30), (0.01, 1e3)])
def test_a_limit_that_is_far_away_changes_nothing(survey, limits):
    points, values, total, least = survey
    scaled = [limit and limit * total for limit in limits]
    assert solve(inversion(points, values, scaled), "trip").objective == approx(least, rel=1e-7)


def test_a_limit_that_holds(survey):
    points, values, total, least = survey
    result, reference = (
        solve(inversion(points, values, (None, total / 2)), method)
        for method in ("trip", "primal-dual")
    )
    assert result.objective == approx(reference.objective, rel=1e-7)
    assert result.objective > 2 * least
    assert result.multipliers == approx(reference.multipliers, rel=1e-4)
