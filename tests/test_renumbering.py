"""Stored values come back as the same functions, however the mesh is numbered and partitioned."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from basix import LagrangeVariant
from dolfinx import fem, mesh
from models import WORLD
from pytest import approx

from pdecontrol.output.folder import FORMAT
from pdecontrol.storage.fields import StoredFields, Targets, write_fields
from pdecontrol.storage.files import Archive
from pdecontrol.unknowns.field import Field
from pdecontrol.unknowns.points import PointSet

pytestmark = pytest.mark.parallel


def plain(cell, comm):
    kind = mesh.CellType[cell]
    if cell in ("tetrahedron", "hexahedron"):
        return mesh.create_unit_cube(comm, 2, 2, 2, kind)
    return mesh.create_unit_square(comm, 3, 3, kind)


def shuffled(cell, comm):
    """The same cells, with vertices and cells renumbered, and each cell turned or mirrored."""
    serial, random = plain(cell, MPI.COMM_SELF), np.random.default_rng(1)
    x, cells = serial.geometry.x[:, : serial.geometry.dim], serial.geometry.dofmaps[0]
    corners, dimension = basix.geometry(serial.basix_cell()), x.shape[1]

    def symmetry():
        if len(corners) == dimension + 1:
            return random.permutation(len(corners))
        moved = abs(corners[:, random.permutation(dimension)] - random.integers(2, size=dimension))
        return (moved @ 2 ** np.arange(dimension)).astype(int)

    order = random.permutation(len(x))
    cells = np.argsort(order)[[nodes[symmetry()] for nodes in random.permutation(cells)]]
    mine = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", cell, 1, shape=(dimension,))
    return mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), x[order][mine])


def stored(function, folder, space, on_stored_mesh=False):
    """Written by the ranks of one mesh, and read by those of another."""
    writers, description = function.function_space.mesh.comm, None
    if writers.size == WORLD.size or WORLD.rank == 0:
        fields = {"state": function, "control": function, "adjoint": None, "state_multiplier": None}
        description = write_fields(fields, folder, "fields", writers)
    reader = StoredFields(Archive(folder, space.mesh.comm, FORMAT), WORLD.bcast(description))
    target = [(Field(fem.Function(space), space.mesh), np.empty(0))]
    return reader.read(Targets(target, target), on_stored_mesh)["state"]


def noise(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(space.mesh.comm.rank).random(function.x.array.size)
    function.x.scatter_forward()
    return function


def values_at(function, points):
    """On all ranks."""
    element, domain = function.ufl_element(), function.function_space.mesh
    if element.is_mixed:
        return np.hstack([values_at(part.collapse(), points) for part in function.split()])
    found, values = (
        PointSet(domain, points),
        np.zeros((len(points), int(np.prod(function.ufl_shape)))),
    )
    assert not found.outside.size
    if found.mine.size:
        values[found.mine] = function.eval(found.points, found.cells).reshape(len(found.mine), -1)
    return domain.comm.allreduce(values)


def assert_same(a, b, points=None):
    dimension = a.function_space.mesh.geometry.dim
    points = np.random.default_rng(2).random((300, dimension)) if points is None else points
    assert values_at(b, points) == approx(values_at(a, points), abs=1e-10, rel=1e-10)


def element(cell, *parts):
    elements = [basix.ufl.element(part[0], cell, *part[1:]) for part in parts]
    return elements[0] if len(elements) == 1 else basix.ufl.mixed_element(elements)


ELEMENTS = [
    element("tetrahedron", ("N1curl", 2), ("P", 4), ("RT", 2)),
    element("triangle", ("P", 3, LagrangeVariant.bernstein)),
    element("triangle", ("DG", 2, LagrangeVariant.legendre)),
    element("triangle", ("BDM", 2), ("DG", 1)),
    element("triangle", ("Regge", 1)),
    element("triangle", ("CR", 1)),
    element("triangle", ("iso", 1)),
    basix.ufl.element("P", "triangle", 2, shape=(2, 2), symmetry=True),
    basix.ufl.blocked_element(
        basix.ufl.enriched_element(
            [element("triangle", ("P", 1)), element("triangle", ("bubble", 3))]
        ),
        shape=(2,),
    ),
    element("quadrilateral", ("RTCF", 2), ("Q", 3)),
    element("hexahedron", ("NCE", 2)),
    basix.ufl.element("Q", "hexahedron", 3, shape=(3,)),
]


@pytest.mark.parametrize("element", ELEMENTS)
@pytest.mark.parametrize("writers", ["all", "one"][: WORLD.size])
def test_every_element(element, writers, folder):
    old, new = (WORLD, MPI.COMM_SELF) if writers == "all" else (MPI.COMM_SELF, WORLD)
    cell = element.cell_type.name
    function = noise(fem.functionspace(plain(cell, old), element))
    assert_same(function, stored(function, folder, fem.functionspace(shuffled(cell, new), element)))


def test_nodal_values_keep_every_bit(folder):
    spaces = [fem.functionspace(m("triangle", MPI.COMM_SELF), ("P", 3)) for m in (plain, shuffled)]
    function = noise(spaces[0])
    function.x.array[:] = WORLD.bcast(function.x.array)
    assert set(stored(function, folder, spaces[1]).x.array) == set(function.x.array)


def test_values_at_quadrature_points(folder):
    rule = basix.ufl.quadrature_element("quadrilateral", degree=3)
    old, new = (
        fem.Function(fem.functionspace(make("quadrilateral", WORLD), rule))
        for make in (plain, shuffled)
    )
    for function in (old, new):
        x = function.function_space.tabulate_dof_coordinates()
        function.x.array[:] = x[:, 0] + np.exp(x[:, 1])
    assert stored(old, folder, new.function_space).x.array == approx(new.x.array)


def refined(comm):
    coarse = plain("triangle", comm)
    coarse.topology.create_entities(1)
    return mesh.refine(coarse)[0], None


def half(comm):
    whole = plain("tetrahedron", comm)
    cells = mesh.locate_entities(whole, 3, lambda x: x[0] < 0.6)
    return mesh.create_submesh(whole, 3, cells)[0], (0.5, 1, 1)


def floor(comm):
    whole = plain("tetrahedron", comm)
    facets = mesh.locate_entities_boundary(whole, 2, lambda x: x[2] == 0)
    return mesh.create_submesh(whole, 2, facets)[0], (1, 1, 0)


@pytest.mark.parametrize(
    ("make", "element"), [(refined, ("N1curl", 2)), (half, ("RT", 1)), (floor, ("DG", 2))]
)
def test_refined_meshes_and_submeshes(make, element, folder):
    (old, sides), (new, _) = make(WORLD), make(MPI.COMM_SELF)
    function = noise(fem.functionspace(old, element))
    points = sides and np.random.default_rng(3).random((100, 3)) * sides
    assert_same(function, stored(function, folder, fem.functionspace(new, element)), points)


def test_the_stored_mesh_can_be_rebuilt(folder):
    function = noise(fem.functionspace(plain("tetrahedron", WORLD), ("N1curl", 2)))
    other = fem.functionspace(mesh.create_unit_cube(WORLD, 1, 2, 1), ("N1curl", 2))
    assert_same(function, stored(function, folder, other, on_stored_mesh=True))


@pytest.mark.parametrize(("shift", "is_same"), [(1e-15, True), (1e-3, False)])
def test_round_off_in_the_coordinates_is_no_other_mesh(shift, is_same, folder):
    function, other = (
        noise(fem.functionspace(plain("triangle", WORLD), ("P", 1))),
        plain("triangle", WORLD),
    )
    other.geometry.x[:, 0] -= shift * np.sin(np.pi * other.geometry.x[:, 0])
    if is_same:
        assert_same(function, stored(function, folder, fem.functionspace(other, ("P", 1))))
    else:
        with pytest.raises(ValueError, match="not at the same coordinates"):
            stored(function, folder, fem.functionspace(other, ("P", 1)))
