"""The augmented matrix with all its unknowns, and the exact Hessian in G."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ...solvers.space import Mask, Space, Vector, first_index
from ..matrices import Matrix, Resources
from .blocks import KktBlocks


class WholeMatrix(Matrix):
    """Each rank owns its variables, followed by its rows."""

    def __init__(self, kkt: KktBlocks, resources: Resources) -> None:
        comm, (rows, variables) = kkt.comm, kkt.shape
        size = variables + rows
        first = first_index(comm, size)
        jacobian, self._kept = kkt.jacobian_places(first + variables, first)
        diagonal = np.tile(first + np.arange(size), (2, 1))
        parts = kkt.hessian_places(first), jacobian, jacobian[::-1], diagonal
        mat = PETSc.Mat().createAIJ(((size, None), (size, None)), comm=comm)
        mat.setPreallocationCOO(*np.hstack(parts, dtype=PETSc.IntType))
        super().__init__(mat, resources)
        self._kkt, self.space = kkt, Space(comm, np.ones(size))

    def convexifications(self) -> Iterator[tuple[KktBlocks, Vector | float]]:
        """Ever less exact Hessians, each with what is added to its diagonal."""
        if any(each.weight for each in self._kkt.of_constraints):
            yield self._kkt, 0.0
        yield (plain := self._kkt.of_objective_alone()), 0.0
        if self.space.any((concavity := plain.concavity()) > 0):
            yield plain, 2 * concavity

    def load(self, kkt: KktBlocks, diagonal: Vector, softness: Vector, curved: bool) -> Mask:
        """A variable with an infinite diagonal gets a row of the identity. Returns the others."""
        hessian, jacobian = curved * kkt.hessian_values(), self._kept * kkt.jacobian_values()
        diagonal = np.concatenate([diagonal, -softness])
        free = np.isfinite(diagonal)
        on_diagonal = np.where(free, diagonal, 0.0)
        self.mat.setValuesCOO(np.concatenate([hessian, jacobian, jacobian, on_diagonal]))
        if self.space.any(~free):
            self.scale(free)
            self.vectors[0].array_w[:] = ~free
            self.mat.setDiagonal(self.vectors[0], PETSc.InsertMode.ADD_VALUES)
        return free


def equilibrate(matrix: Matrix, is_variable: Mask, curvature: Vector) -> Vector:
    """To a `curvature` of 1, and 1 as the largest entry of each equation. Returns the factors."""
    factors = np.ones(len(is_variable))
    factors[is_variable] = curvature**-0.5
    matrix.scale(factors)
    pointers, _, values = matrix.mat.getValuesCSR()
    largest = np.maximum.reduceat(np.abs(values), pointers[:-1])
    of_rows = 1 / np.where(is_variable | (largest == 0), 1.0, largest)
    matrix.scale(of_rows)
    return factors * of_rows
