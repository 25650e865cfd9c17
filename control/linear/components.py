"""The scalar components of the unknowns. Each, and its equation, may have a unit of its own."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..solvers.space import Mask, Space, Vector, reduced
from .context import Split

BALANCE = 0.05  # the relative error in the rows' and columns' squared norms at which scaling ends
MOST_SWEEPS = 2000


class Components:
    def __init__(self, comm: MPI.Comm, splits: Sequence[Split]) -> None:
        self._comm = comm
        self.labels = np.zeros(sum(split.entries.size for split in splits), dtype=np.int16)
        """The component of each owned row."""
        self.of_split: dict[Split, slice] = {}
        self.count = 0
        for split in splits:
            width = split.entries.shape[1]
            self.labels[split.entries] = self.count + np.arange(width)
            self.of_split[split] = slice(self.count, self.count + width)
            self.count += width
        ones = np.broadcast_to(1.0, self.labels.shape)
        self._groups = Space(comm, ones, labels=self.labels).components

    def sums(self, values: Vector | Mask) -> Vector:
        return self._groups.sums(values)

    def norms(self, *vectors: Vector) -> Vector:
        """A line for each vector, and a column for each component."""
        if self.count == 1:
            return np.sqrt(reduced(self._comm, [[vector @ vector] for vector in vectors]))
        return self._groups.sizes_of(*vectors) * np.sqrt(self._groups.volumes)


def equilibrating_factors(squares: Vector, sizes: Vector) -> tuple[Vector, Vector]:
    """Factors for each component's rows and columns, which give them norms of about 1.

    `squares` holds the blocks' squared Frobenius norms, and `sizes` their numbers of rows. This is
    Ruiz's iteration in the 2-norm, which keeps symmetry. Powers of two cause no round-off.
    """
    rows, columns = np.ones((2, len(sizes)))
    for _ in range(MOST_SWEEPS):
        scaled = rows[:, None] * squares * columns
        sums = np.array([scaled.sum(axis=1), scaled.sum(axis=0)])
        excess = np.where(sums > 0, sums / np.maximum(sizes, 1), 1.0)
        if not np.abs(excess - 1).max() > BALANCE:
            break
        rows, columns = np.array([rows, columns]) / np.sqrt(excess)
        if not np.abs(np.log10([rows, columns])).max() < 150:  # singular: no scaling will do
            break
    rows, columns = np.exp2(np.round(np.log2([rows, columns]) / 2))
    return rows, columns
