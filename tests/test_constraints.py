"""Bounds on the state, and constraints on integrals."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, Square, integral, largest, smallest, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.interface.runtime import numerical_work
from pdecontrol.problems import bratu, heat_probe, semilinear
from pdecontrol.solvers.standard.units import units_of

parallel = pytest.mark.parallel
on_ranks_once = pytest.mark.parametrize(
    "method", [pytest.param("primal-dual", marks=parallel), "inexact-sqp", "trins", "dci"]
)


class Heating(Square):
    def __init__(self, n=12):
        super().__init__(n)
        self.J = ((self.y - 1) ** 2 + 1e-3 * self.u**2) / 2 * self.dx
        self.F = (self.laplace + (self.y**3 - self.u) * self.v) * self.dx

    def __call__(self, **rest):
        return self.problem(self.J, self.F, **rest)


@parallel
@pytest.mark.parametrize("method", [None, "inexact-sqp", "trins", "dci"])
def test_semilinear_with_a_ceiling(method):
    result = solve(semilinear(32, state_upper=0.02), method)
    assert result.objective == approx(0.1118341704899, rel=1e-7)
    assert result.iterations <= 30
    assert 0.02 - 1e-8 < largest(result.state) <= 0.02
    assert largest(result.control) <= 5


@pytest.mark.parametrize(
    "build",
    [
        lambda: semilinear(12, state_upper=0.02),
        lambda: heat_probe(8, steps=10, upper=None, state_upper=2.0),
    ],
)
def test_state_and_adjoint_solves_reach_it_too(build):
    reference = solve(build()).objective
    result = solve(build(), pc.PrimalDualOptions(factorize=False))
    assert result.objective == approx(reference, rel=1e-7)


def test_the_heat_probes_ceiling_has_the_right_multiplier():
    def run(ceiling):
        return solve(heat_probe(8, steps=10, upper=None, state_upper=ceiling), tol=1e-9)

    result, change = run(2.0), 1e-4
    assert largest(result.state.array) == approx(2.0, abs=1e-6)
    slope = (run(2.0 + change).objective - run(2.0 - change).objective) / (2 * change)
    assert WORLD.allreduce(result.state_multiplier.array.sum()) == approx(-slope, rel=1e-3)


@on_ranks_once
def test_a_budget_has_the_right_multiplier(method):
    s = Heating()
    budget = s.constant(5.0)
    problem = s(constraints=[pc.Constraint(s.u * s.dx, upper=budget)], bounds=(0, None))
    result = solve(problem, method)
    assert integral(s.u * s.dx) == approx(5.0, rel=1e-7)
    optima = []
    for budget.value in (4.99, 5.01):
        optima.append(solve(problem, method).objective)
    assert result.multipliers == approx([(optima[0] - optima[1]) / 0.02], rel=1e-3)


@on_ranks_once
def test_nonlinear_equalities_inactive_and_repeated_constraints(method):
    s = Heating()
    energy, mean = s.u**2 * s.dx, s.y * s.x[0] * s.dx
    problem = s(constraints=[(energy, None, 65), mean == 0.15, (s.y * s.dx, -9, 9), mean == 0.15])
    assert pc.check_derivatives(problem, verbose=False)
    result = solve(problem, method)
    assert (integral(energy), integral(mean)) == (approx(65, rel=1e-6), approx(0.15, rel=1e-7))
    assert result.multipliers[0] > 0
    assert result.multipliers[2] == approx(0, abs=1e-8)


@parallel
def test_running_and_terminal_constraints_in_time():
    s = Square(4)
    before, dt = fem.Function(s.V), s.constant(0)
    problem = pc.TransientProblem(
        objective=s.u**2 * s.dx,
        equation=(((s.y - before) / dt - s.u) * s.v + s.laplace) * s.dx,
        state=s.y,
        previous=before,
        control=s.u,
        dt=dt,
        times=np.linspace(0, 2, 6),
        constraints=[
            pc.Constraint(s.y * s.dx, lower=3, terminal=True),
            pc.Constraint(s.u * s.dx, upper=10),
        ],
    )
    result = solve(problem)  # u = a / T costs a^2 / T
    assert result.control.array == approx(1.5, rel=1e-6)
    assert result.multipliers == approx([-3, 0], abs=1e-6)


@parallel
def test_dirichlet_data_may_lie_on_a_state_bound():
    s = Square(12)
    J = ((s.y - s.wave(2)) ** 2 + 1e-4 * s.u**2) * s.dx
    solve(s.problem(J, (s.laplace - s.u * s.v) * s.dx, state_bounds=(0, None)))
    assert smallest(s.y) >= 0
    assert largest(s.y) > 0.3


@parallel
@pytest.mark.parametrize("inexact", ["bound", "data"])
def test_dirichlet_data_may_break_a_state_bound_by_round_off(inexact):
    def optimum(wave):
        s = Square(12)
        g = fem.Function(s.V)
        g.interpolate(lambda x: -wave(x) * (inexact == "data"))
        J, F = (s.y - s.wave(2)) ** 2 + 1e-4 * s.u**2, s.laplace - s.u * s.v
        lower = fem.Function(s.V)
        lower.interpolate(lambda x: 0.3 * wave(x) * (inexact == "bound"))
        bcs = [fem.dirichletbc(g, s.boundary_dofs())]
        return solve(s.problem(J * s.dx, F * s.dx, bcs=bcs, state_bounds=(lower, None))).objective

    def wave(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    assert optimum(wave) == approx(optimum(lambda x: wave(x).round(14)), rel=1e-8)


@parallel
@pytest.mark.parametrize("lower", [1e-9, 0.1])
def test_dirichlet_data_that_break_a_state_bound_end_the_solve_at_once(lower):
    result = pc.solve(Heating(8)(state_bounds=(lower, None)), verbose=False)
    assert (result.status, result.iterations) == ("infeasible", 0)
    assert f"break the state_bounds of the Function 'y' by up to {lower}" in result.message


@parallel
@pytest.mark.parametrize("where", ["other side", "half of the domain"])
def test_a_huge_bound_does_not_make_round_off_of_a_contradiction(where):
    s = Heating(8)
    partly = ufl.conditional(s.x[0] < 0.4, 0.1, -1e20)
    problem = s(state_bounds=(0.1, 1e20) if where == "other side" else (partly, None))
    assert pc.solve(problem, verbose=False).status == "infeasible"


def test_a_start_far_beyond_the_state_bound():
    s = Heating()
    s.u.x.array[:] = 500
    problem = s(state_bounds=(None, 0.2), bounds=(0, None))
    problem.solve_state()
    far = solve(problem).objective
    s.y.x.array[:] = s.u.x.array[:] = 0
    assert far == approx(solve(problem).objective, rel=1e-7)


IMPOSSIBLE = {
    "state_bounds": lambda s: s(bounds=(0, 1), state_bounds=(0.5 * s.wave(), None)),
    "'budget'": lambda s: s(
        bounds=(1, 2), constraints=[pc.Constraint(s.u * s.dx, upper=0.5, name="budget")]
    ),
    "constraint 1": lambda s: s(constraints=[(s.u * s.dx, 0, 9), (s.y**2 * s.dx, None, -1)]),
    "state equation": lambda s: bratu(12, lam=8, lower=0, upper=1),
}


@pytest.mark.sampled(every=3)
@on_ranks_once
@pytest.mark.parametrize("culprit", IMPOSSIBLE)
def test_impossible_constraints_are_named(method, culprit):
    result = pc.solve(IMPOSSIBLE[culprit](Heating(8)), method, verbose=False)
    assert (result.status, result.converged) == ("infeasible", False)
    assert culprit in result.message


def test_trip_is_refused_with_the_methods_that_can():
    with pytest.raises(ValueError, match="inexact-sqp, trins, dci, primal-dual"):
        pc.solve(semilinear(4, state_upper=0.02), "trip")


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda s: pc.Constraint(s.u * s.dx), "needs a lower bound"),
        (lambda s: pc.Constraint(s.u * s.dx, 2, 1), "leave no value"),
        (lambda s: pc.Constraint(s.u * s.v * s.dx, 0), "scalar form"),
        (lambda s: pc.Constraint(ufl.sin(s.x[0]) * s.dx, 0), "depends on neither"),
        (lambda s: s.u * s.dx, "must hold Constraint"),
    ],
)
def test_a_wrong_constraint_is_refused(build, cause):
    s = Heating(2)
    with pytest.raises(pc.ModelError, match=cause):
        s(constraints=[build(s)])


@pytest.mark.parallel
def test_a_natural_step_of_the_control_fits_between_the_states_bounds():
    """The Cauchy step is 1e7 times as long, and would set the barrier and all margins."""
    s = Square()
    J, F = (1e-9 * s.u**2 - s.y) * s.dx, (s.laplace - s.u * s.v) * s.dx
    problem = s.problem(J, F, state_bounds=(-0.1, 0.1))
    with numerical_work(WORLD) as resources:
        model = problem._open(resources, None)
        units = units_of(model, model.start)
    assert 0.02 < units.objective < 0.2  # the objective cannot fall by more than 0.1
    assert units.sizes == approx([0.2, 0.2 * 2 * np.pi**2], rel=0.2)


@on_ranks_once
def test_an_equality_may_leave_an_inequality_no_interior(method):
    s = Square(4)
    s.u.x.array[:] = np.random.default_rng(19).uniform(-1, 2, len(s.u.x.array))
    F, means = (s.laplace + (s.y - s.u) * s.v) * s.dx, [s.y * s.dx == 1, (2 * s.y * s.dx, 2, None)]
    problem = s.problem(s.u**2 * s.dx, F, bcs=[], constraints=means)
    assert solve(problem, method, max_iterations=40).objective == approx(1, rel=1e-7)


@pytest.mark.parametrize("method", [pytest.param(None, marks=parallel), "trins", "dci"])
def test_a_start_beside_a_saddle_of_the_violation_is_not_infeasible(method):
    """The state is at most as large as the control, and equals a constant one."""
    s = Square(4)
    s.u.x.array[:] = np.random.default_rng(0).uniform(-1e-14, 2e-14, len(s.u.x.array))
    F = (s.laplace + (s.y - s.u) * s.v) * s.dx
    problem = s.problem(s.u**2 * s.dx, F, bcs=[], constraints=[s.y**2 * s.dx == 4])
    assert solve(problem, method).objective == approx(4, rel=1e-7)
