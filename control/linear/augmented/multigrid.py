"""GMRES on state and multiplier together, with a multigrid cycle for both."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...solvers.space import Mask, Vector, reduced
from ..context import Split
from ..matrices import Matrix, Resources, diagonal_matrix
from ..multigrid.lattice import Rows, interpolations
from ..sparser import partly_lumped
from .gmres import Gmres
from .grid import Grid, Transfer
from .iterative import CondensedSolver, CondensedSystem

# Of G C against A^2 at a node. Above it, C is not lumped, which would double the iterations.
BARRIER_MATTERS = 1e-2
# Of a mass matrix's off-diagonal part. M = 0.8 M L^-1 M + 0.2 L within a fifth, if L is M lumped.
LUMPED_SHARE = 0.4
FLOOR = 0.05  # the most that the cycle adds to C, against its size where the control is free

type Jacobians = Callable[[Resources], tuple[PETSc.Mat, PETSc.Mat]]
"""New matrices A and B, the first with the identity in its Dirichlet rows."""


class Nodes(NamedTuple):
    """The owned nodes that some Lagrange fields share."""

    points: Vector
    rows: list[Rows]
    """For each field, with a line for each node and a column for each component."""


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
        self._jacobians, self._free, self._gmres = jacobians, free, Gmres(comm)
        self._fields = [np.isin(np.arange(len(free)), rows) for rows in nodes.rows]
        rows, (count, dimension) = np.hstack(nodes.rows), nodes.points.shape
        self._is_scalar = rows.shape[1] == 1
        self._spacing = comm.allreduce(count) ** (-1 / dimension)
        mats = interpolations(comm, nodes.points, free[rows], rows)
        matrices = (Matrix(mat, resources) for mat in mats)
        self._lattices = [Transfer(each, each.transposed()) for each in matrices]
        self._owned = resources.enter_context(Resources())

    def solver_for(self, system: CondensedSystem, count: Callable[[], None]) -> CondensedSolver:
        self._owned.close()
        space, curvature = system.space, system.curvature
        lumped = system.lumped_control_term()
        a, b = self._jacobians(self._owned)
        # About the square of A's least eigenvalue.
        least = (2 * self._spacing**2 * self._owned.own(a.getDiagonal()).array_r) ** 2
        c = self._control_term(system, (a, b), lumped, least)
        near = partly_lumped(a, self._owned) if self._is_scalar else a
        blocks = [diagonal_matrix(curvature, space.comm), near, c]
        grid = Grid(blocks, self._lattices, self._free, self._fields, self._owned)
        # The error's energy, with the least eigenvalue of A G^-1 A^T in place of that matrix.
        weigh = partial(np.multiply, np.concatenate([curvature, lumped + least / curvature]))

        def operator(x: Vector) -> Vector:
            return system.product(*np.split(x, 2))

        def solve(a: Vector, b: Vector, rtol: float) -> tuple[Vector, Vector, float]:
            x = self._gmres.solve(operator, grid.cycle, weigh, np.concatenate([a, b]), rtol, count)
            y, p = np.split(x, 2)
            return y, p, space.dot(x, weigh(x)) ** 0.5

        return solve

    def _control_term(
        self,
        system: CondensedSystem,
        jacobians: tuple[PETSc.Mat, PETSc.Mat],
        lumped: Vector,
        least: Vector,
    ) -> PETSc.Mat:
        """C as the cycle takes it: lumped, except where a barrier on the state matters."""
        own, (a, b) = self._owned.own, jacobians
        left, right = map(own, (b.createVecLeft(), b.createVecRight()))
        ratio = system.curvature * lumped / a.getDiagonal(left).array_r ** 2
        near = system.by_control.apply_transpose(1.0 * (ratio > BARRIER_MATTERS)) != 0
        compliance = system.compliance
        spread = near * (1 - LUMPED_SHARE * compliance.off_diagonal_share) * compliance.lumped
        right.array_w[:] = np.sqrt(spread)
        b.diagonalScale(R=right)
        rows, columns = np.arange(len(lumped)), np.flatnonzero(near)
        part = Matrix(b, self._owned).part(rows, columns, self._owned).mat
        rest = (compliance.lumped - spread) * system.by_control.apply_transpose(
            np.ones_like(lumped)
        )
        # Where bounds hold both state and control, coarse grids would find the multiplier free.
        # So C gets the least eigenvalue that the barrier took from A G^-1 A^T.
        floor = np.zeros_like(lumped)
        for field in self._fields:
            curvature = system.curvature[field]
            unbarred = np.maximum(system.of_objective[field], system.space.min(curvature))
            taken = least[field] * (1 / unbarred - 1 / curvature)
            floor[field] = np.minimum(taken, FLOOR * system.space.max(lumped[field]))
        diagonal = np.abs(system.by_control.apply(rest)) + system.softness + floor
        c = diagonal_matrix(diagonal, system.space.comm)
        c.axpy(1.0, own(part.matMult(own(part.transpose(PETSc.Mat())))))
        return c
