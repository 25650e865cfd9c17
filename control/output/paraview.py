"""Fields as VTK or VTX files, and Constants as CSV."""

import re
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, io
from dolfinx.mesh import Mesh, create_submesh

from ..errors import together
from .outcome import Outcome
from .series import Numbers, Series, series_of

LARGE = 1e9  # bytes
BYTES_PER_NUMBER, BYTES_PER_INDEX = 16, 7  # as text, on average


def write_for_paraview(result: Outcome, folder: Path, format: str, every: int) -> None:
    comm, shown = result._comm, list(series_of(result))
    fields = [series for series in shown if isinstance(series, Series)]
    size = sum(_bytes_as_text(series) * len(_steps(series, every)) for series in fields)
    with together(comm):
        if comm.rank == 0 and format == "vtk" and size > LARGE:
            warnings.warn(
                f"Writing about {size / 1e9:.1f} GB of text for ParaView. For less, save with "
                'format="vtx" or every=k (on the command line: --format vtx, --every K).',
                stacklevel=4,
            )
        for numbers in shown if comm.rank == 0 else ():
            if isinstance(numbers, Numbers):
                _write_csv(numbers, folder)
    owned_part = cache(_owned_part)
    for series in fields:
        frames = _frames(series, every, *owned_part(series.mesh))
        write = _write_vtk if format == "vtk" else _write_vtx
        write(frames, folder, series.label.stem, comm)


def _steps(series: Series, every: int) -> list[int]:
    return [*range(every - 1, series.steps - 1, every), series.steps - 1]


def _bytes_as_text(series: Series) -> float:
    """Each step's file repeats the mesh."""
    space, mesh = series.space, series.mesh
    cells, nodes = mesh.topology.index_map(mesh.topology.dim), space.dofmap.index_map
    numbers = nodes.size_global * (3 + space.dofmap.bs)
    indices = cells.size_global * (3 + space.dofmap.dof_layout.num_dofs) + nodes.size_global
    return BYTES_PER_NUMBER * numbers + BYTES_PER_INDEX * indices


def _owned_part(mesh: Mesh) -> tuple[Mesh, np.ndarray]:
    """Without ghost cells, which readers would count twice. Also each cell's index in `mesh`."""
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    if mesh.comm.size == 1:
        return mesh, cells
    part, cell_map, _, _ = create_submesh(mesh, mesh.topology.dim, cells)
    return part, cell_map.sub_topology_to_topology(cells, inverse=False)


def _frames(
    series: Series, every: int, mesh: Mesh, cells: np.ndarray
) -> Iterator[tuple[fem.Function, float]]:
    """One Function on `mesh`, with each step's values in turn. VTK's tensors are 3 x 3."""
    element, shape = series.space.ufl_element(), series.space.value_shape
    if shape == (2, 2):
        element = basix.ufl.blocked_element(element.sub_elements[0], shape=(3, 3))
    frame = fem.Function(fem.functionspace(mesh, element), name=series.label.stem)
    nodes, source_nodes = frame.function_space.dofmap.list, series.space.dofmap.list[cells]
    padded = frame.x.array.reshape(-1, *frame.ufl_shape)[:, *(slice(size) for size in shape)]
    for step in _steps(series, every):
        padded[nodes] = series.at(step).x.array.reshape(-1, *shape)[source_nodes]
        yield frame, 0.0 if series.times is None else float(series.times[step])


def _write_vtk(
    frames: Iterator[tuple[fem.Function, float]], folder: Path, stem: str, comm: MPI.Comm
) -> None:
    """The pieces go into vtk/, and only the file to open stays on top."""
    # The underscore keeps the step numbers that DOLFINx appends apart from the name.
    index = folder / "vtk" / f"{stem}_.pvd"
    with io.VTKFile(comm, index, "w") as file:
        for function, time in frames:
            file.write_function(function, time)
    del file  # or it would write the index again later
    comm.barrier()
    with together(comm):
        if comm.rank == 0:
            text = re.sub(r'file="', 'file="vtk/', index.read_text())
            (folder / f"{stem}.pvd").write_text(text)
            index.unlink()


def _write_vtx(
    frames: Iterator[tuple[fem.Function, float]], folder: Path, stem: str, comm: MPI.Comm
) -> None:
    function, time = next(frames)
    once = io.VTXMeshPolicy.reuse
    with io.VTXWriter(comm, folder / f"{stem}.bp", function, "BP4", mesh_policy=once) as file:
        file.write(time)
        for _, time in frames:
            file.write(time)


def _write_csv(numbers: Numbers, folder: Path) -> None:
    names, rows = [f"value{i}" for i in range(numbers.values.shape[1])], numbers.values
    if numbers.times is not None:
        names, rows = ["time", *names], np.column_stack([numbers.times, rows])
    path = folder / f"{numbers.label.stem}.csv"
    np.savetxt(path, rows, "%.17g", ",", header=",".join(names), comments="")
