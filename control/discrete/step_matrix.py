"""A kernel's matrix in one class of steps: stored, or assembled again whenever it is needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..compiled.kernels import Kernel
from ..linear.matrices import Matrix
from ..linear.sparser import SPARSE_ENOUGH, without_entries
from ..solvers.space import Vector, reduced
from .pattern import Pattern
from .workspace import Workspace

type StepMatrix = Stored | Reassembled


def matrices_within_budget(kernel: Kernel, count: int, workspace: Workspace) -> list[StepMatrix]:
    first = Stored(kernel, workspace)
    if count == 1:
        return [first]
    size = first.bytes
    more = [
        Stored(kernel, workspace, first) for _ in range(workspace.budget.claim(count - 1, size))
    ]
    if len(more) == count - 1:
        return [first, *more]
    return [*more, *(Reassembled(first) for _ in range(count - len(more)))]


@dataclass(frozen=True)
class Inputs:
    """All that a kernel reads, as it was at one moment."""

    arrays: list[tuple[Any, Vector]]
    constants: Vector
    factor: float

    @contextmanager
    def loaded(self) -> Iterator[None]:
        present = [function.x.array.copy() for function, _ in self.arrays]
        for function, values in self.arrays:
            function.x.array[:] = values
        try:
            yield
        finally:
            for (function, _), values in zip(self.arrays, present, strict=True):
                function.x.array[:] = values


class InputRecorder:
    """Kernels and steps share the copy of a function for as long as it keeps its values."""

    def __init__(self) -> None:
        self._latest: dict[int, Vector] = {}

    def __call__(self, kernel: Kernel) -> Inputs:
        arrays = [(f, self._copy(f.x.array)) for f in kernel.form._cpp_object.coefficients]
        return Inputs(arrays, fem.pack_constants(kernel.form), kernel.factor.value)

    def _copy(self, values: Vector) -> Vector:
        address = values.ctypes.data
        if address not in self._latest or not np.array_equal(self._latest[address], values):
            self._latest[address] = values.copy()
        return self._latest[address]


class Stored(Matrix):
    def __init__(self, kernel: Kernel, workspace: Workspace, like: Matrix | None = None) -> None:
        self.kernel, self._workspace, self.is_symmetric = kernel, workspace, kernel.is_symmetric
        self._pattern = workspace.patterns.of(kernel)
        mat, self._values = self._pattern.new_matrix()
        super().__init__(mat, workspace.resources, like)
        self._is_final = not kernel.varies and len(set(kernel.classes.values())) == 1
        self.holds: Inputs | None = None

    @property
    def bytes(self) -> float:
        """On the fullest rank. It may have no indices of its own."""
        entries = self.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
        return float((8 if self._values else 12) * entries)

    def update(self, _: InputRecorder) -> bool:
        """From the step that is loaded. Returns whether this rank's values are finite."""
        is_finite = self.assemble(fem.pack_constants(self.kernel.form), self.kernel.factor.value)
        if self._is_final and self._has_many_zeros():
            sparser = without_entries(self._mat)
            self._mat.destroy()
            self._mat, self._values = self._workspace.resources.own(sparser), []
        return is_finite

    def absolute_row_sums(self) -> Vector:
        if not (self._values and isinstance(self._pattern, Pattern)):
            return super().absolute_row_sums()
        return self._pattern.absolute_row_sums(self._values)

    def _has_many_zeros(self) -> bool:
        """A Laplacian has, opposite right angles and between components. So has a mixed space."""
        arrays = self._values or [self._mat.getValuesCSR()[2]]
        counts = [sum(map(np.count_nonzero, arrays)), sum(map(len, arrays))]
        nonzeros, entries = reduced(self._mat.comm.tompi4py(), counts)
        return bool(nonzeros < SPARSE_ENOUGH * entries)

    def assemble(self, constants: Vector, factor: float) -> bool:
        self.version += 1
        self._workspace.counts["matrix_assemblies"] += 1
        return self._pattern.assemble(self.kernel, self._mat, self._values, constants, factor)


class Reassembled(Matrix):
    """It keeps its kernel's inputs, a vector or two, and borrows a matrix."""

    def __init__(self, shared: Stored) -> None:
        self._shared, self.vectors, self.version = shared, shared.vectors, 0
        self.is_symmetric = shared.is_symmetric
        self._inputs: Inputs | None = None
        self._may_batch = False  # a batch would keep the matrix

    @property
    def mat(self) -> PETSc.Mat:
        if (inputs := self._inputs) is not None and self._shared.holds is not inputs:
            with inputs.loaded():
                self._assemble(inputs)
        return self._shared.mat

    def update(self, record: InputRecorder) -> bool:
        self._inputs = record(self._shared.kernel)
        self.version += 1
        return self._assemble(self._inputs)

    def _assemble(self, inputs: Inputs) -> bool:
        self._shared.holds = inputs
        return self._shared.assemble(inputs.constants, inputs.factor)
