"""The demos of inverse problems and uncertainty, run small."""

import numpy as np
import pytest
from dolfinx import fem
from models import solve

import pdecontrol as pc


def solved(demo, name, **sizes):
    names = demo(name, **sizes)
    return names, solve(names["problem"])


def test_the_permeability_is_known_best_among_the_wells(demo):
    names, result = solved(demo, "permeability", N=16)
    posterior = pc.posterior(names["problem"], result)
    points, deviation = names["V"].tabulate_dof_coordinates(), posterior.variance.x.array**0.5
    truth = [float(names["true_log_permeability"](point)) for point in points]
    assert np.mean(np.abs(result.control.x.array - truth) < 2 * deviation) > 0.9
    assert deviation[points[:, 1] < 0.5].mean() < 0.7 * deviation[points[:, 1] > 0.8].mean()
    assert max(result.counts["state_solves"], posterior.counts["state_solves"]) <= 400
    titles = [axes.get_title() for axes in posterior.plot().axes]
    assert "log permeability: standard deviation" in titles


def test_tomography_finds_the_inclusions(demo):
    names, result = solved(demo, "tomography", N=10)
    truth = fem.Function(result.control.function_space)
    truth.interpolate(names["inclusions"])
    assert np.corrcoef(truth.x.array, result.control.x.array)[0, 1] > 0.9
    assert result.counts["factorizations"] <= 2 * result.iterations


@pytest.mark.slow
def test_the_careful_heater_is_better_in_the_worst_case_only(demo):
    names, careful = solved(demo, "robust_heater", N=6, SCENARIOS=10)
    average = solve(names["design"](None))
    assert careful.objective == pytest.approx(careful.objectives.max())
    assert careful.objectives.max() < average.objectives.max()
    assert careful.objectives.mean() > average.objectives.mean()
