"""The objective as a function of the control alone."""

import numpy as np
import pytest
from dense import Heater
from dolfinx import fem
from models import WORLD, Square, semilinear, solve
from scipy import optimize

import pdecontrol as pc
from pdecontrol.discrete.reduction import Reduction
from pdecontrol.interface.runtime import numerical_work


def heat():
    """A source in time, and a static coefficient."""
    s = Square(4)
    before, dt, k = fem.Function(s.V), s.constant(0), s.constant(1)
    return pc.TransientProblem(
        objective=((s.y - 1) ** 2 + 0.01 * s.u**2) * s.dx,
        equation=(((s.y - before) / dt + s.y**3 - s.u) * s.v + k * s.laplace) * s.dx,
        state=s.y,
        previous=before,
        control=[s.u, k],
        static=k,
        times=[0, 0.1, 0.3, 0.4],
        dt=dt,
        initial_state=0.5,
        bcs=s.walls(),
    )


def close(a, b, tolerance):
    return WORLD.allreduce(np.sum((a - b) ** 2)) <= tolerance**2 * WORLD.allreduce(np.sum(b**2))


@pytest.mark.parallel
@pytest.mark.parametrize("build", [semilinear, heat])
def test_derivatives_agree_with_differences(build):
    problem = build()
    f, h = pc.reduced(problem), 1e-4
    shift, p = np.random.default_rng(WORLD.rank).random((2, f.x0.size))
    x = f.x0 + shift
    slope, bend = WORLD.allreduce(f.gradient(x) @ p), f.hessp(x, p)
    assert slope == pytest.approx((f(x + h * p) - f(x - h * p)) / (2 * h), rel=1e-6)
    assert close(bend, (f.gradient(x + h * p) - f.gradient(x - h * p)) / (2 * h), 1e-6)
    assert f(x) == pytest.approx(problem.solve_state(), rel=1e-10)


def test_one_point_takes_one_forward_and_one_adjoint_solve():
    f = pc.reduced(semilinear())
    value, work, filled = f(f.x0), f.counts, np.empty_like(f.x0)
    assert f(f.x0.copy(), filled) == f(f.x0, np.empty(0)) == value
    assert (filled == f.gradient(f.x0)).all()
    assert (f.counts["state_solves"], f.counts["adjoint_solves"]) == (work["state_solves"], 1)


def test_a_change_of_the_data_is_followed():
    problem = semilinear()
    f = pc.reduced(problem)
    x = f.x0 + 1
    before = f.hessp(x, x)
    problem.gamma.value = 0.5
    after = f.hessp(x, x)
    assert close(after, pc.reduced(problem).hessp(x, x), 1e-9) and not close(after, before, 0.5)


def test_the_state_that_is_left_may_break_its_bounds():
    problem = semilinear(state_bounds=(None, 0.01))
    with pytest.warns(UserWarning, match="state_bounds"):
        f = pc.reduced(problem)
    f(f.x0 + 7)
    assert problem.state.x.array.max() > 0.4 and problem.control.x.array.min() == 7


def test_scipy_finds_the_optimum_within_bounds():
    f = pc.reduced(semilinear(4))
    options = {"ftol": 0, "gtol": 1e-11}
    found = optimize.minimize(f, f.x0, jac=f.gradient, bounds=f.bounds, options=options)
    assert found.fun == pytest.approx(solve(semilinear(4)).objective, rel=1e-8)
    assert found.x.max() == 5 and [set(side) for side in f.bounds] == [{-1000}, {5}]


def test_scipy_takes_the_constraints():
    s = Square(3)
    J, F = ((s.y - 1) ** 2 + 0.01 * s.u**2) * s.dx, (s.laplace - s.u * s.v) * s.dx
    problem = s.problem(J, F, constraints=[pc.Constraint(s.y * s.dx, upper=0.02)])
    f = pc.reduced(problem)
    found = optimize.minimize(f, f.x0, jac=f.gradient, constraints=f.constraints, tol=1e-13)
    result = solve(problem)
    assert result.multipliers[0] > 0
    assert found.fun == pytest.approx(result.objective, rel=1e-7)


@pytest.mark.parallel
def test_a_refused_control_loses_nothing():
    f = pc.reduced(semilinear())
    value = f(f.x0)
    with pytest.raises(ValueError, match="shape"):
        f(f.x0[WORLD.rank == 0 :])
    with pytest.raises(ValueError, match="NaN"):
        f.hessp(f.x0, np.nan * f.x0)
    with pytest.raises(pc.ConvergenceError):
        f(f.x0 + 1e300)
    assert f(f.x0) == value


@pytest.mark.parallel
def test_the_factorized_inverse_of_the_reduced_hessian():
    with numerical_work(WORLD) as resources:
        model = Heater().heating()._open(resources, None)
        x, controls = model.solved(model.start, 1e-12), model.controls
        is_fixed = np.arange(controls.local_size) % 4 == 0
        shift, step = 1e-3 * controls.weights, ~is_fixed * controls.random()
        product = Reduction(model, x).hessian_product(step) + shift * step
        inverse = model.linearize(x).reduced_inverse(np.where(is_fixed, np.inf, shift))
        assert controls.norm(inverse(product) - step) < 1e-6 * controls.norm(step)
