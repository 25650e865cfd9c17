"""A multigrid cycle for the whole augmented matrix, whose coarse grids keep some fine nodes.

Where a barrier holds the state and no control can move it freely, the multiplier is as rough as a
load on points or surfaces, and no lattice can represent it. Such nodes and their neighbours pass
unchanged to the coarsest grid, which is factorised.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from petsc4py import PETSc

from ...solvers.protocol import LinearMap
from ...solvers.space import Labels, Mask, Vector
from ..matrices import Matrix, Resources, through
from ..multigrid.hierarchy import DEPENDENT
from ..multigrid.lattice import Points
from .grid import SWEEPS, own_row_sums
from .ldl import Ldl
from .lines import Lines, LineSmoother
from .whole import equilibrate


class Role(IntEnum):
    STATE = 0
    CONTROL = 1
    MULTIPLIER = 2


@dataclass(frozen=True)
class Unknowns:
    """A grid's. On each rank, states and multipliers come in the same order.

    Each time step has its own components of `points`, and three tables tell what they are.
    """

    points: Points
    roles: Labels
    fields: Labels
    steps: Labels
    is_free: Mask
    """False for Dirichlet values, their multipliers, and fixed controls."""
    is_kept: Mask
    """Whether all coarser grids have it as it is."""

    def having(self, role: Role) -> Mask:
        return np.asarray(self.roles[self.points.component] == role)


class Level:
    """A grid's matrix [G J^T; J -S], with J = [A B], and its smoother.

    That eliminates the controls by Jacobi's diagonal, and relaxes states and multipliers together.
    """

    def __init__(self, matrix: Matrix, unknowns: Unknowns, resources: Resources) -> None:
        self.matrix, self.unknowns = matrix, unknowns
        self._y, self._u, self._p = y, u, p = [np.flatnonzero(unknowns.having(r)) for r in Role]
        a, self._b = (matrix.part(p, columns, resources) for columns in (y, u))
        self._b_transposed = self._b.transposed()
        self._of_a, self._of_b = a.absolute(resources), self._b.absolute(resources)
        free, is_controlled = unknowns.is_free[y], self._of_b.absolute_row_sums() > 0
        self._may_keep = free | is_controlled
        self.always_kept = unknowns.is_kept[y] | (is_controlled & ~free)
        """Of the states. A Dirichlet value that follows a control is on no lattice."""

        component = unknowns.points.component[y]
        labels, steps = unknowns.fields[component], unknowns.steps[component]
        fields = [labels == each for each in set(unknowns.fields[unknowns.roles == Role.STATE])]
        bounds = _bounds_on_hessian(matrix, ~unknowns.having(Role.MULTIPLIER))
        self._compliance = unknowns.is_free[u] * ~unknowns.is_kept[u] / bounds[u]
        of_b, c = self._of_b, -matrix.diagonal()[p]
        for field in fields:
            pull = self._compliance * of_b.times(1.0 * field, transpose=True)
            c += field * of_b.times(pull)
        if unknowns.steps.any():
            fields = [field & (steps % 2 == parity) for field in fields for parity in (0, 1)]
        self.at_nodes = [bounds[y], own_row_sums(a, fields), c]
        """Diagonals that bound G, each step's own A, and C = B G^-1 B^T + S."""
        lines = Lines(unknowns.points.positions[:, y], component, steps > 0)
        self._smoother = LineSmoother(lines, a, self.at_nodes, free)

    def around(self, states: Mask) -> Mask:
        """These and their neighbours."""
        ones = 1.0 * states
        reach = ones + self._of_a.times(ones) + self._of_a.times(ones, transpose=True)
        return (reach > 0) & self._may_keep

    def cycle(self, core: Mask, resources: Resources) -> LinearMap:
        """The states in `core` are left to the coarsest grid. It may raise `SingularJacobian`."""
        unknowns, kept = self.unknowns, self._kept_around(core)
        mat, points = unknowns.points.coarsened(unknowns.is_free & ~kept, kept)
        interpolation = Matrix(mat, resources)
        restriction, matrix = interpolation.transposed(), self.matrix
        is_kept = restriction.times(1.0 * kept) > 0
        coarse = replace(unknowns, points=points, is_free=np.ones_like(is_kept), is_kept=is_kept)
        galerkin = Matrix(matrix.mat.ptap(mat), resources)
        if points.are_few(coarse.having(Role.STATE) & ~is_kept):
            coarser = _factorized(galerkin, coarse, resources)
        else:
            level = Level(galerkin, coarse, resources)
            coarser = level.cycle(level.always_kept, resources)
        relax = self._smoother.without(core)

        def cycle(rhs: Vector) -> Vector:
            x = self._smoothed(rhs, relax)
            for _ in range(SWEEPS - 1):
                x += self._smoothed(rhs - matrix.times(x), relax)
            interpolation.add_product(coarser(restriction.times(rhs - matrix.times(x))), x)
            for _ in range(SWEEPS):
                x += self._smoothed(rhs - matrix.times(x), relax)
            return x

        return cycle

    def _kept_around(self, core: Mask) -> Mask:
        """Of all unknowns. A control is kept if it acts mainly on kept states."""
        kept, states = self.unknowns.is_kept.copy(), self.around(core)
        kept[self._y] = kept[self._p] = states
        kept[self._u] |= self._of_b.times(np.where(states, 1.0, -1.0), transpose=True) > 0
        return kept

    def _smoothed(self, residual: Vector, relax: Callable[[Vector, Vector], Vector]) -> Vector:
        step, control = np.empty_like(residual), self._compliance * residual[self._u]
        of_rows = residual[self._p] - self._b.times(control)
        step[self._y], step[self._p] = _, multiplier = relax(residual[self._y], of_rows)
        step[self._u] = control - self._compliance * self._b_transposed.times(multiplier)
        return step


def _bounds_on_hessian(matrix: Matrix, is_variable: Mask) -> Vector:
    """Gershgorin's, of G scaled to a unit diagonal, so that the units of its fields cancel."""
    roots = np.sqrt(np.where(is_variable, np.abs(matrix.diagonal()), np.inf))
    with Resources() as scratch:
        sums = matrix.absolute(scratch).times(1 / roots)
    return np.where(is_variable, roots, 0.0) * sums


def _factorized(matrix: Matrix, unknowns: Unknowns, resources: Resources) -> LinearMap:
    is_variable, mat = ~unknowns.having(Role.MULTIPLIER), matrix.mat
    y, p = (np.flatnonzero(unknowns.having(role)) for role in (Role.STATE, Role.MULTIPLIER))
    # Lattice nodes at a boundary may be dependent, so the diagonals of G and A grow a little.
    with Resources() as scratch:
        of_a = matrix.part(p, y, scratch).diagonal()
    first, diagonal = mat.getOwnershipRange()[0], matrix.diagonal()
    every = np.arange(len(diagonal))
    rows, columns = first + np.hstack([[every, every], [y, p], [p, y]], dtype=PETSc.IntType)
    shifts = DEPENDENT * np.concatenate([diagonal, of_a, of_a])
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    mat.setValuesRCV(rows[:, None], columns[:, None], shifts[:, None], PETSc.InsertMode.ADD_VALUES)
    mat.assemble()
    scale = equilibrate(matrix, is_variable, np.abs(diagonal[is_variable]))
    ldl = Ldl(mat, len(unknowns.points.cells) + int(unknowns.steps.any()), resources)
    ldl.renew()
    return lambda rhs: scale * through(ldl.solve, scale * rhs, matrix.vectors)
