"""The least-squares misfit to point sensors."""

import numpy as np
from petsc4py import PETSc

from ..compiled.observation import Observation
from ..linear.matrices import Block, Matrix, Resources
from ..solvers.space import Vector, first_index


class Misfit:
    """The misfit with one solve's data."""

    def __init__(self, observation: Observation, resources: Resources) -> None:
        field, self._slots = observation.state.field, observation.state.slots
        self._values, self._weights = observation.data()
        count, width = observation.columns.shape
        mat = PETSc.Mat().createAIJ(((count, None), (field.size, None)), comm=field.comm)
        rows = first_index(field.comm, count) + np.repeat(np.arange(count), width)
        mat.setPreallocationCOO(
            *(i.astype(PETSc.IntType) for i in (rows, observation.columns.ravel()))
        )
        mat.setValuesCOO(observation.entries.ravel())
        self._matrix = Matrix(mat, resources)
        self.hessian_blocks: list[Block] = []
        of_squares = resources.enter_context(Resources())
        for step, slot in self._slots.items():
            changed = step == 0 or (self._weights[step] != self._weights[step - 1]).any()
            if field.comm.allreduce(int(changed)):
                square = _Square(self._matrix, self._weights[step], of_squares)
            self.hessian_blocks.append(Block(slot, slot, square))

    def local_value(self, step: int, x: Vector) -> float:
        return float(self._weights[step] @ self._errors(step, x) ** 2) / 2

    def add_gradient(self, step: int, x: Vector, out: Vector) -> None:
        pull = self._weights[step] * self._errors(step, x)
        self._matrix.add_product(pull, out[self._slots[step]], transpose=True)

    def _errors(self, step: int, x: Vector) -> Vector:
        errors = -self._values[step]
        self._matrix.add_product(x[self._slots[step]], errors)
        return errors


class _Square(Matrix):
    """B^T W B. It acts by its factors, so that steps with other weights take no more memory."""

    is_symmetric = True

    def __init__(self, sampling: Matrix, weights: Vector, shared: Resources) -> None:
        self._sampling, self._weights, self._shared = sampling, weights, shared
        self.vectors, self.version, self._may_batch = sampling.vectors[:1] * 2, 0, False

    @property
    def mat(self) -> PETSc.Mat:
        """It lasts until that of any step is asked for."""
        self._shared.close()
        mat, weights = self._sampling.mat, self._sampling.vectors[1]
        weights.array_w[:] = self._weights
        weighted = self._shared.own(mat.copy())
        weighted.diagonalScale(weights)
        return self._shared.own(mat.transposeMatMult(weighted))

    def add_product(self, vector: Vector, out: Vector, transpose: bool = False) -> None:
        readings = np.zeros(len(self._weights))
        self._sampling.add_product(vector, readings)
        self._sampling.add_product(self._weights * readings, out, transpose=True)
