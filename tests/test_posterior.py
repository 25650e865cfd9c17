"""Priors and the Laplace approximation, which is exact for a linear model."""

from mpi4py import MPI

import numpy as np
import pytest
from dense import Cooling, Dense, Heater
from dolfinx import fem
from models import WORLD, largest, smallest, solve

import pdecontrol as pc

N, SIGMA, LENGTH, MEAN, NOISE = 8, 3.0, 0.6, 1.0, 0.003
POINTS = np.array([(a, b) for a in (0.25, 0.5, 0.75) for b in (0.25, 0.5, 0.75)])
READINGS = 0.05 + 0.1 * POINTS[:, 0] * POINTS[:, 1]


def matern(dense):
    kappa = 8**0.5 / LENGTH
    operator = dense.stiffness + kappa**2 * dense.mass + kappa / 1.42 * dense.boundary_mass
    return operator @ np.linalg.solve(dense.mass, operator) / (4 * np.pi * kappa**2 * SIGMA**2)


def inversion(s, sensors=None, **rest):
    sensors = sensors or pc.Sensors(s.y, POINTS, READINGS, weights=NOISE**-2)
    prior = pc.Prior(s.u, sigma=SIGMA, length=LENGTH, mean=MEAN)
    return s.problem(None, s.F, sensors=sensors, prior=prior, **rest)


def misfit(dense):
    """Its Hessian, and its gradient at zero."""
    seen = dense.solution[dense.nodes(POINTS)] / NOISE
    return seen.T @ seen, -seen.T @ READINGS / NOISE


@pytest.mark.parallel
def test_mean_variance_and_samples_agree_with_dense_algebra():
    dense, problem = Dense(N), inversion(Heater(N))
    (hessian, gradient), precision = misfit(dense), matern(dense)
    covariance = np.linalg.inv(hessian + precision)
    mean = covariance @ (precision.sum(axis=1) * MEAN - gradient)
    result = solve(problem)
    posterior = pc.posterior(problem, result)
    assert dense.entries(result.control) == pytest.approx(mean, rel=1e-6)
    assert dense.entries(posterior.variance) == pytest.approx(np.diag(covariance), rel=1e-3)
    eigenvalues = np.sort(np.linalg.eigvals(np.linalg.solve(precision, hessian)).real)[::-1]
    assert posterior.eigenvalues == pytest.approx(eigenvalues[:9], rel=1e-6)

    count = 600 // WORLD.size**3
    samples = np.array([dense.entries(posterior.sample(seed)) for seed in range(count)]) - mean
    white = samples @ np.linalg.cholesky(hessian + precision)
    assert np.abs(white.T @ white / count - np.eye(len(mean))).max() < 5 * (2 / count) ** 0.5
    assert np.mean(white**2) == pytest.approx(1, abs=4 * (2 / white.size) ** 0.5)
    assert (posterior.sample(3).x.array == posterior.sample(3).x.array).all()


@pytest.mark.parallel
def test_active_bounds_are_held():
    dense, problem = Dense(N), inversion(Heater(N), bounds=(0, 2))
    result = solve(problem)
    posterior, control = pc.posterior(problem, result), dense.entries(result.control)
    free = (control > 1e-6) & (control < 2 - 1e-6)
    expected = np.zeros(len(free))
    expected[free] = np.diag(np.linalg.inv((misfit(dense)[0] + matern(dense))[free][:, free]))
    assert posterior.held == (~free).sum() > 0
    assert dense.entries(posterior.variance) == pytest.approx(expected, rel=1e-3)
    assert (dense.entries(posterior.sample(0))[~free] == control[~free]).all()


@pytest.mark.parallel
def test_experiments_in_groups_add_their_evidence():
    dense, s = Dense(N), Heater(N, MPI.COMM_SELF)
    sensors = pc.Sensors(s.y, POINTS, 0 * READINGS, weights=3 * NOISE**-2)
    data = {s.k: [1, 2, 4], sensors: [READINGS, READINGS / 2, READINGS / 4]}
    problem = inversion(s, sensors, scenarios=pc.Scenarios(data, comm=WORLD))
    posterior = pc.posterior(problem, solve(problem))
    covariance = np.linalg.inv((1 + 1 / 4 + 1 / 16) * misfit(dense)[0] + matern(dense))
    assert dense.entries(posterior.variance) == pytest.approx(np.diag(covariance), rel=1e-3)
    assert len(set(WORLD.allgather(posterior.sample().x.array.sum()))) == 1


def test_the_regularization_stands_for_a_prior():
    dense, s = Dense(12), Heater(12)
    s.gamma.value = 1e-5
    problem = s.heating()
    posterior = pc.posterior(problem, solve(problem))
    hessian = dense.solution.T @ dense.mass @ dense.solution + 1e-5 * dense.mass
    expected = np.diag(np.linalg.inv(hessian))
    assert dense.entries(posterior.variance) == pytest.approx(expected, rel=0.02)
    assert len(posterior.eigenvalues) < posterior.counts["adjoint_solves"] < 13**2


@pytest.mark.parallel
@pytest.mark.parametrize("has_prior", [False, True])
def test_constants_get_their_covariance(has_prior):
    dense, s = Dense(N), Heater(N)
    c = s.constant([0, 0])
    F = (s.laplace - (c[0] + c[1] * s.x[0]) * s.v) * s.dx
    prior = pc.Prior(c, sigma=[0.1, 0.2], mean=[1, 0]) if has_prior else None
    sensors = pc.Sensors(s.y, POINTS, READINGS, weights=NOISE**-2)
    problem = s.problem(None, F, control=c, sensors=sensors, prior=prior)
    result = solve(problem)
    posterior, shapes = pc.posterior(problem, result), np.c_[np.ones(81), dense.points[:, 0]]
    (hessian, gradient), precision = misfit(dense), has_prior * np.diag([100, 25])
    covariance = np.linalg.inv(shapes.T @ hessian @ shapes + precision)
    assert result.control == pytest.approx(covariance @ (precision[0] - gradient @ shapes))
    assert posterior.covariance == pytest.approx(covariance)
    assert posterior.variance == pytest.approx(np.diag(covariance))
    assert posterior.sample(1).shape == (2,)


def test_a_control_in_time_has_a_variance_in_time():
    s = Cooling()
    problem = s.heating(prior=pc.Prior(s.u, sigma=30.0, length=1.0))
    posterior, f = pc.posterior(problem, solve(problem), tol=1e-4), pc.reduced(problem)
    sizes = WORLD.allgather(f.x0.size)
    units = np.split(np.eye(sum(sizes)), np.cumsum(sizes), axis=1)[WORLD.rank]
    hessian = np.hstack(WORLD.allgather(np.array([f.hessp(f.x0, unit) for unit in units])))
    expected = np.diag(np.linalg.inv(hessian)) @ units
    assert posterior.variance.array.ravel() == pytest.approx(expected, rel=1e-3)


def test_a_prior_in_time_with_bounds():
    s = Cooling()
    limit = s.constant(1e3)
    problem = s.heating(prior=pc.Prior(s.u, sigma=30.0, length=1.0), bounds=(None, limit))
    limit.value = 0.8 * solve(problem).control.array.max()
    result, f = solve(problem), pc.reduced(problem)
    gradient, is_active = f.gradient(f.x0), f.bounds.ub - f.x0 < 1e-6
    assert 0 < is_active.mean() < 1 and result.iterations < 10
    assert np.abs(gradient[~is_active]).max() < 1e-6 * -gradient[is_active].min()


def test_the_priors_variance_is_sigma_squared_but_in_corners():
    s = Heater(24)
    sensors = pc.Sensors(s.y, POINTS, READINGS, weights=0.0)
    problem = s.problem(None, s.F, sensors=sensors, prior=pc.Prior(s.u, sigma=2.0, length=0.3))
    posterior = pc.posterior(problem, solve(problem))
    near_sides = np.abs(s.V.tabulate_dof_coordinates()[:, :2] - 0.5) > 0.25
    variance = posterior.variance.x.array[~near_sides.all(axis=1)]
    assert len(posterior.eigenvalues) == 0
    assert 0.85 < smallest(variance) / 4 < largest(variance) / 4 < 1.15


def test_what_has_no_posterior_is_refused():
    s = Heater(N)
    problem = inversion(s)
    with pytest.raises(pc.ModelError, match="not converged"):
        pc.posterior(problem, pc.solve(problem, max_iterations=0, verbose=False))
    result = solve(problem)
    with pytest.warns(UserWarning, match="max_rank"):
        pc.posterior(problem, result, max_rank=3)
    s.k.value = 2
    with pytest.raises(pc.ModelError, match="data have changed"):
        pc.posterior(problem, result)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda s: pc.Prior(s.u), "correlation length"),
        (lambda s: pc.Prior(s.u, sigma=0, length=1), "sigma"),
        (lambda s: pc.Prior(s.u, sigma=lambda x: x[0], length=1), "sigma"),
        (lambda s: pc.Prior(s.u, length=1, mean=s.u), "reads the control"),
        (lambda s: pc.Prior(s.load, length=1), "one of the controls"),
        (lambda s: [pc.Prior(s.u, length=1)] * 2, "two priors"),
        (lambda s: pc.Prior(s.k, length=1), "no correlation length"),
        (
            lambda s: pc.Prior(fem.Function(fem.functionspace(s.mesh, ("DG", 0))), length=1),
            "contin",
        ),
    ],
)
def test_bad_priors_are_refused(prior, cause):
    s = Heater()
    with pytest.raises(pc.ModelError, match=cause):
        s.heating(prior=prior(s))
