"""Levels that the equations leave free: which are found, and what becomes of them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import Square, distance, integral, smallest, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.discrete.preparation import prepare
from pdecontrol.forms.dependence import is_polynomial_in_level

pytestmark = pytest.mark.parallel


def tomography(**rest):
    """The flux is (1, 0), so with u = 0 the state is x plus any constant."""
    s = Square(6)
    s.reaction, s.leak, s.source, s.height = (s.constant(0) for _ in range(4))
    s.tracking = s.constant(1)
    F = ufl.exp(s.u) * s.laplace + (s.reaction * s.y**3 - s.leak - s.source * s.u) * s.v
    flux = ufl.FacetNormal(s.mesh)[0] * s.v * ufl.ds(degree=1)
    error = s.y - s.x[0] - s.height
    J = s.tracking * error**2 + error.dx(0) ** 2 + 1e-2 * s.u**2
    s.u.interpolate(lambda x: 0.5 * x[1])
    s.task = s.problem(J * s.dx, F * s.dx - flux, bcs=[], **rest)
    return s


def levels(problem):
    return [level.matters for level in prepare(problem._compiled)[0].levels.free]


def test_a_state_bound_holds_a_level_back():
    s = tomography(state_bounds=(2.9, None))
    s.height.value = 2
    solve(s.task)
    assert smallest(s.y) == approx(2.9)


def test_the_objective_chooses_the_level_of_a_potential():
    s = tomography()
    s.height.value = 3
    result = solve(s.task, "trip")
    assert result.objective < 1e-14
    assert integral(s.y * s.dx) == approx(3.5)
    assert distance(result.control, s.u) == 0
    assert pc.check_derivatives(s.task, verbose=False)
    s.u.x.array[:] = np.log(2)
    assert s.task.solve_state() == approx(1 / 48 + 1 / 4 + 1e-2 * np.log(2) ** 2)
    assert integral(s.y * s.dx) == approx(3.5)


def test_a_level_that_nothing_reads_gets_mean_zero():
    s = tomography()
    s.tracking.value, s.y.x.array[:] = 0, 7
    assert solve(s.task, "trip").objective < 1e-14
    assert integral(s.y * s.dx) == approx(0, abs=1e-12)


@pytest.mark.slow_on_ranks
def test_a_bound_holds_the_level():
    s = tomography(state_bounds=(1, None))
    s.y.x.array[:] = 2
    solve(s.task)
    assert smallest(s.y) == approx(1, abs=1e-5)


def test_each_solve_judges_the_level_anew():
    s = tomography()
    assert levels(s.task) == [True]
    s.tracking.value = 0
    assert levels(s.task) == [False]
    s.reaction.value = 1e-12  # it vanishes at the start, and is tiny near it
    assert levels(s.task) == []
    s.reaction.value, s.source.value = 0, 1e-6  # the equations' sum now constrains the control
    assert levels(s.task) == []


def test_equal_bounds_free_a_level():
    s = tomography(bounds=(0, 0))
    s.source.value = 1
    assert levels(s.task) == [True]


def test_a_load_that_does_not_balance_is_refused():
    s = tomography()
    s.leak.value = 1e-3
    with pytest.raises(pc.ModelError, match="subtract the load's mean"):
        pc.solve(s.task)


def test_which_forms_can_hide_a_dependence_on_the_level():
    s = Square(2, state=("P", 1, (2,)))
    (speed, p), u = ufl.split(s.y), s.u
    provable = [p * speed, abs(speed) + p**2, abs(p.dx(0)), ufl.exp(u) * p / (1 + u**2)]
    provable += [ufl.conditional(s.x[0] < 0.5, p, abs(u))]
    hiding = [ufl.min_value(p + 1, 0), ufl.exp(-50 * p), 1 / p, ufl.max_value(u - 1, 0) * p]
    hiding += [ufl.conditional(u < 1, 0, p), ufl.sqrt(ufl.dot(s.y, s.y))]
    found = [
        is_polynomial_in_level(each * s.dx, {s.y}, [(1,)], {s.y, u}) for each in provable + hiding
    ]
    assert found == [True] * len(provable) + [False] * len(hiding)


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("weight", [0, 1])
def test_a_penalty_that_sets_in_below_a_threshold(weight):
    """It is zero at the start, and the level can always avoid it."""
    s = Square(6)
    weight, steepness = s.constant(weight), s.constant(8)
    F = ufl.exp(s.u) * s.laplace * s.dx
    F -= steepness * ufl.FacetNormal(s.mesh)[0] * s.v * ufl.ds(degree=1)
    smooth = ((s.y.dx(0) - 4) ** 2 + s.u**2) * s.dx
    problem = s.problem(smooth + weight * ufl.min_value(s.y + 1, 0) ** 4 * s.dx, F, bcs=[])
    free = solve(s.problem(smooth, F, bcs=[])).objective
    s.y.x.array[:] = s.u.x.array[:] = 0
    assert solve(problem).objective == approx(free, rel=1e-7)


def test_in_time_each_step_has_its_own_level():
    s = Square(4)
    time, before = s.constant(0), fem.Function(s.V)
    F = ufl.exp(s.u) * s.laplace * s.dx
    F -= time * ufl.FacetNormal(s.mesh)[0] * s.v * ufl.ds(degree=1)
    problem = pc.TransientProblem(
        equation=F,
        state=s.y,
        previous=before,
        control=s.u,
        times=[0, 1, 2, 3],
        time=time,
        objective=((s.y - time * (s.x[0] + 1)) ** 2 + s.u**2) * s.dx,
    )
    result = solve(problem)
    assert [integral(y * s.dx) for y in result.state] == approx([1.5, 3, 4.5])


def test_a_checkpoint_from_before_the_level_was_found_resumes(folder):
    s = tomography()
    with s.task._compiled.as_in_older_checkpoints(with_scenarios=False):
        first = pc.solve(s.task, "primal-dual", max_iterations=2, checkpoint=folder, verbose=False)
    resumed = pc.solve(s.task, max_iterations=1, checkpoint=folder, verbose=False)
    assert resumed.history[:3] == first.history
    s.height.value = 1
    with pytest.raises(pc.CheckpointError):
        pc.solve(s.task, checkpoint=folder, verbose=False)
