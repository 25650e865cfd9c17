"""Each numbered condition of the papers: it says what the paper says, and the method heeds it."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import NonlinearConstraint
from test_minimize import HOCK_SCHITTKOWSKI

import pdecontrol as pc
from pdecontrol.solvers import trust_region
from pdecontrol.solvers.fullspace import barrier, line_search, primal_dual
from pdecontrol.solvers.fullspace import dci_conditions as dci
from pdecontrol.solvers.fullspace import inexact_sqp as sqp
from pdecontrol.solvers.fullspace import trins_conditions as trins
from pdecontrol.solvers.fullspace.interior import InteriorMethod


def trins_step(**changes):
    """It passes Tests 1 and 3 with a penalty of 1."""
    step = trins.StepFacts(
        normal_length=10,
        tangential_length=2,
        tangential_size=2,
        curvature=4,
        tangential_slope=-4,
        slope=1,
        normal_reduction=5,
        reduction=5,
        dual_residual=1,
    )
    return replace(step, **changes)


def sqp_step(**changes):
    """It passes Tests I and II with a penalty and a beta of 1."""
    step = sqp.StepFacts(violation=10, primal_residual=0.5, dual_residual=1, slope=2, curvature=4)
    return replace(step, **changes)


T, S = trins_step, sqp_step
# A condition of one number, and the value where the paper has it turn from true to false.
TURNING_POINTS = {
    "trins (2.10)": (lambda t: trins.is_mostly_normal(T(tangential_length=t)), 1),
    "trins (2.11a)": (lambda t: trins.curves_up(T(tangential_size=t, curvature=18e-12)), 3),
    "trins (2.11b)": (lambda t: trins.lowers_tangential_model(T(tangential_slope=t)), -1),
    "trins (2.12)": (lambda t: trins.reduces_model(T(slope=t), 2), 7),
    "trins (2.12), theta": (
        lambda t: trins.reduces_model(T(slope=t, curvature=-9, tangential_size=1e6), 2),
        8,
    ),
    "trins (2.13)": (lambda t: trins.residual_is_small(t, 4, 6, 0.5), 2),
    "trins (2.13), previous": (lambda t: trins.residual_is_small(t, 6, 4, 0.5), 2),
    "trins (2.14)": (lambda t: trins.is_nearly_stationary(t, 300), 3),
    "trins (2.15)": (lambda t: trins.improves_multiplier(t, 300, 400), 3),
    "trins (2.15), previous": (lambda t: trins.improves_multiplier(t, 400, 300), 3),
    "trins (2.16a)": (lambda t: trins.keeps_normal_reduction(T(reduction=5 - t)), 5e-4),
    "trins (2.16b)": (lambda t: trins.dual_residual_is_small(T(dual_residual=t)), 50),
    "(2.18) and (3.10)": (lambda t: line_search.meets_armijo(1, 0.5, t, 0), 2e8),
    "sqp (3.2)": (lambda t: sqp.reduces_model(S(slope=t), 2), 15.2),
    "sqp (3.1), concave": (lambda t: sqp.reduces_model(S(slope=t, curvature=-9), 2), 17.2),
    "sqp (3.2), uphill": (lambda t: sqp.reduces_model(S(slope=t, primal_residual=110), 1), -111),
    "sqp (3.3)": (lambda t: sqp.residual_is_small(t, 4, 0.5), 2),
    "sqp (3.4), dual": (lambda t: sqp.dual_residual_is_bounded(S(dual_residual=t), 300, 2), 30),
    "sqp (3.4), primal": (lambda t: sqp.dual_residual_is_bounded(S(dual_residual=t), 3, 2), 20),
    "sqp (3.5a)": (lambda t: sqp.removes_violation(S(primal_residual=t)), 1),
    "sqp (3.5b)": (lambda t: sqp.dual_residual_is_small(S(dual_residual=t), 2), 20),
    "primal-dual, step 3": (lambda t: primal_dual.is_successful(-t), -0.01),
    "primal-dual (3.18)": (lambda t: barrier.is_complementary(t, 2), 6),
    "primal-dual (3.16)": (lambda t: barrier.is_stationary(3, t, 25), 4),
    "primal-dual (3.20)": (lambda t: barrier.is_finished(t, 30), 3),
    "primal-dual (3.19)": (lambda t: barrier.is_stationary(t, 4, 25), 3),
    "dci 1.3.1": (lambda t: dci.needs_restoration(3, t), 3),
    "dci 3.2": (lambda t: dci.narrows_cylinder(3, t), 6),
    "dci 3.3": (lambda t: dci.renews_reference(3, -t), 6),
    "dci 4.2, cylinder": (lambda t: dci.stays_in_cylinder(t, 3), 6),
    "dci 4.2, ratio": (lambda t: dci.lowers_lagrangian(-t), -1e-3),
    "dci 5.1.1": (lambda t: dci.may_reuse_jacobian(10, t), 9),
    "dci 5.1.4, near the wall": (lambda t: not dci.leaves_cylinder(4, t, 4), 8),
    "dci 5.1.4, near the axis": (lambda t: not dci.leaves_cylinder(1, t, 4), 4),
    "dci 5.1.4, from feasible": (lambda t: not dci.loses_feasibility(0, t), 1e-5),
    "dci 5.1.4, doubled": (lambda t: not dci.loses_feasibility(8e-6, t), 16e-6),
    "dci 5.1.4, from infeasible": (lambda t: dci.loses_feasibility(t, 1), 1e-5),
}


@pytest.mark.parametrize("name", TURNING_POINTS)
def test_a_condition_turns_where_its_paper_says(name):
    holds, value = TURNING_POINTS[name]
    assert holds(value - 1e-3 * abs(value))
    assert not holds(value + 1e-3 * abs(value))


@pytest.mark.parametrize(
    ("changes", "passes", "needs_modification"),
    [
        ({}, (True, True), False),
        ({"curvature": -1}, (False, False), True),
        ({"curvature": -1, "tangential_length": 0.5}, (True, True), False),
        ({"tangential_slope": 0}, (False, False), False),
        ({"slope": 9}, (False, True), False),
        ({"reduction": 4.9}, (True, False), False),
        ({"dual_residual": 60}, (True, False), False),
        ({"normal_reduction": 0, "dual_residual": 0}, (True, False), False),
    ],
)
def test_trins_tests_1_and_3_need_all_their_conditions(changes, passes, needs_modification):
    step = T(**changes)
    assert (trins.termination_test_1(step, 1), trins.termination_test_3(step)) == passes
    assert trins.needs_modification(step) == needs_modification


def test_trins_test_2_needs_both_its_conditions():
    assert trins.termination_test_2(1, 200, 1, 200)
    assert not trins.termination_test_2(3, 200, 1, 200)
    assert not trins.termination_test_2(1, 200, 3, 200)


@pytest.mark.parametrize(
    ("changes", "passes"),
    [
        ({}, (True, True)),
        ({"slope": 9}, (False, True)),
        ({"primal_residual": 2}, (True, False)),
        ({"dual_residual": 11}, (True, False)),
        ({"dual_residual": 21}, (False, False)),
    ],
)
def test_inexact_sqp_tests_need_all_their_conditions(changes, passes):
    step = S(**changes)
    assert (sqp.termination_test_1(step, 1, 200, 1), sqp.termination_test_2(step, 1)) == passes


def test_a_penalty_rises_only_if_needed_and_then_reduces_the_model():
    assert trins.next_penalty(T(), 1) == sqp.next_penalty(S(), 1) == 1
    assert trins.next_penalty(T(slope=7), 1) == approx(2.0001)
    assert trins.reduces_model(T(slope=7), 2.0001)
    assert sqp.next_penalty(S(slope=15.1), 1) == approx(2.0001)
    assert sqp.reduces_model(S(slope=15.1), 2.0001)
    assert (sqp.first_beta(12, 3), sqp.first_beta(2, 3)) == (3, 1)


def test_the_dual_step_is_at_least_as_good_as_the_whole():
    """(2.19)."""
    for gradient, change in np.random.default_rng(0).normal(size=(30, 2, 2)):
        length = trins.dual_step_length(gradient @ change, change @ change, 0.25)
        errors = [np.linalg.norm(gradient + t * change) for t in (length, *np.linspace(0.25, 1))]
        assert 0.25 <= length <= 1
        assert errors[0] == min(errors)


def test_omega_follows_the_line_search():
    assert trins.next_omega(T(), 5, 2, share=1) == 50
    assert trins.next_omega(T(), 8, 2, share=1) == trins.next_omega(T(), 8, 2, share=0.5) == 8
    assert trins.next_omega(T(), 8, 2, share=0.25) == 2.5


def test_the_radii_of_dci():
    assert (dci.cylinder_radius(1, 3, 1, 8), dci.cylinder_radius(9, 9, 1, 8)) == (2, 6)
    assert [dci.next_vertical_radius(4, 4, ratio) for ratio in (9e-4, 0.49, 0.5)] == [1, 4, 8]
    assert [dci.next_horizontal_radius(4, 4, ratio) for ratio in (0.7, 0.71)] == [4, 10]
    assert dci.next_horizontal_radius(1e-9, 1e-9, 1) == 1e-5
    assert dci.lagrangian_change(1, old_price=10, new_price=100) == 91


def test_the_rules_of_the_barrier():
    assert [barrier.next_parameter(mu) for mu in (0.1, 1e-4)] == approx([0.01, 1e-6])
    assert [barrier.next_parameter(1e-8, share) for share in (0.5, 0.9)] == approx(
        [1e-9, 1e-11], rel=1e-12, abs=0
    )
    left = [1 - barrier.fraction_to_boundary(aim, 1) for aim in (1, 1e-3, 1e-20)]
    assert left == approx([1e-2, 1e-4, 1e-8])
    duals, central = np.array([2.0, 8, 2, 2]), np.full(4, 4.0)
    assert barrier.safeguarded(np.array([-1, -1, 3, 1e12]), duals, central) == approx(
        [1, 2, 3, 4e10]
    )
    assert not barrier.is_stationary(3, 0, barrier.aim_for(3))
    assert barrier.aim_for(3) == 3
    assert primal_dual.needed_penalty(7, 5) == approx(2)


def on_a_curve(fun, start, curve):
    return fun, start, NonlinearConstraint(curve, 0, 0), None, None


PROBLEMS = [
    *HOCK_SCHITTKOWSKI.values(),
    (lambda x: np.cos(3 * x).sum() + x[0] * x[1], [0.1, 0.2, 0.1], None, [(-1, 2)], None),
    on_a_curve(lambda x: x[0] + 3 * x[1] ** 4, [0.6, 0.8], lambda x: x @ x - 1),
    on_a_curve(lambda x: np.cosh(x - 1) @ [1, 9, 30], [3, 0, -3], np.sum),
    on_a_curve(lambda x: x @ x, [5, 4], lambda x: np.arctan(x).sum() - 1),
]
METHODS = {
    trins: "trins",
    sqp: pc.InexactSqpOptions(precondition=False),
    line_search: "trins",
    dci: "dci",
    barrier: "primal-dual",
    primal_dual: "primal-dual",
}


def iterates(method, problem, count=6):
    fun, start, constraints, bounds, _ = problem
    limits = {"bounds": bounds, "constraints": constraints, "options": {"maxiter": count}}
    result = pc.minimize(fun, start, method=method, **limits)
    return [(row.objective, row.inner_iterations) for row in result.history]


# These seldom tip the tests that they are part of, and those are checked above.
SKIPPED = {trins.is_mostly_normal, trins.is_nearly_stationary, trins.improves_multiplier}
# It acts only on concave models at a low barrier.
SKIPPED.add(barrier.aim_for)
CONDITIONS = [(line_search, "meets_armijo")] + [
    (module, name)
    for module in (trins, sqp, dci, barrier, primal_dual)
    for name, function in inspect.getmembers(module, inspect.isfunction)
    if function.__module__ == module.__name__ and function not in SKIPPED
]


@pytest.mark.parametrize(("module", "name"), CONDITIONS)
def test_the_method_heeds_each_condition(module, name, monkeypatch):
    """The opposite answer, or half the number, must change the iterates of some problem."""
    # With tight solves, most steps would pass any test.
    monkeypatch.setattr(InteriorMethod, "forcing", 0.9)
    right = getattr(module, name)

    def wrong(*arguments, **keywords):
        answer = right(*arguments, **keywords)
        return not answer if isinstance(answer, bool | np.bool) else answer / 2

    def differs(problem):
        expected = iterates(METHODS[module], problem)
        with monkeypatch.context() as patch:
            patch.setattr(module, name, wrong)
            return iterates(METHODS[module], problem) != expected

    assert any(map(differs, PROBLEMS))


def test_a_radius_grows_slowly_after_a_failure():
    growth, radii = trust_region.next_growth(100.0, has_failed=True), [1.0]
    for _ in range(3):
        radii.append(trust_region.next_radius(radii[-1], radii[-1], 1.0, growth))
        growth = trust_region.next_growth(growth, has_failed=False)
    assert radii == [1, 2, 8, 64]
