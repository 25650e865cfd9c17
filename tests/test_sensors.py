"""Misfits to point sensors."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import Square, solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.unknowns.points import PointSet

pytestmark = pytest.mark.parallel

# Every vertex, so that some lie on a partition's boundary, and a point inside a cell.
POINTS = np.array([(a / 4, b / 4) for a in range(5) for b in range(5)] + [(0.3, 0.6)])


def line_fit(values, **options):
    """The state is a + b x, so the optimum is a linear regression."""
    s = Square(4)
    line = s.constant([0, 0])
    equation = (s.y - line[0] - line[1] * s.x[0]) * s.v * s.dx
    sensors = pc.Sensors(s.y, options.pop("points", POINTS), values, **options)
    return pc.Problem(equation=equation, state=s.y, control=line, sensors=sensors)


@pytest.mark.three_ranks
def test_each_sensor_counts_once_and_values_are_read_anew():
    values, weights = np.zeros(26), np.arange(26.0)
    problem = line_fit(values, weights=weights)
    for power in (2, 3):
        values[:] = POINTS[:, 0] ** power + POINTS[:, 1]
        fit, (squares, *_) = np.polynomial.Polynomial.fit(
            POINTS[:, 0], values, 1, w=np.sqrt(weights), full=True
        )
        values[0] = np.nan  # a gap, since its weight is zero
        assert pc.check_derivatives(problem, verbose=False)
        assert solve(problem).objective == approx(squares[0] / 2)
        assert problem.control.value == approx(fit.convert().coef)
        assert problem.solve_state() == approx(squares[0] / 2)


def test_vector_readings_of_a_mixed_state_in_time():
    elements = [basix.ufl.element("P", "triangle", 1), basix.ufl.element("RT", "triangle", 1)]
    s = Square(4, state=basix.ufl.mixed_element(elements))
    before, rate, dt = fem.Function(s.V), s.constant(0), s.constant(0)
    shape = ufl.as_vector([1, s.x[0], s.x[1]])
    amplitudes = np.array([1.0, 3.0, 2.0])
    problem = pc.TransientProblem(
        equation=ufl.dot((s.y - before) / dt - rate * shape, s.v) * s.dx,
        state=s.y,
        previous=before,
        control=rate,
        times=[0, 1, 2, 2.5],
        dt=dt,
        sensors=pc.Sensors(s.y.sub(1), POINTS, np.multiply.outer(amplitudes, POINTS)),
    )
    assert pc.check_derivatives(problem, verbose=False)
    assert solve(problem).control.array == approx([1, 2, -2])


@pytest.mark.three_ranks
@pytest.mark.parametrize("ceiling", [None, 0.6])
def test_each_step_has_its_own_weights(ceiling):
    """The state is uniform, so it is a weighted mean. Under a bound, the Hessian is factorised."""
    s = Square(4)
    before, level = fem.Function(s.V), s.constant(0)
    values, weights = np.random.default_rng(0).random((2, 4, len(POINTS)))
    weights *= np.array([[1], [100], [0.01], [1]]) * (weights > 0.5)
    problem = pc.TransientProblem(
        equation=(s.y - before / 2 - level) * s.v * s.dx,
        state=s.y,
        previous=before,
        control=level,
        times=range(5),
        state_bounds=(None, ceiling),
        sensors=pc.Sensors(s.y, POINTS, values, weights=weights),
    )
    assert pc.check_derivatives(problem, verbose=False)
    means = np.average(values, axis=1, weights=weights)
    assert means.min() < 0.6 < means.max()
    least = (weights * (values - means.clip(max=ceiling)[:, None]) ** 2).sum() / 2
    assert solve(problem).objective == approx(least, rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"points": [(0.5, 0.5), (1.5, 0.25)], "values": [0, 0]}, r"Sensor 1 at \(1.5, 0.25\)"),
        ({"points": POINTS.T}, r"shape \(n, 2\)"),
        ({"values": np.zeros(25)}, r"shape \(25,\), not \(26,\)"),
        ({"values": np.full(26, np.nan)}, "NaN"),
        ({"weights": -1}, "not negative"),
    ],
)
def test_wrong_sensors_are_refused(changes, cause):
    with pytest.raises(pc.ModelError, match=cause):
        line_fit(**{"values": np.zeros(26)} | changes)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("hexahedron", 1)])
def test_points_are_found_in_cells_that_are_not_their_hull(cell, degree):
    """Each is the image of a point in the reference cell, and belongs to that cell alone."""
    element = basix.ufl.element("P", cell, degree, shape=(2 if cell == "triangle" else 3,))
    if cell == "triangle":
        nodes = np.array([(i / 2, j / 2) for i in range(3) for j in range(3)])
        radius, angle = 1 + nodes[:, 0], nodes[:, 1]
        nodes = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
        cells = np.array([[0, 6, 8, 7, 4, 3], [0, 8, 2, 5, 1, 4]])
    else:
        nodes = np.array([(i, j, k) for k in range(3) for j in (0, 1) for i in (0, 1)], float)
        nodes[:, 2] += 0.8 * nodes[:, 0] * nodes[:, 1]
        cells = np.array([range(8), range(4, 12)])
    domain = mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), nodes)
    inner = basix.create_lattice(element.cell_type, 12, basix.LatticeType.equispaced, False)
    values = element.basix_element.tabulate(0, inner)[0, :, :, 0]
    points = np.concatenate(values @ domain.geometry.x[domain.geometry.dofmaps[0]])
    found = PointSet(
        domain, np.vstack([points, [0.8, 0.8, 0.5] if degree == 1 else [0.86, 0.47, 0]])
    )
    assert list(found.cells) == [0] * len(inner) + [1] * len(inner)
    assert list(found.outside) == [len(points)]


def test_sensors_follow_their_points_and_the_mesh():
    points = POINTS[[7, 25]].copy()
    problem = line_fit([0.0, 1.0], points=points)
    points[:, 0] = 0.25, 0.5
    problem.state.function_space.mesh.geometry.x[:, 0] *= 0.5
    solve(problem)
    assert problem.control.value == approx([-1, 4])
