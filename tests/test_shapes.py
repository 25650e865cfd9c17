"""Shapes as controls, against exact optima and against meshes that are really moved."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from models import WORLD, integral, largest, solve
from pytest import approx
from shape_models import bernoulli, boundary, ellipsoid, fixed, ring, torsion
from ufl import curl, div, dot, dS, ds, dx, grad, jump

import pdecontrol as pc
from pdecontrol.design.pullback import pull_back
from pdecontrol.discrete.reduction import Reduction
from pdecontrol.interface.runtime import numerical_work


def radius(result):
    return largest(np.linalg.norm(result.state.function_space.mesh.geometry.x, axis=1))


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("build", "optimum"),
    [
        (lambda n: torsion(ellipsoid(2 * n, (1.3, 1 / 1.3))), -np.pi / 8),
        (lambda n: pc.Problem(**bernoulli(ring(n, (1.4, 0.8)))), 13.968830),
    ],
    ids=["torsion", "bernoulli"],
)
def test_known_optima_are_met_at_second_order(build, optimum):
    coarse, fine = results = [solve(build(n)) for n in (4, 8)]
    assert (coarse.objective - optimum) / (fine.objective - optimum) == approx(4, abs=0.5)
    assert fine.objective == approx(optimum, rel=3e-3)
    assert abs(radius(fine) - 1) < min(4e-3, abs(radius(coarse) - 1) / 2.5)
    assert all(result.iterations <= 15 and result.mesh_quality > 0.25 for result in results)


@pytest.mark.slow
def test_a_stiff_term_does_not_freeze_the_other_modes():
    constrained = solve(torsion(ellipsoid(4, (1.3, 1 / 1.3))))
    penalised = solve(torsion(ellipsoid(4, (1.3, 1 / 1.3)), stiffness=1e4))
    assert penalised.objective == approx(constrained.objective, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_shape_in_three_dimensions():
    """The integral of |x|^2 - 1 is least over the unit ball."""
    domain = ellipsoid(4, (1.25, 1.0, 0.8))
    V, x = fem.functionspace(domain, ("DG", 0)), ufl.SpatialCoordinate(domain)
    y, shape = fem.Function(V), pc.Shape(domain, boundary(domain))
    equation = (y - dot(x, x) + 1) * ufl.TestFunction(V) * dx
    result = solve(pc.Problem(objective=y * dx, equation=equation, state=y, control=shape))
    points = result.state.function_space.mesh.geometry.x
    assert [largest(abs(points[:, axis])) for axis in range(3)] == approx([1, 1, 1], abs=0.06)
    assert result.objective == approx(-8 * np.pi / 15, rel=0.02)
    assert result.mesh_quality > 0.5


def test_the_reported_objective_is_the_moved_meshs_and_has_no_penalty():
    model = bernoulli(ring(3, (1.4, 0.8)))
    shape, seen = model["control"], []
    before = shape.domain.geometry.x.copy()
    result = solve(problem := pc.Problem(**model), callback=lambda row: seen.append(row.objective))
    assert np.array_equal(shape.domain.geometry.x, before)
    assert seen[-1] == result.history[-1].objective == approx(result.objective, rel=1e-12)
    assert problem.solve_state() == approx(result.objective, rel=1e-9)
    assert solve(problem).iterations <= 1

    shape.move()
    assert shape.domain.geometry.x == approx(result.state.function_space.mesh.geometry.x, abs=1e-6)
    assert integral(model["objective"]) == approx(result.objective, rel=1e-8)
    assert shape.quality == approx(result.mesh_quality, rel=1e-6)
    # The penalty now pulls towards the optimum, so this shows how much it had cost.
    again = solve(problem)
    assert 0 < result.objective - again.objective < 0.2 * (again.objective - 13.968830)


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_a_shape_is_resumed_saved_and_loaded(folder):
    def problem():
        return pc.Problem(**bernoulli(ring(3, (1.4, 0.8))))

    pc.solve(problem(), checkpoint=folder / "iterates", max_iterations=2, verbose=False)
    resumed, direct = solve(problem(), checkpoint=folder / "iterates"), solve(problem())
    assert resumed.iterations == direct.iterations
    assert resumed.objective == approx(direct.objective, rel=1e-9)
    resumed.save(folder / "result")
    loaded = pc.load(folder / "result", again := problem())
    assert (radius(loaded), loaded.mesh_quality) == (radius(resumed), resumed.mesh_quality)
    again.control.move(loaded.control)
    assert again.solve_state() == approx(resumed.objective, rel=1e-9)


def test_the_objectives_unit_does_not_matter():
    plain, scaled = (solve(torsion(ellipsoid(4, (1.3, 1 / 1.3)), unit)) for unit in (1.0, 2.0**-40))
    assert scaled.objective * 2**40 == approx(plain.objective, rel=1e-7)


def test_derivatives_against_a_mesh_that_is_moved():
    model = bernoulli(ring(2, (1.4, 0.8)))
    problem, shape = pc.Problem(**model), model["control"]
    traction, rng = shape._traction.x, np.random.default_rng(WORLD.rank)
    x, direction = 0.2 * rng.standard_normal(
        (2, shape._traction.function_space.dofmap.index_map.size_local)
    )
    traction.array[: len(x)] = x
    with numerical_work(WORLD) as resources:
        discrete = problem._open(resources, None)
        reduction = Reduction(discrete, discrete.solved(discrete.start, 1e-12))
        slope = WORLD.allreduce(reduction.gradient @ direction)
        bend = WORLD.allreduce(reduction.hessian_product(direction) @ direction)
    y, points = model["state"], shape.domain.geometry.x
    laplace = ufl.derivative(model["equation"], y)
    load = fem.Constant(shape.domain, 0.0) * ufl.TestFunction(y.function_space) * dx
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    plain = LinearProblem(
        laplace, load, bcs=model["bcs"], u=y, petsc_options=options, petsc_options_prefix="moved"
    )

    def on_the_moved_mesh(t):
        traction.array[: len(x)] = x + t * direction
        problem.solve_state()
        before = points.copy()
        shape.move()
        plain.solve()
        value = integral(model["objective"])
        points[:] = before
        return value

    steps = np.array([0.04, 0.02, 0.01])
    changes = np.array([on_the_moved_mesh(t) for t in steps]) - on_the_moved_mesh(0.0)
    first, second = changes - slope * steps, changes - slope * steps - bend * steps**2 / 2
    assert np.log2(first[:-1] / first[1:]) == approx(2, abs=0.1)
    assert np.log2(second[:-1] / second[1:]) == approx(3, abs=0.1)


def piola_terms(domain):
    parts = [basix.ufl.element(name, "triangle", 1) for name in ("RT", "P", "N1curl")]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    (flux, p, field), n = ufl.split(w), ufl.FacetNormal(domain)
    form = (dot(flux, field) + div(flux) * p + curl(field) * ufl.CellVolume(domain)) * dx
    return w, form + dot(flux, n) * p * ds + jump(field, n) ** 2 * dS


def terms_in_x(domain):
    w = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    return w, ufl.sin(x[0]) * div(grad(w * x[1])) * dx(degree=2) + dot(grad(w), n) * x[0] * ds


@pytest.mark.parametrize(
    ("cell", "terms"),
    [(mesh.CellType.triangle, piola_terms), (mesh.CellType.quadrilateral, terms_in_x)],
)
def test_pulled_back_forms_are_those_of_the_moved_mesh(cell, terms):
    domain = mesh.create_unit_square(WORLD, 3, 3, cell)
    (w, form), shape = terms(domain), pc.Shape(domain, boundary(domain))
    w.x.array[:] = np.random.default_rng(WORLD.rank).random(len(w.x.array))
    w.x.scatter_forward()
    shape.displacement.interpolate(lambda x: (0.2 * np.sin(2 * x[1] + x[0]), 0.3 * x[0] * x[1]))
    pulled, unmoved = integral(pull_back(form, shape.displacement)), integral(form)
    shape.move()
    assert pulled == approx(integral(form), rel=1e-12) != unmoved


def test_cells_do_not_invert_where_the_objective_would_have_them():
    """The area has no minimum, and would become negative."""
    domain = ring(2, (1.0, 1.0))
    problem = pc.Problem(**bernoulli(domain, objective=1 * dx(domain)))
    qualities = []
    watch = lambda _: qualities.append(problem.control.quality)  # noqa: E731
    result = pc.solve(problem, callback=watch, verbose=False, max_iterations=25)
    assert min(qualities) > 0
    assert 0 < result.objective < 0.2 * result.history[0].objective


@pytest.mark.slow
def test_an_inclusion_is_found_from_sensors_together_with_its_strength():
    """A disc of radius r with the source s gives y = -s r^2 ln|x| / 2 around it."""
    domain = ellipsoid(16, (1.0, 1.0))
    V, cells = fem.functionspace(domain, ("Lagrange", 1)), domain.topology.index_map(2)
    cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    inside = np.linalg.norm(mesh.compute_midpoints(domain, 2, cells), axis=1) < 0.5
    tagged = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, inside.astype(np.int32)))
    rim = mesh.locate_entities(domain, 1, lambda x: np.isclose(np.hypot(x[0], x[1]), 0.5))
    y, v, source = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 1.0)
    angles = np.arange(8) * np.pi / 4 + 0.2
    points = 0.8 * np.c_[np.cos(angles), np.sin(angles)]
    readings = np.full(8, -2 * 0.4**2 * np.log(0.8) / 2)
    problem = pc.Problem(
        objective=1e-4 * (source - 2) ** 2 * dx(domain),
        sensors=pc.Sensors(y, points, readings),
        equation=dot(grad(y), grad(v)) * dx - source * v * tagged(1),
        state=y,
        control=[pc.Shape(domain, rim), source],
        bcs=[fixed(0.0, boundary(domain), V)],
    )
    result = solve(problem)
    assert result.control[1] == approx(2, rel=0.02)
    problem.control[0].move()
    assert integral(1 * tagged(1)) == approx(np.pi * 0.4**2, rel=0.03)


def test_a_shape_in_time():
    """Long steps reach the stationary state."""
    model = bernoulli(ring(2, (1.4, 0.8)))
    stationary = solve(pc.Problem(**model))
    model = bernoulli(model["control"].domain)
    y, previous = model["state"], fem.Function(model["state"].function_space)
    model["equation"] += 1e-6 * (y - previous) * ufl.TestFunction(y.function_space) * dx
    cost = model.pop("objective")
    result = solve(
        pc.TransientProblem(**model, terminal_cost=cost, previous=previous, times=[0, 1, 2])
    )
    assert result.objective == approx(stationary.objective, rel=1e-6)
    assert result.state[-1].function_space.mesh is result.control.function_space.mesh


def varying(model):
    data = fem.Function(model["state"].function_space, name="target")
    data.interpolate(lambda x: x[0])
    return data


def with_cost(model, integrand):
    return {"objective": model["objective"] + integrand * dx}


def on_the_shape(model):
    domain = model["control"].domain
    return fem.locate_dofs_topological(model["state"].function_space, 1, boundary(domain))


REFUSED = {
    "cannot move CellDiameter": lambda m: with_cost(m, ufl.CellDiameter(m["control"].domain)),
    "cannot move Regge": lambda m: with_cost(
        m, fem.Function(fem.functionspace(m["control"].domain, ("Regge", 0)))[0, 0]
    ),
    "'target' would move": lambda m: with_cost(m, varying(m)),
    "Dirichlet value varies": lambda m: {"bcs": [fem.dirichletbc(varying(m), on_the_shape(m))]},
    "varies along the Shape": lambda m: {
        "bcs": [pc.dirichletbc(varying(m), on_the_shape(m), m["state"].function_space)]
    },
    "sensor lies in a cell at": lambda m: {"sensors": pc.Sensors(m["state"], [(1.3, 0.0)], [0.0])},
    "state_bounds .* must not vary": lambda m: {"state_bounds": (None, 5 + varying(m))},
    "Give one Shape": lambda m: {
        "control": [m["control"], pc.Shape(m["control"].domain, boundary(m["control"].domain))]
    },
    "on the mesh of the states": lambda m: {"control": bernoulli(ring(2, (1, 1)))["control"]},
    "at least one facet": lambda m: {"control": pc.Shape(m["control"].domain, [])},
    "array of facet indices": lambda m: {"control": pc.Shape(m["control"].domain, [10**6])},
}


@pytest.mark.parametrize("cause", REFUSED)
@pytest.mark.parallel
def test_what_would_move_with_the_mesh_is_refused(cause):
    model = bernoulli(ring(2, (1.4, 0.8)))
    with pytest.raises(pc.ModelError, match=cause):
        pc.Problem(**model | REFUSED[cause](model)).solve_state()
