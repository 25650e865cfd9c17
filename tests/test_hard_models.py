"""Hard models of the benchmark converge from the default start, in few iterations."""

import numpy as np
import pytest
import ufl
from catalogue import applications, inverse, stationary, topology, transient
from catalogue.common import function, integral

import pdecontrol as pc


def solved(problem, iterations):
    result = pc.solve(problem, verbose=False, max_iterations=iterations)
    assert result.converged, result.message
    return result


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("model", "iterations"),
    [
        pytest.param(lambda: inverse.seminorm(8, 1e-3), 15, id="seminorm"),
        pytest.param(lambda: transient.fisher(end=80), 15, id="growth"),
        pytest.param(lambda: inverse.seminorm(16, 1e-6), 15, id="weak seminorm"),
        pytest.param(lambda: inverse.total_variation(16), 40, id="total variation"),
        pytest.param(
            lambda: transient.steel(steps=15), 40, id="state bound", marks=pytest.mark.slow
        ),
        pytest.param(lambda: stationary.obstacle(32), 25, id="obstacle"),
    ],
)
@pytest.mark.parallel
def test_the_default_start_finds_the_optimum_of_a_solved_one(model, iterations):
    result, problem = solved(model(), iterations), model()
    problem.solve_state()
    assert result.objective == pytest.approx(solved(problem, 100).objective, rel=1e-7, abs=0)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("from_a_state", [False, True])
def test_a_saturating_core_ends_in_one_of_its_two_minima(from_a_state):
    """Round-off decides in which. A disturbed control returns to the same."""
    problem = stationary.magnet(4)
    if from_a_state:
        problem.solve_state()
    found = pytest.approx(solved(problem, 100 if from_a_state else 35).objective, rel=1e-7, abs=0)
    assert found in (9.46702982e-7, 9.46707634e-7)
    current = problem.control.x
    current.array[:] *= np.random.default_rng(0).normal(1, 1e-3, len(current.array))
    current.scatter_forward()
    assert solved(problem, 100).objective == found


@pytest.mark.parallel
def test_a_planted_conductivity_is_found_although_the_potential_has_no_level():
    found = solved(inverse.neumann(8), 30).control
    truth = function(found.function_space, inverse.planted_conductivity)
    np.testing.assert_allclose(found.x.array, truth.x.array, atol=1e-6)


@pytest.mark.slow
def test_the_threshold_of_an_excitable_medium_is_followed():
    """The pulse dies or lives by a small change of the control. primal-dual finds that value."""
    result = solved(transient.fitzhugh_nagumo(50, 40), 70)
    assert result.objective == pytest.approx(3.5633e-4, rel=1e-4)


@pytest.mark.slow
def test_an_unstable_model_whose_start_breaks_its_state_bound():
    """The linearisation at the guess grows by 1e13. The value is an augmented Lagrangian's."""
    result = solved(transient.fisher(10, 30, most=0.68), 30)
    assert result.objective == pytest.approx(46.617, rel=2e-5)


@pytest.mark.filterwarnings("ignore:.*overshoot")
def test_a_level_that_equal_bounds_free_costs_no_more_than_a_pinned_one():
    free, pinned = (solved(stationary.cavity(6, pinned), 12) for pinned in (False, True))
    assert free.objective == pytest.approx(pinned.objective, rel=1e-8)
    assert free.counts["factorizations"] <= pinned.counts["factorizations"] + 2


@pytest.mark.slow_on_ranks
@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("model", "n", "volume", "mma"),
    [
        pytest.param(topology.cantilever, 16, 1.0, 87.50, marks=pytest.mark.parallel),
        pytest.param(topology.heat_sink, 32, 0.4, 8.55e-5, marks=pytest.mark.slow),
        (topology.diffuser, 12, 0.5, 36.4876),
    ],
)
def test_a_design_is_as_good_as_that_of_mma(model, n, volume, mma):
    """The last figure is what NLopt's MMA reaches in 300 evaluations."""
    problem = model(n)
    result = solved(problem, 70)
    assert integral(result.control * ufl.dx) == pytest.approx(volume)
    assert problem.solve_state() == pytest.approx(result.objective, rel=1e-7)
    assert result.objective < 1.01 * mma


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_contact_in_si_units_reaches_the_optimum_of_lbfgsb():
    assert solved(applications.seal(), 25).objective == pytest.approx(7486455.0, rel=1e-6)


def test_steps_do_not_cycle_on_a_coarse_obstacle():
    """The optimum is L-BFGS-B's."""
    assert solved(stationary.obstacle(16), 50).objective == pytest.approx(9.9731067e-3, rel=1e-6)
