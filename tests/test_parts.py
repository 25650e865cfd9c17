"""Properties of the shared numerical parts, on random data."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import lsq_linear

from pdecontrol.solvers.box import Box
from pdecontrol.solvers.fullspace.lanczos import _minimiser
from pdecontrol.solvers.lanczos import KrylovSpace
from pdecontrol.solvers.recycling import LowRankCurvature
from pdecontrol.solvers.scaling import moved_inside
from pdecontrol.solvers.secant import bfgs
from pdecontrol.solvers.space import Space
from pdecontrol.solvers.tridiagonal import Tridiagonal
from pdecontrol.solvers.trip.admissible import Admissible
from pdecontrol.solvers.trip.clipping import least_of_estimate
from pdecontrol.solvers.trust_region import Exit, step_to_sphere, truncated_cg

SIZE = 8
SPACE = Space(MPI.COMM_SELF, np.ones(SIZE))
generators = st.integers(0, 10**6).map(np.random.default_rng)


def symmetric(rng, eigenvalues):
    basis = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    return basis * eigenvalues @ basis.T


@given(generators, st.floats(0.01, 100), st.floats(-3, 1))
def test_truncated_cg_stays_inside_and_beats_the_cauchy_step(rng, radius, lowest):
    H, g = symmetric(rng, np.linspace(lowest, 5, SIZE)), rng.standard_normal(SIZE)
    found = truncated_cg(SPACE, g, H.dot, np.copy, rtol=1e-10, limit=50, embed=lambda s: s / radius)

    def model(s):
        return g @ s + s @ H @ s / 2

    cauchy = min(model(-t * g / np.linalg.norm(g)) for t in np.linspace(0, radius, 200))
    assert model(found.step) <= cauchy + 1e-9
    if found.exit is Exit.CONVERGED:
        assert H @ found.step == approx(-g)
    else:
        assert np.linalg.norm(found.step) == approx(radius)


def test_a_region_whose_weights_are_negative_still_ends_the_step():
    direction = np.eye(SIZE)[0]
    assert step_to_sphere(SPACE, 0 * direction, direction, 3.0, lambda v: -4 * v) == approx(1.5)


@given(generators)
def test_bfgs_meets_the_last_secant_equation_and_stays_positive(rng):
    H = symmetric(rng, np.linspace(1, 3, SIZE))
    steps = rng.standard_normal((4, SIZE))
    assert bfgs(SPACE, np.copy, [(s, H @ s) for s in steps])(steps[-1]) == approx(H @ steps[-1])
    damped = bfgs(SPACE, np.copy, [(s, -H @ s) for s in steps])
    assert np.linalg.eigvalsh([damped(unit) for unit in np.eye(SIZE)]).min() > 0


@given(generators)
def test_a_low_rank_curvature_is_learnt_from_its_products(rng):
    K, learnt = symmetric(rng, [1e4, 1e4, *[0] * (SIZE - 2)]), LowRankCurvature(SPACE)
    for step in rng.standard_normal((30, SIZE)):
        learnt.learn(step, K @ step, step)
    rhs = rng.standard_normal(SIZE)
    assert learnt.inverse_with(np.copy)(rhs + K @ rhs) == approx(rhs, abs=1e-6)


def test_a_full_low_rank_curvature_keeps_its_largest_modes():
    """There is room for four vectors, and the stiffest mode comes last."""
    curvatures = np.pad([1e2, 1e5, 1e4, 1e3, 1e6], (0, SIZE - 5))
    learnt = LowRankCurvature(replace(SPACE, memory=0))
    for step in np.eye(5, SIZE):
        learnt.learn(step, curvatures * step, step)
    assert learnt.apply(np.ones(SIZE)) == approx(curvatures * (curvatures > 1e2), abs=1e-6)


@given(generators)
def test_a_vast_learnt_curvature_leaves_the_preconditioner_symmetric_and_positive(rng):
    K, learnt = np.diag([1e20, 1e14, 1e3, *[0] * (SIZE - 3)]), LowRankCurvature(SPACE)
    for step in rng.standard_normal((3, SIZE)):
        learnt.learn(step, K @ step, step)
    balanced = learnt.balanced_with(lambda rhs: 2 * rhs, np.ones(SIZE))
    for apply in (balanced, learnt.inverse_with(np.copy)):
        inverse = np.array([apply(unit) for unit in np.eye(SIZE)])
        assert inverse == approx(inverse.T, rel=0, abs=1e-7)
        assert np.linalg.eigvalsh(inverse + inverse.T).min() > 0


@given(generators)
def test_balancing_is_exact_where_the_diagonal_is_right_on_what_was_learnt(rng):
    diagonal = rng.uniform(1, 9, SIZE)
    own = diagonal * np.append(np.ones(3), rng.uniform(0.2, 1, SIZE - 3))
    learnt, inverse = LowRankCurvature(SPACE), lambda rhs: rhs / own
    for step in rng.standard_normal((3, SIZE)) * (np.arange(SIZE) < 3):
        learnt.learn(step, 1e4 * step, own * step)
        balanced, rhs = learnt.balanced_with(inverse, 1 / diagonal), rng.standard_normal(SIZE)
        assert balanced(own * rhs + learnt.apply(rhs)) == approx(rhs, abs=1e-6)


@given(generators, st.sampled_from([1, 1e2, 1e4]), st.sampled_from([1e-9, 1, 1e9]), st.booleans())
def test_a_step_is_clipped_as_by_bounded_least_squares(rng, stiffness, unit, has_limit):
    diagonal, (aim, slope, row) = rng.uniform(1, 9, SIZE), rng.standard_normal((3, SIZE))
    K = symmetric(rng, stiffness * np.pad([90, 900], (0, SIZE - 2)))
    learnt = LowRankCurvature(SPACE)
    for step in rng.standard_normal((4, SIZE)):
        learnt.learn(unit * step, K @ step / unit, diagonal * step / unit)
    lower, upper = rng.choice([-np.inf, -1, 0], SIZE), rng.choice([0.1, 1, np.inf], SIZE)
    box, limits = Box(unit * lower, unit * upper), Box(np.array([-np.inf]), np.zeros(1))
    steps = Admissible(SPACE, box, has_limit * row[np.newaxis], limits)
    step = least_of_estimate(steps, learnt, diagonal / unit**2, unit * aim, slope / unit)
    assert (box.project(step) == step).all()

    hessian = np.diag(diagonal) + unit**2 * np.array([learnt.apply(e) for e in np.eye(SIZE)])
    root = np.linalg.cholesky(hessian).T
    target = root @ aim - np.linalg.solve(root.T, slope)
    best = lsq_linear(root, target, (lower, upper), method="bvls").x
    if has_limit and row @ best > 0:
        held = np.vstack([root, 1e7 * row]), np.append(target, 0)
        best = lsq_linear(*held, (lower, upper), method="bvls", tol=1e-15).x
    error, size = np.linalg.norm(root @ np.transpose([step / unit - best, best - aim]), axis=0)
    assert error <= 0.15 * size + 1e-9


@given(generators, st.sampled_from([1e-14, 1e-2]), st.sampled_from([1e-9, 1, 1e9]))
def test_a_point_is_moved_strictly_inside_its_box(rng, fraction, unit):
    lower = unit * rng.choice([-np.inf, -1, 0], SIZE)
    box = Box(lower, unit * rng.choice([0, 2, np.inf], SIZE))
    x = unit * rng.choice([-5, -1, -0.5, 0, 1, 2], SIZE)
    moved = moved_inside(box, SPACE, x, fraction)
    assert not box.touched_by(moved).any()
    assert (moved[box.fixed] == 0).all()
    inside = (box.lower < x) & (x < box.upper)
    assert (moved[inside] == x[inside]).all()


@given(generators, st.sampled_from([1, 3, 40]))
def test_components_are_summed_and_spread_however_they_lie(rng, run):
    labels = np.append(rng.integers(0, 4, 6), 3).repeat(run)
    weights, values = rng.uniform(1, 2, (2, len(labels)))
    components = Space(MPI.COMM_SELF, weights, labels=labels).components
    assert components.sums(values) == approx([values[labels == k].sum() for k in range(4)])
    assert components.sums(values > 1.5) == approx(np.bincount(labels, values > 1.5))
    numbers = rng.uniform(1, 2, 4)
    assert components.sizes(components.spread(numbers))[labels] == approx(numbers[labels])


def test_a_spread_step_follows_every_negative_curvature():
    matrix = Tridiagonal(np.array([1.0, -2, -1]), np.full(2, 1e-3))
    krylov = KrylovSpace(np.eye(3), matrix, 1.0, 0.0, None)
    exact, spread = (_minimiser(krylov, 10.0, spread)[0] for spread in (False, True))
    assert np.abs(exact) == approx([1 / 3, 10, 0], abs=0.02)
    assert np.abs(spread[1:]) == approx(np.array([2, 1]) * 10 / 5**0.5, abs=0.02)
