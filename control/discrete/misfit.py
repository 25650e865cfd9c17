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
        for step, slot in self._slots.items():
            changed = step == 0 or (self._weights[step] != self._weights[step - 1]).any()
            if field.comm.allreduce(int(changed)):
                weighted, weights = resources.own(mat.copy()), self._matrix.vectors[1]
                weights.array_w[:] = self._weights[step]
                weighted.diagonalScale(weights)
                square = Matrix(mat.transposeMatMult(weighted), resources)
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
