"""GMRES on state and multiplier together, with a multigrid cycle that smooths both at a node.

A barrier only adds to the diagonal, which such a collective smoother inverts exactly.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...solvers.space import Mask, Vector, reduced
from ..context import Split
from ..matrices import Matrix, Resources, diagonal_matrix
from ..multigrid.cycles import preconditioner
from ..multigrid.hierarchy import DEPENDENT
from ..multigrid.lattice import Rows, interpolations
from .iterative import CondensedSolver, CondensedSystem
from .krylov import Krylov

SWEEPS = 2  # before and after the coarse grid
# Jacobi by absolute row sums is stable with any factor below 2.
STIFFNESS_FACTOR, MASS_FACTOR = 1.5, 1.3
# Of G C against A^2 at a node. Above it, C is not lumped, which would double the iterations.
BARRIER_MATTERS = 1e-2
# Of a mass matrix's off-diagonal part. M = 0.8 M L^-1 M + 0.2 L within a fifth, if L is M lumped.
LUMPED_SHARE = 0.4
FLOOR = 0.05  # the most that the cycle adds to C, against its size where the control is free
COARSEST = 300  # nodes. Each new barrier takes a new factorisation, so they are few.
COARSE_SOLVER = {"pc_type": "redundant", "redundant_pc_factor_mat_solver_type": "mumps"}

type Jacobians = Callable[[Resources], tuple[PETSc.Mat, PETSc.Mat]]
"""New matrices A and B, the first with the identity in its Dirichlet rows."""


class Nodes(NamedTuple):
    """The owned nodes that some Lagrange fields share."""

    points: Vector
    rows: list[Rows]
    """For each field, with a line for each node and a column for each component."""


class Transfer(NamedTuple):
    interpolation: Matrix
    restriction: Matrix

    def restricted(self, lines: Vector) -> Vector:
        coarse = np.zeros((len(lines), self.restriction.mat.getLocalSize()[0]))
        for line, out in zip(lines, coarse, strict=True):
            self.restriction.add_product(line, out)
        return coarse


def common_nodes(comm: MPI.Comm, splits: Sequence[Split]) -> Nodes | None:
    """They are matched by position, since parts of a mixed element number them differently."""
    points, rows = [], []
    for split in splits:
        if split.points is None:
            return None
        own = split.points()
        order = np.lexsort(own.T)
        points.append(own[order])
        rows.append(split.entries[order])
    differ = any(not np.array_equal(points[0], other) for other in points[1:])
    return None if reduced(comm, differ) else Nodes(points[0], rows)


class CollectiveMultigrid:
    def __init__(
        self, comm: MPI.Comm, jacobians: Jacobians, nodes: Nodes, free: Mask, resources: Resources
    ) -> None:
        self._jacobians, self._free = jacobians, free
        self._fields = [np.isin(np.arange(len(free)), rows) for rows in nodes.rows]
        rows, (count, dimension) = np.hstack(nodes.rows), nodes.points.shape
        self._spacing = comm.allreduce(count) ** (-1 / dimension)
        mats = interpolations(comm, nodes.points, free[rows], COARSEST * rows.shape[1], rows)
        matrices = (Matrix(mat, resources) for mat in mats)
        self._lattices = [Transfer(each, each.transposed()) for each in matrices]
        self._owned = resources.enter_context(Resources())

    def solver_for(self, system: CondensedSystem, krylov: Krylov) -> CondensedSolver:
        self._owned.close()
        space, curvature = system.space, system.curvature
        lumped = system.lumped_control_term()
        a, b = self._jacobians(self._owned)
        # About the square of A's least eigenvalue.
        least = (2 * self._spacing**2 * self._owned.own(a.getDiagonal()).array_r) ** 2
        grid = self._finest_grid(system, (a, b), lumped, least)
        # The error's energy, with the least eigenvalue of A G^-1 A^T in place of that matrix.
        weights = np.sqrt([curvature, lumped + least / curvature])

        def operator(weighted: Vector) -> Vector:
            y, p = weighted.reshape(2, -1) / weights
            product = np.array([curvature * y, -system.control_term(p)])
            grid.add_jacobian(y, p, product)
            return product.ravel()

        def inverse(residual: Vector) -> Vector:
            return (weights * grid.cycle(residual.reshape(2, -1))).ravel()

        def solve(a: Vector, b: Vector, rtol: float) -> tuple[Vector, Vector, float]:
            weighted = krylov.gmres(operator, inverse, np.concatenate([a, b]), rtol)
            y, p = weighted.reshape(2, -1) / weights
            return y, p, space.dot(weighted, weighted) ** 0.5

        return solve

    def _finest_grid(
        self,
        system: CondensedSystem,
        jacobians: tuple[PETSc.Mat, PETSc.Mat],
        lumped: Vector,
        least: Vector,
    ) -> "Grid":
        own, (a, b) = self._owned.own, jacobians
        left, right = map(own, (b.createVecLeft(), b.createVecRight()))
        ratio = system.curvature * lumped / a.getDiagonal(left).array_r ** 2
        near = system.by_control.apply_transpose(1.0 * (ratio > BARRIER_MATTERS)) != 0
        compliance = system.compliance
        spread = near * (1 - LUMPED_SHARE * compliance.off_diagonal_share) * compliance.lumped
        right.array_w[:] = np.sqrt(spread)
        b.diagonalScale(R=right)
        columns = (b.getOwnershipRangeColumn()[0] + np.flatnonzero(near)).astype(PETSc.IntType)
        rows = own(PETSc.IS().createStride(len(lumped), b.getOwnershipRange()[0], 1, a.comm))
        part = own(b.createSubMatrix(rows, own(PETSc.IS().createGeneral(columns, a.comm))))
        rest = (compliance.lumped - spread) * system.by_control.apply_transpose(
            np.ones_like(lumped)
        )
        # Where bounds hold both state and control, coarse grids would find the multiplier free.
        # So C gets the least eigenvalue that the barrier took from A G^-1 A^T.
        free_curvature = np.where(system.of_objective > 0, system.of_objective, system.curvature)
        floor = least * (1 / free_curvature - 1 / system.curvature)
        for field in self._fields:
            floor[field] = np.minimum(floor[field], FLOOR * system.space.max(lumped[field]))
        diagonal = np.abs(system.by_control.apply(rest)) + system.softness + floor
        c = own(diagonal_matrix(diagonal, system.space.comm))
        c.axpy(1.0, own(part.matMult(own(part.transpose(PETSc.Mat())))))
        g = diagonal_matrix(system.curvature, system.space.comm)
        return Grid([g, a, c], self._lattices, self._free, self._fields, self._owned)


class Grid:
    """[G A^T; A -C] on one grid, and the coarser ones."""

    def __init__(
        self,
        mats: list[PETSc.Mat],
        lattices: list[Transfer],
        free: Mask | bool,
        fields: list[Mask],
        resources: Resources,
    ) -> None:
        self._g, self._a, self._c = (Matrix(mat, resources) for mat in mats)
        self._a_transposed = self._a.transposed()
        self._resources, self._lattices = resources, lattices
        if not lattices:
            return
        coarse = [mat.ptap(lattices[0].interpolation.mat) for mat in mats]
        coarse_fields = [lattices[0].restricted(1.0 * np.array([f]))[0] > 0 for f in fields]
        self._coarser = Grid(coarse, lattices[1:], True, coarse_fields, resources)
        g, a, c = (_own_row_sums(each, fields) for each in (self._g, self._a, self._c))
        a = np.copysign(a, self._a.diagonal()) / np.where(free, STIFFNESS_FACTOR, 1.0)
        g, c = np.array([g, c]) / np.where(free, MASS_FACTOR, 1.0)
        self._inverse = np.array([[c, a], [a, -g]]) / (g * c + a * a)

    def cycle(self, rhs: Vector) -> Vector:
        """Vectors have a line for the state and one for the multiplier."""
        if not self._lattices:
            return self._solve_directly(rhs)
        x, transfer = self._smooth(rhs), self._lattices[0]
        for _ in range(SWEEPS - 1):
            x += self._smooth(self._residual(rhs, x))
        restricted = transfer.restricted(self._residual(rhs, x))
        for line, out in zip(self._coarser.cycle(restricted), x, strict=True):
            transfer.interpolation.add_product(line, out)
        for _ in range(SWEEPS):
            x += self._smooth(self._residual(rhs, x))
        return x

    def add_jacobian(self, y: Vector, p: Vector, out: Vector) -> None:
        self._a_transposed.add_product(p, out[0])
        self._a.add_product(y, out[1])

    def _smooth(self, residual: Vector) -> Vector:
        return np.einsum("ijn,jn->in", self._inverse, residual)

    def _residual(self, rhs: Vector, x: Vector) -> Vector:
        (y, p), residual = -x, rhs.copy()
        self._g.add_product(y, residual[0])
        self.add_jacobian(y, p, residual)
        self._c.add_product(x[1], residual[1])
        return residual

    def _solve_directly(self, rhs: Vector) -> Vector:
        pc, b, x = self._factorization
        b.array_w[:] = (self._scale * rhs).ravel()
        pc.apply(b, x)
        return self._scale * x.array_r.reshape(2, -1)

    @cached_property
    def _scale(self) -> Vector:
        """It frees the coarsest matrix of the fields' units, which MUMPS' own scaling does not."""
        g, a, c = (each.diagonal() for each in (self._g, self._a, self._c))
        return np.array([g, c + a * a / g]) ** -0.5

    @cached_property
    def _factorization(self) -> tuple[PETSc.PC, PETSc.Vec, PETSc.Vec]:
        own, (g, a, c) = self._resources.own, (self._g.mat, self._a.mat, self._c.mat)
        scale = self._scale.ravel()
        for mat in (g, a, c):
            mat.setDiagonal(own((1 + DEPENDENT) * own(mat.getDiagonal())))
        c.scale(-1.0)
        nest = own(
            PETSc.Mat().createNest([[g, own(a.transpose(PETSc.Mat()))], [a, c]], comm=a.comm)
        )
        whole = own(nest.convert("aij", PETSc.Mat()))
        x, b = map(own, whole.createVecs())
        x.array_w[:] = scale
        whole.diagonalScale(x, x)
        return preconditioner(whole, dict(COARSE_SOLVER), self._resources), b, x


def _own_row_sums(matrix: Matrix, fields: list[Mask]) -> Vector:
    """Absolute ones, within each field. Its coupling to another depends on their units."""
    if len(fields) == 1:
        return matrix.absolute_row_sums()
    pointers, columns, values = matrix.mat.getValuesCSR()
    csr, sums = (pointers, columns, np.abs(values)), np.zeros((len(fields), len(fields[0])))
    with Resources() as scratch:
        mat = PETSc.Mat().createAIJ(matrix.mat.getSizes(), csr=csr, comm=matrix.mat.comm)
        absolute = Matrix(mat, scratch, like=matrix)
        for field, out in zip(fields, sums, strict=True):
            absolute.add_product(field.astype(float), out)
    return sums.sum(axis=0, where=fields)
