"""Solving again: after a change of data, and from another solution."""

import pytest
from dolfinx import fem, jit
from models import Square, solve
from pytest import approx

from pdecontrol.problems import bratu, heat_probe

pytestmark = pytest.mark.parallel


def test_changed_data_need_no_compilation_and_leave_nothing_stale(monkeypatch):
    def build(numbers):
        s = Square(8)
        data = [
            s.constant(1),
            s.constant(1),
            fem.Function(s.V),
            fem.Function(s.V),
            fem.Function(s.V),
        ]
        gamma, conductivity, target, ceiling, wall = data

        def change(numbers):
            gamma.value, conductivity.value = numbers[:2]
            target.x.array[:], ceiling.x.array[:], wall.x.array[:] = numbers[2:]

        change(numbers)
        problem = s.problem(
            ((s.y - target) ** 2 + gamma * s.u**2) * s.dx,
            (conductivity * s.laplace - s.u * s.v) * s.dx,
            bcs=[fem.dirichletbc(wall, s.boundary_dofs())],
            bounds=(None, ceiling),
        )
        return problem, change

    second = (1e-2, 0.5, 2.0, 5.0, 0.3)
    expected = solve(build(second)[0]).objective
    problem, change = build((1e-3, 1.0, 1.0, 9.0, 0.0))
    solve(problem)
    monkeypatch.setattr(jit, "ffcx_jit", None)
    change(second)
    assert solve(problem).objective == approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("coarse", "fine"),
    [
        (lambda: bratu(16), lambda: bratu(40)),
        (lambda: heat_probe(6, steps=6), lambda: heat_probe(10, steps=15)),
    ],
)
def test_a_start_from_a_coarser_solution(coarse, fine):
    cold, problem = solve(fine()), fine()
    problem.start_from(solve(coarse()))
    warm = solve(problem)
    assert warm.objective == approx(cold.objective, rel=1e-7)
    assert warm.history[0].infeasibility < 0.5 * cold.history[0].infeasibility
    assert warm.iterations < cold.iterations
