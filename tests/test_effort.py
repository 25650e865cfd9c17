"""Work that a solve must not do, counted and never timed."""

import gc
import weakref

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square, largest, semilinear, solve
from pytest import approx
from test_transient import Heat

import pdecontrol as pc
from pdecontrol.discrete.model import DiscreteModel, Linearization
from pdecontrol.linear.augmented.ldl import Ldl
from pdecontrol.linear.matrices import Resources
from pdecontrol.linear.renewal import Renewal
from pdecontrol.linear.settings import CHECK, Recipe
from pdecontrol.solvers.fullspace import phase_one
from pdecontrol.solvers.fullspace.barrier import Barrier
from pdecontrol.solvers.fullspace.primal_dual import PrimalDual
from pdecontrol.solvers.protocol import Breakdown
from pdecontrol.solvers.standard.program import Program
from pdecontrol.solvers.trip import method as trip
from pdecontrol.solvers.trip import tangent

pytestmark = pytest.mark.parallel


@pytest.fixture
def factorized(monkeypatch):
    """An entry for each optimality system that trip asks for."""
    calls, original = [], Linearization.reduced_inverse
    monkeypatch.setattr(
        Linearization, "reduced_inverse", lambda *given: calls.append(1) or original(*given)
    )
    return calls


def test_a_forward_solve_beyond_a_fold_ends_soon_and_is_not_repeated():
    with Resources() as resources:
        model = DiscreteModel(pc.problems.bratu(16, lam=8)._compiled, resources, {})
        solves = []
        for _ in range(2):
            with pytest.raises(Breakdown, match="no state"):
                model.solved(model.start, 1e-6)
            solves.append(model.counts["state_solves"])
        assert solves[0] == solves[1] < 45
        cooled = model.start.copy()
        cooled[model.states.local_size :] = -8  # balances 8 exp(0)
        assert model.solved(cooled, 1e-6) == approx(cooled)


def test_a_linear_equation_is_solved_with_the_factors_of_its_jacobian():
    s = Square(8)
    problem = s.problem((s.y**2 + s.u**2) * s.dx, (s.laplace - (1 + s.u) * s.v) * s.dx)
    with Resources() as resources:
        model = DiscreteModel(problem._compiled, resources, {})
        model.linearize(model.start).solve_state(model.states.zeros() + 1, 1e-8)
        x = model.solved(model.start, 1e-10)
        assert model.counts["factorizations"] == 1
        objective = model.evaluate(x).objective
    assert objective == approx(problem.solve_state(), rel=1e-10)


def test_old_iterates_do_not_wait_for_the_garbage_collector(monkeypatch):
    alive, most = weakref.WeakSet(), []

    class Watched(trip.ReducedPoint):
        def __init__(self, *given, **named):
            alive.add(self)
            super().__init__(*given, **named)

    monkeypatch.setattr(trip, "ReducedPoint", Watched)
    gc.disable()
    try:
        solve(semilinear(), callback=lambda _: most.append(len(alive)))
        assert not alive
    finally:
        gc.enable()
    assert most == [1] * len(most)
    assert len(most) > 2


@pytest.mark.slow_on_ranks
def test_the_second_order_corrector_saves_iterations_under_a_state_bound(monkeypatch):
    corrected = solve(pc.problems.bratu(16, lam=8, state_upper=0.6))
    monkeypatch.setattr(Barrier, "second_order", lambda _, x, step: (0.0, 0 * step))
    plain = solve(pc.problems.bratu(16, lam=8, state_upper=0.6))
    assert corrected.objective == approx(plain.objective, rel=1e-8)
    assert corrected.iterations < plain.iterations


@pytest.mark.serial
def test_no_centring_follows_once_the_gap_is_small_enough(monkeypatch):
    direct = solve(pc.problems.semilinear(64, state_upper=0.02))
    monkeypatch.setattr(Barrier, "aim_at_present_gap", lambda *_: None)
    centred = solve(pc.problems.semilinear(64, state_upper=0.02))
    assert direct.objective == approx(centred.objective, rel=1e-9)
    assert direct.iterations < centred.iterations


def test_old_factors_are_renewed_once_their_checks_have_cost_as_much():
    renewal = Renewal(Recipe("direct", {"pc_type": "lu"}, rebuild_cost=12))
    assert not renewal.is_due(matrix_is_new=True)
    due = [renewal.is_due(matrix_is_new=False) for _ in range(100)]
    assert due.index(True) == approx(12 / CHECK, abs=2)


def test_a_blurred_curvature_is_sharpened_without_a_factorization(monkeypatch, factorized):
    asked, original = [], tangent.tangent_model

    def blurred_at_first(*given):
        asked.append(given[-1])
        model = original(*given)
        return model if asked[-1] < 1 else tangent.replace(model, accuracy=2.0)

    monkeypatch.setattr(trip, "tangent_model", blurred_at_first)
    assert "open" not in solve(semilinear()).message
    assert (len(asked), factorized) == (2, [])


@pytest.mark.serial
@pytest.mark.slow
def test_a_few_active_sets_in_space_and_time_bring_no_factorization(factorized):
    s = Square(16)
    before, t, dt = fem.Function(s.V), s.constant(0), s.constant(0)
    spot = ufl.exp(-30 * ((s.x[0] - t) ** 2 + (s.x[1] - 0.5) ** 2))
    result = solve(
        pc.TransientProblem(
            objective=((s.y - spot) ** 2 + 1e-5 * s.u**2) * s.dx,
            equation=(
                ((s.y - before) / dt + 3 * (0.5 - s.x[1]) * s.y.dx(0) - s.u) * s.v
                + 0.02 * s.laplace
            )
            * s.dx,
            state=s.y,
            previous=before,
            control=s.u,
            times=np.linspace(0, 1, 21),
            time=t,
            dt=dt,
            bounds=(0, 8),
        )
    )
    assert max(row.inner_iterations for row in result.history) > 100
    assert not factorized


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("options", [pc.PrimalDualOptions, pc.TrinsOptions, pc.DciOptions])
def test_a_few_controls_under_a_state_bound_need_no_optimality_system(options):
    def heaters():
        """The first one is fixed, the second ends on its bound, and the budget is spent."""
        s = Square(12)
        power = s.constant([1, 0, 0, 0, 0])
        source = sum(power[i] * ufl.exp(-20 * (s.x[0] - i / 4) ** 2) for i in range(5))
        return s.problem(
            (s.y - 1) ** 2 * s.dx,
            (s.laplace + (s.y**3 - source) * s.v) * s.dx,
            control=power,
            bounds=(np.array([1, 0, 0, 0, 0]), np.array([1, 9, 90, 90, 90])),
            state_bounds=(None, 0.5),
            constraints=[pc.Constraint(source * s.dx, upper=9)],
        )

    whole, lifted = (solve(heaters(), options(factorize=each)) for each in (True, False))
    assert lifted.objective == approx(whole.objective, rel=1e-8)
    assert largest(lifted.state.x.array) == approx(0.5)
    assert max(row.inner_iterations for row in lifted.history) <= 4


def moving_torch(radiation, **rest):
    """Its power in each of 60 steps is a control, and the bound holds in most of them."""
    h = Heat(6)
    power = h.constant(0)
    source = power * ufl.exp(-20 * ((h.x[0] - h.t) ** 2 + (h.x[1] - 0.5) ** 2))
    losses = 0.05 * h.laplace + (h.y**3 * h.v if radiation else 0)
    return h.problem(
        objective=((h.y - 1) ** 2 + 1e-5 * power**2) * h.dx,
        equation=(h.rate + losses - source * h.v) * h.dx,
        control=power,
        times=np.linspace(0, 1, 61),
        bounds=(0, None),
        state_bounds=(None, 1.2),
        **rest,
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("radiation", "budget"),
    [(False, 1e9), (False, 1e6), pytest.param(True, 1e9, marks=pytest.mark.slow_on_ranks)],
)
def test_many_controls_are_lifted_once_the_barrier_proves_stiff(radiation, budget):
    """In the smaller budget, the controls' states do not fit."""
    whole = solve(moving_torch(radiation), pc.PrimalDualOptions(factorize=True))
    problem = moving_torch(radiation, memory_budget=budget)
    lifted = solve(problem, pc.PrimalDualOptions(factorize=False))
    assert lifted.objective == approx(whole.objective, rel=1e-8)
    assert lifted.iterations <= whole.iterations + 4
    solves_each_anew = lifted.counts["state_solves"] > 5 * 60
    assert solves_each_anew == (radiation or budget < 1e9)


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("kind", ["heavy spot", "reachable target"])
def test_an_objective_far_below_its_unit_takes_few_inner_iterations(kind):
    s = Square(16)
    weight, gamma = map(s.constant, (1e6, 1e-4) if kind == "heavy spot" else (0, 0))
    spot = 1 + weight * ufl.exp(-300 * ((s.x[0] - 0.3) ** 2 + (s.x[1] - 0.4) ** 2))
    cost = (spot * (s.y - 0.2 - 0.1 * s.x[0]) ** 2 + gamma * s.u**2) * s.dx
    equation = (s.laplace + (s.y + s.y**3 - s.u) * s.v) * s.dx
    bounded = solve(s.problem(cost, equation, bcs=[], state_bounds=(None, 0.5)))
    assert sum(row.inner_iterations for row in bounded.history) < 100
    s.y.x.array[:] = s.u.x.array[:] = 0
    free = solve(s.problem(cost, equation, bcs=[]))  # by trip
    assert bounded.objective == approx(free.objective, rel=1e-7, abs=1e-18)


def aquifer_in_si_units():
    s = Square(12, control=("DG", 0))
    parts = [basix.ufl.element(family, "triangle", k) for family, k in [("RT", 1), ("DG", 0)]]
    flow = fem.Function(fem.functionspace(s.mesh, basix.ufl.mixed_element(parts)))
    (flux, pressure), (w, q) = ufl.split(flow), ufl.TestFunctions(flow.function_space)
    mobility = ufl.conditional(abs(s.x[1] - 0.5) < 0.1, 1e-15, 1e-9)
    darcy = ufl.dot(flux, w) / mobility - pressure * ufl.div(w) + (ufl.div(flux) - s.u) * q
    cost = (pressure - 1e5 * s.x[0] * s.x[1]) ** 2 + 1e12 * s.u**2
    return s.problem(cost * s.dx, darcy * s.dx, state=flow, bcs=[], bounds=(-1e-3, 1e-3))


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("method", [None, "trip"])
def test_a_state_at_rest_in_si_units_does_not_spoil_the_factorization(factorized, method):
    result = solve(aquifer_in_si_units(), method)
    assert factorized
    assert sum(row.inner_iterations for row in result.history) < 150


@pytest.mark.serial
def test_the_barrier_rises_with_a_unit_that_was_far_too_small():
    result = solve(aquifer_in_si_units(), pc.PrimalDualOptions(factorize=True), max_iterations=60)
    assert result.objective == approx(solve(aquifer_in_si_units()).objective, rel=1e-8)


def test_a_factorization_that_did_not_help_is_tried_again_after_as_much_work(factorized):
    with Resources() as resources:
        model = DiscreteModel(semilinear()._compiled, resources, {})
        point = trip.Trip(model, pc.TripOptions(), 1e-8)._point
        preconditioner, ones = trip.Preconditioner(model, may_factorize=True), point.control * 0 + 1

        def factorizes_after(products):
            preconditioner.begin_step()
            for _ in range(products):
                preconditioner.learn(point, ones, ones)
            preconditioner.inverse(point, point.metric.weights)
            return preconditioner.factorizes

        found = list(map(factorizes_after, [150, 50, 300, 150, 150, 150]))
    assert found == [True, True, False, False, False, True]


def test_the_learnt_hessian_foresees_the_active_set(monkeypatch):
    def solved():
        s = Square(32)
        cost = (s.y - s.x[0] * ufl.sin(5 * s.x[0]) * ufl.cos(4 * s.x[1])) ** 2 + 1e-6 * s.u**2
        equation = s.laplace + (s.y**3 - s.u) * s.v
        return solve(s.problem(cost * s.dx, equation * s.dx, bounds=(-30, 30)), "trip")

    foreseen = solved()
    monkeypatch.setattr(trip.Preconditioner, "foresees_active_set", False)
    plain = solved()
    assert foreseen.objective == approx(plain.objective, rel=1e-8)
    assert foreseen.counts["state_solves"] < 0.7 * plain.counts["state_solves"]


def unregularized_with_a_jump():
    s = Square(24)
    target = ufl.conditional(abs(s.x[0] - 0.5) + abs(s.x[1] - 0.5) < 0.3, 0.4, 0)
    equation = (s.laplace + (s.y**3 - s.u) * s.v) * s.dx
    return s.problem((s.y - target) ** 2 * s.dx, equation, bounds=(-30, 30))


@pytest.mark.serial
def test_primal_dual_takes_over_where_the_active_set_does_not_settle(factorized):
    default = solve(unregularized_with_a_jump())
    assert default.method == "primal-dual"
    assert "slow to find the active bounds" in default.message
    by_default = len(factorized)
    factorized.clear()
    chosen = solve(unregularized_with_a_jump(), "trip")
    assert chosen.method == "trip"
    assert default.objective == approx(chosen.objective, rel=1e-8)
    assert len(factorized) > 2 * by_default


@pytest.mark.slow_on_ranks
def test_a_solve_is_resumed_after_the_takeover(folder):
    first = pc.solve(
        unregularized_with_a_jump(), checkpoint=folder, max_iterations=6, verbose=False
    )
    assert first.method == "primal-dual"
    resumed = solve(unregularized_with_a_jump(), checkpoint=folder)
    assert resumed.history[:7] == first.history
    assert resumed.objective == approx(solve(unregularized_with_a_jump()).objective, rel=1e-8)


@pytest.mark.serial
def test_trip_goes_on_if_the_steps_of_primal_dual_fail(monkeypatch):
    monkeypatch.setattr(PrimalDual, "_try", lambda *_: (None, -np.inf))
    result = solve(unregularized_with_a_jump())
    assert [row.method for row in result.history].count("primal-dual") == 2
    assert result.method == "trip"
    assert result.objective == approx(solve(unregularized_with_a_jump(), "trip").objective, 1e-8)


@pytest.mark.serial
def test_no_pivot_waits_for_its_partner(monkeypatch):
    delayed, renew = [], Ldl.renew

    def counted(ldl):
        negative = renew(ldl)
        delayed.append(ldl._pc.getFactorMatrix().getMumpsInfog(13))
        return negative

    monkeypatch.setattr(Ldl, "renew", counted)
    s = Square(32)
    power = s.constant([1, 1])
    equation = (s.laplace - (power[0] + power[1] * s.x[0]) * s.v) * s.dx
    solve(s.problem((s.y - 2) ** 2 * s.dx, equation, control=power, state_bounds=(None, 1)))
    assert max(delayed) < 33**2 / 10


def test_phase_one_takes_no_step_for_the_state_equation_alone(monkeypatch):
    """Once the violation is small, a step is an ill-posed fit of its last digits."""
    violations, step = [], trip.Trip.step

    def recording(method):
        violations.append(method.measures.objective)
        return step(method)

    monkeypatch.setattr(trip.Trip, "step", recording)
    s = Square(24)
    s.u.x.array[:] = 1.0
    J, F = (s.y - s.wave()) ** 2 + 1e-4 * s.u**2, s.laplace + (s.u * s.y - 20) * s.v
    solve(s.problem(J * s.dx, F * s.dx, state_bounds=(None, 0.8), bounds=(0, None)))
    assert min(violations) > 1e-5 * max(violations)


@pytest.mark.parallel
def test_a_source_that_breaks_both_state_bounds_costs_no_more_iterations():
    """Where phase 1 ends just on the bounds, it takes over twenty."""
    s = Square(48)
    J = (s.y - s.wave()) ** 2 + 1e-3 * s.u**2
    F = s.laplace + (s.y**3 - s.u - 80 * ufl.sin(2 * np.pi * s.x[0])) * s.v
    assert solve(s.problem(J * s.dx, F * s.dx, state_bounds=(-0.1, 0.3))).iterations <= 16


@pytest.mark.parallel
def test_correctors_serve_where_the_preconditioner_does_not_see_the_states_barrier():
    def solved(factorize):
        s = Square(24)
        J = (s.y - 1) ** 2 + 1e-4 * s.u**2 + 1e-5 * ufl.dot(ufl.grad(s.u), ufl.grad(s.u))
        problem = s.problem(J * s.dx, (s.laplace - s.u * s.v) * s.dx, state_bounds=(None, 0.5))
        return solve(problem, pc.PrimalDualOptions(factorize=factorize))

    hidden, seen = solved(False), solved(True)
    assert hidden.objective == approx(seen.objective, rel=1e-8)
    assert hidden.iterations <= seen.iterations + 6


@pytest.mark.serial
def test_phase_one_gives_a_verdict_on_a_violation_that_creeps(monkeypatch):
    """As if its other tests never held."""
    creeping = phase_one.Constants(iterations=40, stationary=1e-300, progress=-1)
    monkeypatch.setattr(phase_one, "CONSTANTS", creeping)
    s = Square(8)
    source = 100 * ufl.exp(-100 * ((s.x[0] - 0.6) ** 2 + (s.x[1] - 0.5) ** 2))
    source += ufl.conditional(s.x[0] < 0.25, s.u, 0)
    cost, equation = (s.y**2 + 1e-3 * s.u**2) * s.dx, (s.laplace - source * s.v) * s.dx
    problem = s.problem(cost, equation, state_bounds=(-0.3, 0.5))
    assert pc.solve(problem, verbose=False, max_iterations=30).status == "infeasible"


@pytest.mark.slow
def test_a_factorized_preconditioner_learns_how_flat_the_objective_is(monkeypatch):
    def inner_iterations():
        result = solve(unregularized_with_a_jump(), pc.PrimalDualOptions(factorize=True))
        return sum(row.inner_iterations for row in result.history)

    adapted = inner_iterations()
    monkeypatch.setattr(Program, "adapt_preconditioner", lambda *_: None)
    assert 2 * adapted < inner_iterations()


@pytest.mark.serial
def test_the_factorization_holds_the_curvature_of_the_equation():
    """A compliance is linear in the state, so the objective's own Hessian is zero."""
    s = Square(24)
    s.u.x.array[:] = 1
    load = 1 + 3 * ufl.exp(-100 * ((s.x[0] - 0.3) ** 2 + (s.x[1] - 0.3) ** 2))
    equation = (s.u * s.laplace - load * s.v) * s.dx
    problem = s.problem((load * s.y + 0.03 * s.u) * s.dx, equation, bounds=(0.1, 3))
    result = solve(problem, "trip")
    assert sum(row.inner_iterations for row in result.history) < 400


def test_a_linearised_state_is_distrusted_once_a_trial_needs_a_forward_solve():
    """A beam turns, which its linearisation takes for a stretch."""
    beam = mesh.create_rectangle(WORLD, [[0, 0], [4, 1]], [16, 4], mesh.CellType.quadrilateral)
    s = Square(state=("Lagrange", 1, (2,)), control=("Lagrange", 1, (2,)), domain=beam)
    F = ufl.Identity(2) + ufl.grad(s.y)
    swelling = ufl.ln(ufl.det(F))
    energy = ((ufl.inner(F, F) - 2) / 2 - swelling + 2 * swelling**2) * ufl.dx(degree=2)
    top = mesh.locate_entities_boundary(beam, 1, lambda x: np.isclose(x[1], 1))
    ds = ufl.ds(beam, subdomain_data=mesh.meshtags(beam, 1, np.sort(top), 1))(1)
    clamped = fem.dirichletbc(np.zeros(2), s.boundary_dofs(lambda x: np.isclose(x[0], 0)), s.V)
    J = (s.y[1] + 0.03 * s.x[0] ** 2) ** 2 * ufl.dx(degree=2) + 0.1 * ufl.dot(s.u, s.u) * ds
    equation = ufl.derivative(energy, s.y, s.v) - ufl.dot(s.u, s.v) * ds
    problem = pc.Problem(objective=J, equation=equation, state=s.y, control=s.u, bcs=[clamped])
    assert solve(problem, "trip").iterations <= 8
