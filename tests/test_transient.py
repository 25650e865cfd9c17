"""Time-dependent problems."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import WORLD, Square, largest, solve
from pytest import approx
from ufl import cos, dot, exp, grad

import pdecontrol as pc
from pdecontrol.problems import heat_probe

pytestmark = pytest.mark.parallel

UNEVEN = [0, 0.1, 0.15, 0.4, 0.5]


class Heat(Square):
    """Backward Euler for the linear heat equation, steered towards a moving target."""

    def __init__(self, n=6):
        super().__init__(n)
        self.before = fem.Function(self.V)
        self.t, self.dt = self.constant(0), self.constant(0)
        self.rate = (self.y - self.before) / self.dt * self.v

    def problem(self, **changes):
        arguments = {
            "objective": ((self.y - self.t) ** 2 + 1e-3 * self.u**2) * self.dx,
            "equation": (self.rate + self.laplace - self.u * self.v) * self.dx,
            "state": self.y,
            "previous": self.before,
            "control": self.u,
            "times": UNEVEN,
            "time": self.t,
            "dt": self.dt,
        }
        return pc.TransientProblem(**arguments | changes)


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("parameters", "optimum", "active"),
    [
        ({}, 4.303533408881e-5, 67),
        ({"gamma": 1e-2}, 4.316012531904e-5, 34),
        ({"lower": None, "upper": None}, 4.112256617415e-5, 0),
    ],
)
@pytest.mark.serial
def test_heat_probe_optima(parameters, optimum, active):
    result = solve(heat_probe(**parameters))
    assert result.objective == approx(optimum, rel=1e-6)
    assert result.iterations <= 12
    assert np.count_nonzero(np.abs(result.control.array - 0.01) < 1e-7) == active


@pytest.mark.parametrize(("n", "steps", "error"), [(20, 100, 1.118e-4), (40, 400, 2.80e-5)])
@pytest.mark.serial
def test_heat_probe_manufactured_state(n, steps, error):
    problem = heat_probe(n, steps=steps)
    problem.set_trajectory(problem.control, lambda t: 2 + np.exp(-t))
    problem.solve_state()
    states = problem.trajectory(problem.state)
    x = problem.state.function_space.tabulate_dof_coordinates()[: states.array.shape[1], 0]
    exact = 2 + np.outer(np.exp(-states.times), np.cos(np.pi * x))
    assert largest(np.abs(states.array - exact)) == approx(error, rel=5e-3)


@pytest.mark.serial
@pytest.mark.slow
def test_mittelmann_parabolic_problem_converges():
    def optimum(steps):
        length, third = np.pi / 4, np.exp(1 / 3)
        domain = mesh.create_interval(WORLD, 40, [0, length])
        V = fem.functionspace(domain, ("Lagrange", 1))
        y, before, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        u, t, dt, best = (fem.Constant(domain, 0.0) for _ in range(4))
        x = ufl.SpatialCoordinate(domain)[0]
        end, c = x / length, np.sqrt(0.5)
        times = np.linspace(0, 1, steps + 1)
        exact = np.clip((np.exp(times[1:]) - third) / (third**2 - third), 0, 1)
        running = c * (third**2 - third) / 2 * u**2 - exp(-2 * t) * y + c * third * u
        flux = y + y * abs(y) ** 3 - u - exp(-4 * t) / 4 + best
        problem = pc.TransientProblem(
            objective=end * running * ufl.ds,
            terminal_cost=(y - (np.e + 1 / np.e) * cos(x)) ** 2 / 2 * ufl.dx,
            equation=((y - before) / dt * v + y.dx(0) * v.dx(0)) * ufl.dx + end * flux * v * ufl.ds,
            state=y,
            previous=before,
            control=u,
            times=times,
            time=t,
            dt=dt,
            initial_state=cos(x),
            data={best: exact},
            bounds=(0, 1),
        )
        result = solve(problem)
        assert np.abs(result.control.array - exact).max() < 8 / steps
        return result.objective

    coarse, fine = optimum(25), optimum(50)
    assert (coarse - 2.7197988) / (fine - 2.7197988) == approx(2, abs=0.1)
    assert 2 * fine - coarse == approx(2.7197988, abs=3e-4)


def test_crank_nicolson_on_uneven_steps_has_exact_derivatives():
    h = Heat(4)
    middle, start = (h.y + h.before) / 2, fem.Function(h.V)
    F = h.rate + (1 + middle**2) * dot(grad(middle), grad(h.v)) + (h.u * h.before - h.t) * h.v
    start.interpolate(lambda x: 1 + x[0])
    h.u.x.array[:] = 0.5
    problem = h.problem(
        equation=F * h.dx,
        objective=(h.y * h.before**2 + h.u**2) * h.dx,
        terminal_cost=(h.y * start) ** 2 * h.dx,
        control=[h.u, start],
        initial_state=start,
        bcs=h.walls(1.0),
    )
    check = pc.check_derivatives(problem)
    assert check.passed
    assert list(check.orders.values()) == approx([2, 2, 2], abs=0.1)


def test_the_initial_state_can_be_the_control():
    h = Heat()
    start, measured = fem.Function(h.V), fem.Function(h.V)
    start.interpolate(lambda x: np.cos(np.pi * x[0]))
    truth = start.x.array.copy()
    problem = h.problem(
        objective=None,
        terminal_cost=(h.y - measured) ** 2 * h.dx,
        equation=(h.rate + h.laplace) * h.dx,
        control=start,
        initial_state=start,
        times=[0, 1e-3, 2e-3],
    )
    problem.solve_state()
    measured.x.array[:], start.x.array[:] = h.y.x.array, 0
    assert solve(problem).control.x.array == approx(truth, abs=1e-6)


@pytest.mark.slow_on_ranks
def test_a_static_control_and_data_and_dirichlet_values_in_time():
    """y = 3 t solves y' = Laplace y + u for u = 3, and backward Euler is exact for it."""
    h = Heat()
    wall, target = h.constant(0), fem.Function(h.V)
    problem = h.problem(
        objective=(h.y - target) ** 2 * h.dx,
        static=h.u,
        bcs=h.walls(wall),
        data={wall: 3 * h.t, target: lambda t: lambda x: 3 * t + 0 * x[0]},
    )
    h.u.x.array[:] = 3
    assert problem.solve_state() < 1e-25
    h.u.x.array[:] = 0
    result = solve(problem)
    assert isinstance(result.control, fem.Function)
    for time, state in zip(result.state.times, result.state, strict=True):
        assert state.x.array == approx(3 * time, abs=1e-7)


def test_bounds_may_depend_on_time():
    h = Heat()
    result = solve(h.problem(bounds=([0.9, -1, -1, -1], 1 + h.t), bcs=h.walls()))
    assert [largest(u) for u in result.control] == approx(1 + np.array(UNEVEN[1:]))
    assert result.control.array[0].min() >= 0.9


@pytest.mark.slow_on_ranks
def test_a_solve_leaves_the_last_step_and_can_be_repeated():
    h = Heat()
    h.before.x.array[:] = 1
    problem = h.problem(bounds=(-2, 2))
    result = solve(problem)
    assert (h.y.x.array == result.state[-1].x.array).all()
    assert (h.before.x.array == 1).all()
    assert solve(problem).iterations == 0
    assert problem.solve_state() == approx(result.objective, rel=1e-8)
    h.before.x.array[:] = 0
    assert solve(problem).objective == approx(solve(Heat().problem(bounds=(-2, 2))).objective)


def test_a_linear_time_invariant_model_shares_one_factorisation():
    counts = solve(Heat().problem(times=np.linspace(0.1, 0.8, 22), bounds=(0, 1))).counts
    assert counts["factorizations"] == 1
    assert counts["krylov_iterations"] == 0
    assert counts["matrix_assemblies"] <= 5


def test_the_memory_budget_limits_the_stored_factorisations():
    roomy, tight = (solve(Heat(12).problem(memory_budget=budget)) for budget in (1e9, 1))
    assert tight.objective == approx(roomy.objective, rel=1e-8)
    assert roomy.counts["factorizations"] == 3  # two steps are equally long
    assert tight.counts["factorizations"] + tight.counts["krylov_iterations"] > 20


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (lambda h: {"times": [0, 1, 1, 2]}, r"times\[2\] = 1 follows times\[1\] = 1"),
        (lambda h: {"times": [0]}, "at least one step"),
        (lambda h: {"times": [0, np.nan]}, "finite"),
        (lambda h: {"data": {h.constant(0): [1, 2, 3, 4, 5]}}, "5 entries, but the 5 times make 4"),
        (lambda h: {"data": {h.constant(0): [1, 2, np.nan, 4]}}, "not finite"),
        (lambda h: {"bounds": ([0, 0], None)}, "2 entries"),
        (lambda h: {"objective": None}, "terminal_cost"),
        (lambda h: {"previous": h.y}, "given twice"),
        (lambda h: {"previous": Heat(2).before}, "state's space"),
        (lambda h: {"time": 0.0}, "fem.Constant"),
        (lambda h: {"static": h.y}, "not one of the controls"),
        (lambda h: {"initial_state": np.nan}, "initial state holds NaN"),
        (lambda h: {"memory_budget": 0}, "memory_budget"),
    ],
)
def test_wrong_input_is_refused(changes, cause):
    h = Heat(2)
    with pytest.raises(pc.ModelError, match=cause):
        h.problem(**changes(h))
