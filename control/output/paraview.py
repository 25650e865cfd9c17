"""Fields as VTK files, and Constants as CSV."""

import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import io

from ..errors import together
from .outcome import Outcome
from .series import Numbers, Series, series_of


def write_fields(result: Outcome, folder: Path, comm: MPI.Comm) -> None:
    for series in series_of(result):
        if isinstance(series, Series):
            _write_vtk(series, folder, comm)
            continue
        with together(comm):
            if comm.rank == 0:
                _write_csv(series, folder)


def _write_vtk(series: Series, folder: Path, comm: MPI.Comm) -> None:
    """The pieces go into vtk/, and only the file to open stays on top."""
    # The underscore keeps the step numbers that DOLFINx appends apart from the name.
    index = folder / "vtk" / f"{series.name}_.pvd"
    with io.VTKFile(comm, index, "w") as file:
        for step, time in enumerate([0.0] if series.times is None else series.times):
            file.write_function(series.at(step), float(time))
    del file  # or it would write the index again later
    comm.barrier()
    with together(comm):
        if comm.rank == 0:
            text = re.sub(r'file="', 'file="vtk/', index.read_text())
            (folder / f"{series.name}.pvd").write_text(text)
            index.unlink()


def _write_csv(numbers: Numbers, folder: Path) -> None:
    names, rows = [f"value{i}" for i in range(numbers.values.shape[1])], numbers.values
    if numbers.times is not None:
        names, rows = ["time", *names], np.column_stack([numbers.times, rows])
    np.savetxt(
        folder / f"{numbers.name}.csv", rows, "%.17g", ",", header=",".join(names), comments=""
    )
