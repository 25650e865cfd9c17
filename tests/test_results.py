"""Saving a result, loading it, and reading it with VTK."""

import json
import shutil
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from basix import LagrangeVariant
from dolfinx import fem, mesh
from models import WORLD, Square, distance, semilinear, solve
from pytest import approx
from test_checkpoints import on_rank_0
from test_renumbering import assert_same

import pdecontrol as pc
from pdecontrol.output import paraview, picture
from pdecontrol.output.loading import read_folder
from pdecontrol.problems import bratu, heat_probe
from pdecontrol.storage.fields import Targets
from pdecontrol.unknowns.field import Field
from pdecontrol.unknowns.transfer import _Interpolation

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    """Drawing takes most of a save's time, and has its own tests."""
    monkeypatch.setattr(picture, "page_of", lambda *_: picture.Figure(figsize=(1, 1)))


def with_fields(**fields):
    """A result that holds any functions."""
    numbers = dict.fromkeys(["objective", "optimality", "infeasibility", "seconds"], 0.0)
    row = pc.Iteration(0, 0.0, 1.0, 1.0, 0.0, True, 0, 0.0, "trip")
    return pc.Result(
        **dict.fromkeys(["state", "control", "adjoint", "state_multiplier"]) | fields | numbers,
        status=pc.Status.CONVERGED,
        message="",
        method="trip",
        iterations=0,
        counts={},
        history=(row,),
        multipliers=np.empty(0),
        _comm=WORLD,
    )


def limited(comm):
    s = Square(domain=mesh.create_unit_square(comm, 5, 5))
    level = s.constant([0.0, 0.0])
    J = ((s.y - s.wave()) ** 2 + 1e-3 * s.u**2 + level[0] ** 2 + (level[1] - 1) ** 2) * s.dx
    return s.problem(
        J,
        (s.laplace - (s.u + level[0]) * s.v) * s.dx,
        control=[s.u, level],
        state_bounds=(None, 0.3),
        constraints=[pc.Constraint(s.u * s.dx, upper=2.0)],
    )


@pytest.mark.parallel
def test_a_result_comes_back_whole(folder):
    result = solve(limited(WORLD))
    result.save(folder)
    problem = limited(WORLD)
    loaded = pc.load(folder, problem)
    assert (loaded.summary(), loaded.history) == (result.summary(), result.history)
    assert loaded.multipliers.tolist() == result.multipliers.tolist() != [0.0]
    assert loaded.control[1].tolist() == result.control[1].tolist()
    assert loaded.state.function_space == problem.state.function_space
    assert not problem.state.x.array.any()
    alone = pc.load(folder, limited(MPI.COMM_SELF))
    for name in ("state", "adjoint", "state_multiplier"):
        assert distance(getattr(loaded, name), getattr(result, name)) == 0
        assert_same(getattr(alone, name), getattr(result, name))
    problem.start_from(loaded)
    assert problem.solve_state() == approx(result.objective)


@pytest.mark.parallel
def test_all_steps_come_back_and_paraview_gets_every_kth(folder):
    result = solve(heat_probe(6, steps=5))
    result.save(folder, every=2)
    loaded = pc.load(folder, heat_probe(6, steps=5))
    for name in ("state", "control", "adjoint"):
        assert np.array_equal(getattr(loaded, name).array, getattr(result, name).array)
    assert_same(
        pc.load(folder, heat_probe(6, steps=5, comm=MPI.COMM_SELF)).state[2], result.state[2]
    )
    assert [time for time, _ in read_with_vtk(folder / "state.pvd")] == approx([0.2, 0.4, 0.5])
    with pytest.raises(pc.ModelError, match="it has 5 steps, and the problem has 4"):
        pc.load(folder, heat_probe(6, steps=4))


def test_a_result_of_format_1_has_its_summary_and_history(tmp_path):
    """The fixtures must never be written anew: they stand for what users have stored."""
    saved, problem = json.loads((FIXTURES / "result-1" / "result.json").read_text()), bratu(2)
    with pytest.warns(UserWarning, match="no fields.*format 1"):
        result = pc.load(FIXTURES / "result-1", problem)
    assert result.summary().items() <= saved.items()
    assert (result.state, result.history[-1].objective) == (None, saved["objective"])
    with pytest.raises(pc.ModelError, match="no fields"):
        problem.start_from(result)
    folder = shutil.copytree(FIXTURES / "result-1", tmp_path / "copy")
    solve(problem).save(folder)
    assert all((folder / name).exists() for name in saved["files"])


@pytest.mark.parallel
def test_a_result_of_format_2_has_its_fields():
    """Two ranks wrote it."""
    problem = heat_probe(4, steps=2)
    loaded, solved = (
        pc.load(FIXTURES / "result-2" / "heat-probe", problem),
        solve(problem, tol=1e-10),
    )
    assert loaded.objective == approx(solved.objective, rel=1e-7)
    assert loaded.state.array == approx(solved.state.array, rel=1e-6)
    assert loaded.control.array == approx(solved.control.array, rel=1e-6)
    field = fem.Function(fem.functionspace(mesh.create_unit_square(WORLD, 2, 2), ("N1curl", 2)))
    field.interpolate(lambda x: (x[1] + 1, 3 * x[0]))
    target = [(Field(field, field.function_space.mesh), np.empty(0))]
    read = read_folder(FIXTURES / "result-2" / "nedelec", Targets(target, target), WORLD, False)
    assert distance(read["state"], field) < 1e-12


def cut_short(pattern):
    def damage(folder):
        path = max(folder.glob(pattern))
        path.write_bytes(path.read_bytes()[:-30])

    return damage


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (cut_short("fields/*spaces*"), "does not match its checksum"),
        (cut_short("history.csv"), "history.csv does not match"),
        (cut_short("result.json"), "is damaged"),
        (lambda folder: min(folder.glob("fields/*")).unlink(), "is missing"),
    ],
)
def test_a_damaged_result_is_refused(damage, cause, folder):
    solve(bratu(3)).save(folder)
    on_rank_0(lambda: damage(folder))
    with pytest.raises(pc.ModelError, match=cause):
        pc.load(folder, bratu(3))


def test_a_result_of_another_problem_is_refused(folder):
    with pytest.raises(FileNotFoundError, match="holds no result"):
        pc.load(folder, semilinear(5))
    solve(semilinear(5)).save(folder)
    for problem, cause in [
        (semilinear(6), "another mesh: it has 50 cells"),
        (limited(WORLD), "it has 1 controls, not 2"),
        (
            semilinear(
                domain=mesh.create_unit_square(WORLD, 5, 5, diagonal=mesh.DiagonalType.left)
            ),
            "coordinates",
        ),
    ]:
        with pytest.raises(pc.ModelError, match=cause):
            pc.load(folder, problem)
    s = Square(5, control=("DG", 0))
    with_fields(state=s.y, control=s.u).save(folder)
    with pytest.raises(pc.ModelError, match="other spaces: its element is discontinuous P0"):
        pc.load(folder, semilinear(5))


def read_with_vtk(index):
    """Each time, with its grid."""
    from xml.etree import ElementTree

    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    for dataset in ElementTree.parse(index).iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(index.parent / dataset.get("file")))
        reader.Update()
        yield float(dataset.get("timestep")), reader.GetOutput()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("family", "degree", "options"),
    [
        ("P", 1, {}),
        ("P", 3, {"lagrange_variant": LagrangeVariant.bernstein}),
        ("DG", 1, {"lagrange_variant": LagrangeVariant.legendre}),
        ("RT", 2, {}),
        ("DG", 0, {"shape": (2, 2)}),
        ("P", 3, {"shape": (2, 2), "symmetry": True}),
    ],
)
def test_vtk_sees_each_cell_once_with_the_right_values(family, degree, options, folder):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    domain = mesh.create_unit_square(WORLD, 4, 4)
    element = basix.ufl.element(family, "triangle", degree, **options)
    function = fem.Function(fem.functionspace(domain, element))
    factors = {(): [1], (2,): [1, 2], (2, 2): [1, 2, 2 if element.is_symmetric else 3, 4]}[
        function.ufl_shape
    ]
    function.interpolate(lambda x: np.outer(factors, 1 + degree * (x[0] + 3 * x[1])))
    with_fields(state=function).save(folder)
    ((_, grid),) = read_with_vtk(folder / "state.pvd")
    assert grid.GetNumberOfCells() == 32
    values = vtk_to_numpy((grid.GetPointData() if degree else grid.GetCellData()).GetArray("state"))
    x = vtk_to_numpy(grid.GetPoints().GetData()) if degree else np.zeros((32, 3))
    padded = np.zeros(values.size // len(x))
    padded[[0, 1, 3, 4][: len(factors)]] = factors
    assert values.reshape(len(x), -1) == approx(np.outer(1 + degree * (x @ [1, 3, 0]), padded))


@pytest.mark.slow_on_ranks
@pytest.mark.parallel
def test_vtx_is_small_and_each_format_replaces_the_other(folder):
    s, times = Square(16), np.arange(1.0, 21.0)
    field = Field(s.y, s.mesh)
    rows = np.random.default_rng(0).random((len(times), field.size))
    result, sizes = with_fields(state=pc.Trajectory(field, times, rows, "state")), {}
    for format, names in [("vtx", {"state.bp"}), ("vtk", {"state.pvd", "vtk"})] * 2:
        result.save(folder, format=format)
        common = {"fields", "history.csv", "result.json", "result.png"}
        assert {path.name for path in folder.iterdir() if path.name[0] != "."} == common | names
        sizes[format] = sum(path.stat().st_size for path in folder.glob("[sv]*/*"))
        WORLD.barrier()
    assert 8 * 20 * 17**2 < sizes["vtx"] < sizes["vtk"] / 3


@pytest.mark.parallel
def test_a_failing_panel_does_not_cost_the_result(folder):
    result = solve(bratu(3))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Exception, match="division"):
        patch.setattr(picture, "page_of", lambda *_: 1 / 0)
        result.save(folder)
    assert_same(pc.load(folder, bratu(3)).state, result.state)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "element",
    [
        basix.ufl.quadrature_element("triangle", (2,), degree=2),
        basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True),
    ],
)
def test_values_of_any_element_are_carried_to_a_finer_mesh(element):
    coarse, fine = (
        fem.Function(fem.functionspace(mesh.create_unit_square(WORLD, n, n), element))
        for n in (2, 4)
    )
    values = 1.0 + np.arange(element.block_size)
    coarse.x.array.reshape(-1, element.block_size)[:] = values
    field = Field(fine, fine.function_space.mesh)
    assert _Interpolation(field)(coarse) == approx(np.tile(values, field.size // len(values)))


def test_a_large_text_output_is_announced(folder, monkeypatch):
    monkeypatch.setattr(paraview, "LARGE", 1000)
    with pytest.warns(UserWarning, match='format="vtx" or every=k'):
        solve(bratu(4)).save(folder)


def test_a_save_clears_what_a_killed_one_left_and_nothing_else(folder):
    for name in (".savingk3_x9abc/vtk", ".saving-plan", "fields/mine"):
        (folder / name).mkdir(parents=True)
    solve(bratu(2)).save(folder)
    assert [path.name for path in folder.glob(".*")] == [".saving-plan"]
    assert (folder / "fields" / "mine").exists()


@pytest.mark.parallel
def test_a_write_to_a_step_holds():
    problem = heat_probe(6, steps=3)
    states, controls = problem.trajectory(problem.state), problem.trajectory(problem.control)
    states[0].x.array[:] = 1.0
    states[-1].interpolate(lambda x: 2 + 0 * x[0])
    states[0].x.array[:] += states[0].x.array + states[2].x.array
    controls[1][...] = -3.0
    assert (states.array == [[4.0], [0.0], [2.0]]).all()
    assert controls.array.tolist() == [0.0, -3.0, 0.0]
    kept, objective = states[0], problem.solve_state()
    assert (kept.x.array == 4.0).all()
    assert distance(kept, states[0]) > 0
    problem.set_trajectory(problem.control, [0.0, -3.0, 0.0])
    assert problem.solve_state() == approx(objective)
