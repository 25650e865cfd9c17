"""A multigrid cycle for [G A^T; A -C] that smooths state and multiplier together at each node.

A barrier only adds to the diagonal, which such a collective smoother inverts exactly.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...solvers.space import Mask, Vector
from ..block_matrix import Placed, merged
from ..matrices import Matrix, Resources, through
from ..multigrid.cycles import preconditioner
from ..multigrid.hierarchy import DEPENDENT

SWEEPS = 2  # before and after the coarse grid
# Jacobi by absolute row sums is stable with any factor below 2.
STIFFNESS_FACTOR, MASS_FACTOR = 1.5, 1.3
COARSE_SOLVER = {"pc_type": "redundant", "redundant_pc_factor_mat_solver_type": "petsc"}


class Transfer(NamedTuple):
    interpolation: Matrix
    restriction: Matrix

    def restricted(self, lines: Vector) -> Vector:
        coarse = np.zeros((len(lines), self.restriction.mat.getLocalSize()[0]))
        for line, out in zip(lines, coarse, strict=True):
            self.restriction.add_product(line, out)
        return coarse


class Grid:
    """One grid, and the coarser ones. A rank's vector holds its states, then its multipliers."""

    def __init__(
        self,
        blocks: list[PETSc.Mat],
        lattices: list[Transfer],
        free: Mask | bool,
        fields: list[Mask],
        resources: Resources,
    ) -> None:
        """It takes over the blocks G, A and C."""
        self._lattices = lattices
        g, a, c = (Matrix(mat, resources) for mat in blocks)
        if not lattices:
            self._factors = _Factors(g, a, c, resources)
            return
        coarse = [mat.ptap(lattices[0].interpolation.mat) for mat in blocks]
        self._smoother = _inverses_at_nodes(g, a, c, free, fields)
        self._terms = _terms(g, a, c)
        fields = list(lattices[0].restricted(np.array(fields, dtype=float)) > 0)
        self._coarser = Grid(coarse, lattices[1:], True, fields, resources)

    def cycle(self, rhs: Vector) -> Vector:
        if not self._lattices:
            return self._factors.solve(rhs)
        x, transfer = self._smoothed(rhs), self._lattices[0]
        for _ in range(SWEEPS - 1):
            x -= self._smoothed(self._excess(rhs, x))
        left = transfer.restricted(self._excess(rhs, x).reshape(2, -1))
        coarse = self._coarser.cycle(-left.ravel())
        for line, out in zip(coarse.reshape(2, -1), x.reshape(2, -1), strict=True):
            transfer.interpolation.add_product(line, out)
        for _ in range(SWEEPS):
            x -= self._smoothed(self._excess(rhs, x))
        return x

    def _smoothed(self, residual: Vector) -> Vector:
        return np.einsum("ijn,jn->in", self._smoother, residual.reshape(2, -1)).ravel()

    def _excess(self, rhs: Vector, x: Vector) -> Vector:
        parts, product = x.reshape(2, -1), -rhs.reshape(2, -1)
        for row, column, matrix in self._terms:
            matrix.add_product(parts[column], product[row])
        return product.ravel()


class _Factors:
    """Of the coarsest matrix, on every rank. A node's two unknowns are one pivot, so no search for
    pivots is needed, and a solve takes half of MUMPS' time.
    """

    def __init__(self, g: Matrix, a: Matrix, c: Matrix, resources: Resources) -> None:
        of_g, of_a, of_c = (each.diagonal() for each in (g, a, c))
        self._scale = np.array([of_g, of_c + of_a * of_a / of_g]) ** -0.5
        """It frees the matrix of the fields' units."""
        for each in (g, a, c):
            each.vectors[0].array_w[:] = (1 + DEPENDENT) * each.diagonal()
            each.mat.setDiagonal(each.vectors[0])
        with Resources() as scratch:
            sizes = g.mat.getLocalSize()
            joined = Matrix(merged(g.mat.comm.tompi4py(), sizes, sizes, _terms(g, a, c)), scratch)
            joined.scale(self._scale.ravel())
            whole = joined.mat
            rows = np.arange(*whole.getOwnershipRange(), dtype=PETSc.IntType).reshape(2, -1)
            pairs = scratch.own(PETSc.IS().createGeneral(rows.T.ravel(), whole.comm))
            by_node = scratch.own(whole.createSubMatrix(pairs, pairs))
            by_node.setBlockSize(2)
            self._mat = Matrix(by_node.convert("baij", PETSc.Mat()), resources)
        self._pc = preconditioner(self._mat.mat, dict(COARSE_SOLVER), resources)

    def solve(self, rhs: Vector) -> Vector:
        by_node = (self._scale * rhs.reshape(2, -1)).T.ravel()
        solution = through(self._pc.apply, by_node, self._mat.vectors)
        return (self._scale * solution.reshape(-1, 2).T).ravel()


def _terms(g: Matrix, a: Matrix, c: Matrix) -> list[Placed]:
    """It negates `c`."""
    c.mat.scale(-1.0)
    return [(0, 0, g), (0, 1, a.transposed()), (1, 0, a), (1, 1, c)]


def _inverses_at_nodes(
    of_g: Matrix, of_a: Matrix, of_c: Matrix, free: Mask | bool, fields: list[Mask]
) -> Vector:
    g, a, c = (own_row_sums(each, fields) for each in (of_g, of_a, of_c))
    a = a / np.where(free, STIFFNESS_FACTOR, 1.0)
    g, c = np.array([g, c]) / np.where(free, MASS_FACTOR, 1.0)
    return np.array([[c, a], [a, -g]]) / (g * c + a * a)


def own_row_sums(matrix: Matrix, fields: list[Mask]) -> Vector:
    """Absolute ones with the diagonal's sign, within each field.

    Its coupling to another depends on their units.
    """
    if len(fields) == 1:
        return np.copysign(matrix.absolute_row_sums(), matrix.diagonal())
    with Resources() as scratch:
        absolute = matrix.absolute(scratch)
        sums = np.sum([absolute.times(1.0 * field) for field in fields], axis=0, where=fields)
    return np.copysign(sums, matrix.diagonal())
