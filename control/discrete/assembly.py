"""Kernels, assembled for the step that is loaded."""

from collections.abc import Iterator, Sequence
from itertools import cycle

from dolfinx import fem, la

from ..compiled.kernels import Kernel
from ..linear.matrices import Block, Matrix
from ..solvers.space import Vector
from .step_matrix import InputRecorder, StepMatrix, matrices_within_budget
from .workspace import Workspace


def local_sum(kernels: Sequence[Kernel], step: int) -> float:
    """This rank's share of the scalar kernels' value."""
    return sum(fem.assemble_scalar(k.form) for k in kernels if step in k.classes)


class VectorAssembler:
    def __init__(self, kernels: Sequence[Kernel]) -> None:
        self._work = []
        for kernel in kernels:
            dofmap = kernel.arguments[0].field.space.dofmap
            work = la.vector(dofmap.index_map, dofmap.index_map_bs)
            self._work.append((kernel, work, work.array))

    def add(self, step: int, out: Vector) -> None:
        for kernel, work, values in self._work:
            if step in kernel.classes:
                variable = kernel.arguments[0]
                values[:] = 0
                fem.assemble_vector(values, kernel.form)
                work.scatter_reverse(la.InsertMode.add)
                out[variable.slots[step]] += values[: variable.field.size]


class MatrixAssembler:
    """Has a matrix for each kernel and class of steps. Constant ones are assembled once.

    Those beyond the memory budget take turns in one matrix, and are assembled whenever they act.
    """

    def __init__(
        self, kernels: Sequence[Kernel], workspace: Workspace, keep_steps: bool = True
    ) -> None:
        """Without `keep_steps`, only the step that was updated last has its matrices."""
        self._workspace, self._inputs = workspace, InputRecorder()
        self.matrices: dict[Kernel, dict[int, StepMatrix]] = {}
        self._holds: dict[Matrix, int] = {}
        self._finite: dict[Matrix, bool] = {}
        for kernel in kernels:
            labels = list(dict.fromkeys(kernel.classes.values()))
            own = matrices_within_budget(kernel, len(labels) if keep_steps else 1, workspace)
            by_label = dict(zip(labels, cycle(own)))
            self.matrices[kernel] = {k: by_label[label] for k, label in kernel.classes.items()}

    @property
    def is_settled(self) -> bool:
        """Whether `update` has nothing left to do."""
        return bool(self._holds or not self.matrices) and not any(k.varies for k in self.matrices)

    @property
    def is_finite(self) -> bool:
        """On this rank."""
        return all(self._finite.values())

    def update(self, step: int) -> None:
        for kernel, matrices in self.matrices.items():
            if (matrix := matrices.get(step)) is None:
                continue
            if kernel.varies or self._holds.get(matrix) != kernel.classes[step]:
                self._finite[matrix] = matrix.update(self._inputs)
                self._holds[matrix] = kernel.classes[step]

    def entries(self) -> Iterator[tuple[Kernel, int, Block]]:
        """Each kernel's block in each step, with rows and columns that refer to x."""
        for kernel, matrices in self.matrices.items():
            rows, columns = kernel.arguments
            for step, matrix in matrices.items():
                yield kernel, step, Block(rows.slots[step], columns.slots[step], matrix)

    def symmetric_blocks(self) -> Iterator[Block]:
        for kernel, _, block in self.entries():
            yield block
            if kernel.arguments[0] is not kernel.arguments[1]:
                yield block.mirrored
