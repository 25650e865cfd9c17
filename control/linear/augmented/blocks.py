"""The blocks from which an augmented matrix is put together."""

import math
from dataclasses import dataclass, replace
from functools import cache

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ...solvers.protocol import LinearMap
from ...solvers.space import Mask, Vector, reduced
from ..matrices import MASS_LIKE, Block, BlockOperator, Matrix

FEW_STEPS = 3  # Beyond them, time counts as a dimension.

type Places = NDArray[np.intp]
"""The global row and column of each entry."""


@dataclass
class ConstraintHessian:
    blocks: list[Block]
    weight: float = 0.0
    """In the latest Hessian of the Lagrangian."""


@dataclass(frozen=True)
class KktBlocks:
    comm: MPI.Comm
    shape: tuple[int, int]
    """This rank's rows and variables."""
    mesh_dimension: int
    steps: int
    hessian: list[Block]
    jacobian: list[Block]
    dirichlet_rows: NDArray[np.intp]
    """The Jacobian's rows that the identity, less the blocks `imposed`, replaces."""
    imposed: list[Block]
    of_controls: list[Block]
    """The Hessian's blocks of a control with itself."""
    of_constraints: list[ConstraintHessian]
    """Only the whole matrix holds them."""

    @property
    def dimension(self) -> int:
        return self.mesh_dimension + (self.steps > FEW_STEPS)

    def row_length(self) -> float:
        """Of the Jacobian, on average."""
        entries = sum(block.matrix.mat.getInfo()["nz_used"] for block in self.jacobian)
        return float(entries / self.comm.allreduce(self.shape[0]))

    def lacks_diagonal(self) -> bool:
        """Whether an equation does not hold its own unknown, as that of a pressure does not."""
        is_zero = _diagonal(self.jacobian, self.shape[1])[: self.shape[0]] == 0
        is_zero[self.dirichlet_rows] = False
        return bool(reduced(self.comm, is_zero.any()))

    def control_hessian(self, curved: bool) -> BlockOperator:
        """Each control's own block, or nothing."""
        states, variables = self.shape
        blocks = self.of_controls if curved else []
        return BlockOperator(
            (variables - states,) * 2, (block.shifted(-states, -states) for block in blocks)
        )

    @property
    def hessian_version(self) -> object:
        """It changes with the Hessian's values."""
        return [(each.weight, [b.matrix.version for b in each.blocks]) for each in self._terms]

    def hessian_product(self) -> LinearMap:
        shape = (self.shape[1],) * 2
        terms = [(each.weight, BlockOperator(shape, each.blocks)) for each in self._terms]

        def product(step: Vector) -> Vector:
            out = np.zeros_like(step)
            for weight, operator in terms:
                operator.add_to(out, weight * step)
            return out

        return product

    @property
    def _terms(self) -> list[ConstraintHessian]:
        return [ConstraintHessian(self.hessian, 1.0), *(c for c in self.of_constraints if c.weight)]

    def hessian_diagonal(self) -> Vector:
        """In magnitude, and with the constraints'."""
        size = self.shape[1]
        diagonals = (each.weight * _diagonal(each.blocks, size) for each in self.of_constraints)
        return sum(map(np.abs, diagonals), np.abs(_diagonal(self.hessian, size)))

    def concavity(self) -> Vector:
        """The magnitude of the objective's negative diagonal entries."""
        return np.maximum(-_diagonal(self.hessian, self.shape[1]), 0.0)

    def lumped_hessian(self) -> Vector | None:
        """Each block's diagonal, scaled to its sum. None, unless they all are like a mass."""
        blocks, lumped = _on_diagonal(self.hessian), np.zeros(self.shape[1])
        diagonals = [block.matrix.diagonal() for block in blocks]
        sums = [
            b.matrix.times(np.ones_like(d)).sum() for b, d in zip(blocks, diagonals, strict=True)
        ]
        totals = reduced(self.comm, np.array([sums, list(map(np.sum, diagonals))]))
        for block, diagonal, (total, trace) in zip(blocks, diagonals, totals.T, strict=True):
            if not total >= MASS_LIKE * trace >= 0:
                return None
            lumped[block.rows] += total / (trace or math.inf) * diagonal
        return np.abs(lumped)

    def hessian_places(self, first: int) -> Places:
        of_constraints = [block for each in self.of_constraints for block in each.blocks]
        return self._places(self.hessian + of_constraints, first, first)

    def hessian_values(self) -> Vector:
        of_constraints = (each.weight * _values(each.blocks) for each in self.of_constraints)
        return np.concatenate([_values(self.hessian), *of_constraints])

    def of_objective_alone(self) -> "KktBlocks":
        """With the same places."""
        return replace(self, of_constraints=[replace(c, weight=0.0) for c in self.of_constraints])

    def jacobian_places(self, first_row: int, first_column: int) -> tuple[Places, Mask]:
        """And which of the entries count, since no Dirichlet row replaces them."""
        raw = self._places(self.jacobian, first_row, first_column)
        imposed = self._places(self.imposed, first_row, first_column)
        identity = np.add.outer([first_row, first_column], self.dirichlet_rows)
        places = np.hstack([raw, imposed, identity])
        kept = np.ones(places.shape[1], dtype=bool)
        kept[: raw.shape[1]] = ~np.isin(raw[0], identity[0])
        return places, kept

    def jacobian_values(self) -> Vector:
        identity = np.ones(len(self.dirichlet_rows))
        return np.concatenate([_values(self.jacobian), -_values(self.imposed), identity])

    def _places(self, blocks: list[Block], first_row: int, first_column: int) -> Places:
        places = [np.empty((2, 0), dtype=np.intp)]
        for block in blocks:
            own = block.mirrored if block.transposed else block
            mat = own.matrix.mat  # some are built on each request
            pointers, columns, _ = mat.getValuesCSR()
            rows = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
            rows += first_row + own.rows.start
            ranges = mat.getOwnershipRangesColumn()
            offsets = np.array(self.comm.allgather(first_column + own.columns.start)) - ranges[:-1]
            columns = columns + offsets[np.searchsorted(ranges, columns, side="right") - 1]
            places.append(np.array([columns, rows] if block.transposed else [rows, columns]))
        return np.hstack(places)


def _on_diagonal(blocks: list[Block]) -> list[Block]:
    """Equal slices could be empty ones of two variables."""
    return [block for block in blocks if block.rows is block.columns]


def _diagonal(blocks: list[Block], size: int) -> Vector:
    return BlockOperator((size, size), _on_diagonal(blocks)).by_rows(Matrix.diagonal)


def _values(blocks: list[Block]) -> Vector:
    entries = cache(lambda matrix: matrix.mat.getValuesCSR()[2])
    return np.concatenate([np.empty(0), *(entries(block.matrix) for block in blocks)])
