"""Arrays that several ranks wrote, of which each reader takes only the entries that it needs."""

import struct
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ..errors import together
from .files import Archive

type Indices = NDArray[np.integer]
type Places = tuple[Indices, Indices]
"""For each entry: the piece that holds it, and its position there."""

ZIP_HEADER = struct.Struct("<26xHH")  # ends in the lengths of a member's name and extra field


class Pieces:
    """One `.npz` file from each writing rank. An array is split among them along its last axis."""

    def __init__(self, archive: Archive, files: Sequence[Sequence[str]]) -> None:
        """Checks the files, which the ranks share out. Collective."""
        comm, shapes = archive.comm, {}
        self._paths = [archive.folder / name for name, _ in files]
        with together(comm):
            for piece in range(comm.rank, len(files), comm.size):
                archive.require_intact(*files[piece])
                shapes[piece] = {name: array.shape for name, array in self.arrays(piece)}
        for others in comm.allgather(shapes):
            shapes |= others
        self._shapes = [shapes[piece] for piece in range(len(files))]

    def __len__(self) -> int:
        return len(self._paths)

    def __contains__(self, name: str) -> bool:
        return name in self._shapes[0]

    def arrays(self, piece: int, only: str | None = None) -> Iterator[tuple[str, NDArray[Any]]]:
        """Read-only maps of the file, so that what is not used is not read."""
        return _mapped(self._paths[piece], only)

    def array(self, piece: int, name: str) -> NDArray[Any]:
        return dict(self.arrays(piece, only=name))[name]

    def lengths(self, name: str) -> list[int]:
        return [shapes[name][-1] for shapes in self._shapes]

    def take(self, name: str, places: Places) -> NDArray[Any]:
        pieces, positions = places
        first = self.array(int(pieces[0]) if len(pieces) else 0, name)
        taken = np.empty((*first.shape[:-1], len(pieces)), first.dtype)
        for piece, chosen in groups(pieces):
            taken[..., chosen] = self.array(piece, name)[..., positions[chosen]]
        return taken

    def take_global(self, name: str, indices: Indices) -> NDArray[Any]:
        """Entries of the pieces' concatenation, for indices of any shape."""
        taken = self.take(name, places_of(indices.ravel(), self.lengths(name)))
        return taken.reshape(*taken.shape[:-1], *indices.shape)


def places_of(indices: Indices, lengths: Sequence[int] | Indices) -> Places:
    ends = np.cumsum(lengths)
    pieces = np.searchsorted(ends, indices, side="right")
    return pieces, indices - (ends - lengths)[pieces]


def groups(labels: Indices) -> Iterator[tuple[int, Indices]]:
    """Each label that occurs, and where."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts)[1:], strict=True)


def _mapped(path: Path, only: str | None) -> Iterator[tuple[str, NDArray[Any]]]:
    """`np.load` maps `.npy` files only. Those in an `.npz` are not compressed, so we can too."""
    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        contents = np.memmap(path, np.uint8, "r")
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if only not in (None, name):
                continue
            skipped = ZIP_HEADER.size + sum(ZIP_HEADER.unpack_from(contents, member.header_offset))
            file.seek(member.header_offset + skipped)
            npy.read_magic(file)
            shape, is_fortran, dtype = npy.read_array_header_1_0(file)
            values = np.frombuffer(contents, dtype, int(np.prod(shape)), file.tell())
            yield name, values.reshape(shape, order="F" if is_fortran else "C")
