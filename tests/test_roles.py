"""However an object reads an unknown or a datum, the model that was written is the one solved."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import Square, distance, integral, largest, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.unknowns.field import Field
from pdecontrol.unknowns.values import Interpolator

pytestmark = pytest.mark.parallel

P1 = basix.ufl.element("P", "triangle", 1)


def tracking(s, y=None, u=None, **rest):
    y, u = s.y if y is None else y, s.u if u is None else u
    F = (ufl.inner(ufl.grad(y), ufl.grad(s.v)) - u * s.v) * s.dx
    return s.problem(((y - 1) ** 2 + 1e-3 * u**2) * s.dx, F, **rest)


def heat(s, **rest):
    s.before, s.time, s.dt = fem.Function(s.V), s.constant(0), s.constant(0)
    s.load, s.scale = fem.Function(s.V), s.constant(1)
    model = {
        "equation": (((s.y - s.before) / s.dt - s.u - s.load) * s.v + s.scale * s.laplace) * s.dx,
        "objective": ((s.y - s.x[0]) ** 2 + 1e-2 * s.u**2) * s.dx,
        "state": s.y,
        "previous": s.before,
        "control": s.u,
        "times": [0, 0.25, 0.5, 1],
        "time": s.time,
        "dt": s.dt,
    }
    return pc.TransientProblem(**model | {name: make(s) for name, make in rest.items()})


def alias(function):
    return fem.Function(function.function_space, function.x)


def test_dofs_may_come_in_any_order_and_repeated():
    s = Square(8)
    sides = [
        fem.locate_dofs_geometrical(s.V, lambda x, i=i, end=end: np.isclose(x[i], end))
        for i in (0, 1)
        for end in (0, 1)
    ]
    bcs = [fem.dirichletbc(0.0, np.concatenate(sides), s.V)]
    assert solve(tracking(s, bcs=bcs)).objective == approx(0.527273, abs=1e-6)


def test_a_dof_that_only_another_rank_lists_is_fixed():
    s = Square(8)
    dofs, index_map = s.boundary_dofs(), s.V.dofmap.index_map
    is_shared = np.diff(index_map.index_to_dest_ranks(0).offsets)[: index_map.size_local] > 0
    listed = np.setdiff1d(dofs, np.flatnonzero(is_shared)).astype(np.int32)
    solve(tracking(s, bcs=[fem.dirichletbc(2.0, listed, s.V)]))
    assert largest(np.abs(s.y.x.array[dofs] - 2)) < 1e-12


def test_a_condition_reaches_every_state_in_its_space_and_no_clone():
    def two_experiments(clone):
        s = Square(8)
        space = s.V.clone() if clone else s.V
        z, w = fem.Function(space), ufl.TestFunction(space)
        first = (s.laplace + (s.y - s.u) * s.v) * s.dx
        second = (ufl.inner(ufl.grad(z), ufl.grad(w)) + (z - 2 * s.u) * w) * s.dx
        J = ((s.y - 1) ** 2 + (z - 1) ** 2 + 1e-3 * s.u**2) * s.dx
        result = solve(s.problem(J, [first, second], state=[s.y, z]))
        return result.objective, largest(np.abs(z.x.array[s.boundary_dofs()]))

    assert two_experiments(clone=False) == approx((0.844100, 0), abs=1e-6)
    assert two_experiments(clone=True)[1] > 0.1


def test_a_part_of_a_control_as_a_dirichlet_value_and_views_in_forms():
    s = Square(6, *[basix.ufl.mixed_element([P1, P1])] * 2)
    u, (first, second) = fem.Function(s.V), s.y.split()
    left = s.boundary_dofs(lambda x: np.isclose(x[0], 0), s.V.sub(0))
    J = ((first - 1) ** 2 + (second - 1) ** 2 + 1e-2 * ufl.dot(u, alias(u))) * s.dx
    F = (s.laplace + ufl.dot(s.y, s.v) - u.sub(1) * s.v[1]) * s.dx
    bcs = [fem.dirichletbc(u.sub(0), left)]
    result = solve(pc.Problem(objective=J, equation=F, state=s.y, control=u, bcs=bcs))
    assert result.objective == approx(0.028891, abs=1e-6)
    assert largest(np.abs(s.y.x.array[left] - u.x.array[left])) < 1e-12


def test_data_are_seen_through_views_and_through_other_data():
    def objective(data):
        return solve(heat(Square(3), data=data)).objective

    expected = objective(lambda s: {s.scale: [1.25, 1.5, 2], s.load: [2.5, 3, 4]})
    assert objective(lambda s: {s.load: 2 * s.scale, s.scale: 1 + s.time}) == approx(expected)
    through = objective(lambda s: {alias(s.load): lambda t: 2 * s.scale, s.scale: lambda t: 1 + t})
    assert through == approx(expected)


def test_parts_of_a_function_as_data_in_a_matrix():
    s = Square(3)
    pair = fem.Function(fem.functionspace(s.mesh, basix.ufl.mixed_element([P1, P1])))

    def objective(decay, load, data):
        def equation(s):
            return ((s.y - s.before) / s.dt + decay * s.y - s.u - load) * s.v * s.dx

        s.y.x.array[:] = s.u.x.array[:] = 0
        return solve(heat(s, equation=equation, data=data)).objective

    expected = objective(*ufl.split(pair), lambda s: {pair: [(1, 2), (3, 2), (9, 2)]})
    parts = pair.split()
    assert objective(*parts, lambda s: {pair: [(1, 2), (3, 2), (9, 2)]}) == approx(expected)
    by_part = objective(*parts, lambda s: {pair.sub(0): [1, 3, 9], pair.sub(1): 2})
    assert by_part == approx(expected)


def test_the_initial_state_reads_data_at_the_initial_time_and_a_copy_of_the_state():
    s = Square(3)
    s.y.x.array[:] = 2
    problem = heat(
        s, data=lambda s: {s.scale: 3 + s.time}, initial_state=lambda s: s.scale * alias(s.y)
    )
    for _ in range(2):
        problem.solve_state()
        assert integral(s.y * s.dx) == approx(6)


def test_arrays_go_in_as_they_come_out():
    s = Square(3)
    loads = np.outer([1.0, 2.0, 3.0], np.ones(len(s.y.x.array)))
    problem = heat(s, data=lambda s: {s.load: loads})
    result = solve(problem)
    assert result.objective == approx(
        solve(heat(Square(3), data=lambda s: {s.load: [1, 2, 3]})).objective
    )
    problem.set_trajectory(s.u, 0.0)
    problem.set_trajectory(s.u, result.control.array)
    assert problem.solve_state() == approx(result.objective)
    problem.set_trajectory(s.u, result.control.array[-1])
    assert distance(problem.trajectory(s.u)[0], result.control[-1]) == 0
    with pytest.raises(pc.ModelError, match="coefficients"):
        problem.set_trajectory(s.u, result.control.array[:, 1:])


def with_number(s, **rest):
    number = s.constant(1)
    changes = {name: make(number) for name, make in rest.items()}
    J, F = (s.y**2 + s.u**2 + number**2) * s.dx, (s.laplace - s.u * s.v) * s.dx
    return s.problem(J, F, control=[s.u, number], **changes)


def in_another_space(function):
    space = fem.functionspace(
        function.function_space.mesh,
        basix.ufl.element("P", "triangle", 1, basix.LagrangeVariant.bernstein),
    )
    return fem.Function(space, function.x, name="other")


REFUSED = {
    "upper of the bounds.*the state 'y'.*state_bounds": lambda s: tracking(
        s, bounds=(None, (0.3 - s.y) / 1e-2)
    ),
    "lower of the bounds.*the control 'u'.*copy": lambda s: tracking(s, bounds=(alias(s.u), None)),
    "state_bounds.*the control \\(a Constant": lambda s: with_number(
        s, state_bounds=lambda number: (None, [number])
    ),
    "bound of the constraint 0 reads the control": lambda s: with_number(
        s, constraints=lambda number: [(s.y * s.dx, None, number)]
    ),
    "bound of the constraint 0 reads the time": lambda s: heat(
        s, constraints=lambda s: [(s.y * s.dx, None, s.time)]
    ),
    "Dirichlet value reads the state": lambda s: tracking(
        s, bcs=[fem.dirichletbc(alias(s.y), s.boundary_dofs())]
    ),
    "dofs that its space does not have": lambda s: tracking(
        s, bcs=[fem.dirichletbc(0.0, np.array([10**6], dtype=np.int32), s.V)]
    ),
    "two roles: the state 'y' and the control": lambda s: tracking(s, control=alias(s.y)),
    "two roles: the state 'y' and the previous": lambda s: heat(s, previous=lambda s: alias(s.y)),
    "two roles: the control 'u' and the datum": lambda s: heat(s, data=lambda s: {alias(s.u): 1}),
    "'other', which reads the values of the state": lambda s: tracking(s, in_another_space(s.y)),
    "bounds.*the previous state": lambda s: heat(s, bounds=lambda s: (lambda t: s.before, None)),
    "data.*reads the state": lambda s: heat(s, data=lambda s: {s.load: [0, 0, 2 * s.y]}),
    "read their own values": lambda s: heat(s, data=lambda s: {s.load: s.time * s.load}),
    "initial state reads the control": lambda s: heat(s, initial_state=lambda s: 2 * s.u),
    "no entry for the initial time": lambda s: heat(
        s, data=lambda s: {s.load: [1, 2, 3]}, initial_state=lambda s: s.load
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_followed_is_refused(cause):
    with pytest.raises(pc.ModelError, match=cause):
        REFUSED[cause](Square(3))


def test_tensors_take_bounds_by_component():
    s = Square(3, control=basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True))
    matrix, target = s.constant(np.zeros((2, 2))), ufl.as_matrix([[1, 2], [2, 4]])
    J = s.y**2 + sum(ufl.inner(each - target, each - target) for each in (s.u, matrix))
    upper = [[None, 0.5], [0.5, 3]]
    bounds = [(None, upper), (None, np.array([[9, 0.5], [1, 3]]))]
    F = (s.y - s.u[0, 0] + matrix[0, 0]) * s.v * s.dx
    solve(s.problem(J * s.dx, F, control=[s.u, matrix], bounds=bounds, bcs=[]))
    assert matrix.value == approx(np.array([[1, 0.5], [1, 3]]), abs=1e-6)
    assert largest(np.abs(s.u.x.array.reshape(-1, 3) - [1, 0.5, 3])) < 1e-6


def test_numbers_are_values_in_any_basis():
    legendre = basix.ufl.element("DG", "triangle", 1, basix.LagrangeVariant.legendre)
    s = Square(2, state=basix.ufl.mixed_element([basix.ufl.element("RT", "triangle", 1), legendre]))
    for value in (
        [1, 2, 3],
        ufl.as_vector([1, 2, 3]),
        lambda x: np.outer([1, 2, 3], np.ones(x.shape[1])),
    ):
        s.y.x.array[: Field(s.y, s.mesh).size] = Interpolator(Field(s.y, s.mesh), "It")(value)
        s.y.x.scatter_forward()
        error = s.y - ufl.as_vector([1, 2, 3])
        assert integral(ufl.dot(error, error) * s.dx) < 1e-25
