"""What a sparse factorisation would cost, and when it has proved the quicker solver.

The unit is the time to read one entry of a matrix. The constants are fitted to timings of scalar,
vector and mixed elements on squares and cubes, and hold there within a factor of three. On slender
domains a factorisation is cheaper than they say.
"""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from .context import Factorization
from .working_matrix import WorkingMatrix

# An iteration with a multigrid cycle: for each entry of the matrix, and for the calls.
CYCLE, CALLS = 7.0, 1e5
FILL = {2: 0.75, 3: 4.7}  # factors on the order of a nested dissection's fill
# A factorisation: for each operation, and for each entry of the factors. MUMPS has dense kernels.
ELIMINATION = {Factorization.MUMPS: (0.05, 30.0), Factorization.NATIVE: (1.3, 0.0)}
FRONTS = 200.0  # what MUMPS adds to a substitution, for each unknown
CAUTION = 1.5  # on those estimates. A slight gain is not worth the memory.
AHEAD = 4  # solves like the last that are sure to follow
RENEWAL = 0.5  # factorisations for each new matrix, since old factors precondition the next


@dataclass(frozen=True)
class Costs:
    """Times are in iterations."""

    factorization: float
    substitution: float
    bytes: float
    """On each rank."""


def costs_of(kind: Factorization, matrix: WorkingMatrix, dimension: int) -> Costs:
    """Collective."""
    size, entries, ranks = matrix.mat.getSize()[0], matrix.entries, matrix.comm.size
    fill, factorization = _fill_and_time(kind, size, entries, dimension)
    iteration = _cycle_time(entries, ranks)
    copies = 0.5 if matrix.is_symmetric() else 1.0
    if kind is Factorization.MUMPS:
        substitution = fill + FRONTS * size
    else:  # the transpose gets factors of its own
        substitution, copies = fill, copies if matrix.is_symmetric() else 2.0
        factorization *= max(copies, 1.0)
    return Costs(factorization / iteration, substitution / iteration, 12 * copies * fill / ranks)


def factorization_in_cycles(mat: PETSc.Mat, share: float, dimension: int) -> float:
    """By MUMPS, of a compact share of the unknowns. Collective."""
    size, entries = mat.getSize()[0], mat.getInfo()["nz_used"]
    time = _fill_and_time(Factorization.MUMPS, share * size, share * entries, dimension)[1]
    return time / _cycle_time(entries, mat.comm.size)


def _fill_and_time(
    kind: Factorization, size: float, entries: float, dimension: int
) -> tuple[float, float]:
    if dimension < 3:
        fill = FILL[2] * entries * math.log2(size + 1)
    else:
        fill = FILL[3] * size ** (4 / 3) * math.sqrt(entries / size)
    by_operation, by_entry = ELIMINATION[kind]
    return fill, by_operation * fill**2 / size + by_entry * fill


def _cycle_time(entries: float, ranks: int) -> float:
    """More ranks speed an iteration up more than they do a factorisation."""
    return (CYCLE * entries + CALLS) / math.sqrt(ranks)


class Losses:
    """The time that each factorisation would have saved so far, the quickest first."""

    def __init__(self, matrix: WorkingMatrix, dimension: int) -> None:
        kinds = list(Factorization) if matrix.comm.size == 1 else [Factorization.MUMPS]
        self.costs = {kind: costs_of(kind, matrix, dimension) for kind in kinds}
        self._lost = dict.fromkeys(kinds, 0.0)

    def record(self, iterations: float, new_matrices: int) -> list[Factorization]:
        """After a solve. Returns those that would by now have paid for themselves."""
        due = []
        for kind in self._lost:
            costs = self.costs[kind]
            instead = costs.substitution + RENEWAL * new_matrices * costs.factorization
            loss = iterations - CAUTION * instead
            self._lost[kind] = max(self._lost[kind] + loss, 0.0)
            if self._lost[kind] + AHEAD * loss > costs.factorization:
                due.append(kind)
        return due

    def settle(self, kind: Factorization) -> None:
        """It has been taken or refused, for good."""
        del self._lost[kind]
