"""Kernels, assembled for the step that is loaded."""

from collections.abc import Iterator, Sequence

from dolfinx import fem, la

from ..compiled.kernels import Kernel
from ..linear.matrices import Block, Matrix
from ..solvers.space import Vector
from .workspace import Workspace


def local_sum(kernels: Sequence[Kernel], step: int) -> float:
    """This rank's share of the scalar kernels' value."""
    return sum(fem.assemble_scalar(k.form) for k in kernels if step in k.classes)


class VectorAssembler:
    def __init__(self, kernels: Sequence[Kernel]) -> None:
        self._work = []
        for kernel in kernels:
            dofmap = kernel.arguments[0].field.space.dofmap
            self._work.append((kernel, la.vector(dofmap.index_map, dofmap.index_map_bs)))

    def add(self, step: int, out: Vector) -> None:
        for kernel, work in self._work:
            if step in kernel.classes:
                variable = kernel.arguments[0]
                work.array[:] = 0
                fem.assemble_vector(work.array, kernel.form)
                work.scatter_reverse(la.InsertMode.add)
                out[variable.slots[step]] += work.array[: variable.field.size]


class MatrixAssembler:
    """Keeps a matrix for each kernel and class of steps. Constant ones are assembled once."""

    def __init__(
        self, kernels: Sequence[Kernel], workspace: Workspace, keep_steps: bool = True
    ) -> None:
        """Without `keep_steps`, all steps of a kernel take turns in one matrix."""
        self._workspace = workspace
        self.matrices: dict[Kernel, dict[int, Matrix]] = {}
        self._values: dict[Matrix, list[Vector]] = {}
        self._holds: dict[Matrix, int] = {}
        self._finite: dict[Matrix, bool] = {}
        for kernel in kernels:
            shared: dict[int, Matrix] = {}
            for label in dict.fromkeys(kernel.classes.values()):
                if keep_steps or not shared:
                    matrix, values = workspace.patterns.of(kernel).new_matrix(workspace.resources)
                    self._values[matrix] = values
                shared[label] = matrix
            self.matrices[kernel] = {k: shared[label] for k, label in kernel.classes.items()}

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
                pattern = self._workspace.patterns.of(kernel)
                self._finite[matrix] = pattern.assemble(kernel, matrix, self._values[matrix])
                self._holds[matrix] = kernel.classes[step]
                self._workspace.counts["matrix_assemblies"] += 1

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
