"""Assembly into DOLFINx's own sparse matrix, which is twice as fast as inserting into PETSc's."""

import math

import numpy as np
from dolfinx import fem
from dolfinx.cpp.la import BlockMode
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from ..compiled.kernels import Kernel
from ..linear.matrices import row_sums
from ..solvers.space import Vector

LARGEST_BLOCK = 9  # that DOLFINx assembles into its own matrix

type Indices = NDArray[np.integer]


class Pattern:
    """The sparsity of some kernels. PETSc's matrices borrow its indices, and hold only values."""

    def __init__(self, kernel: Kernel) -> None:
        self._scratch = fem.create_matrix(kernel.form, BlockMode.expanded)
        rows, columns = (variable.field for variable in kernel.arguments)
        self._comm, self._sizes = rows.comm, ((rows.size, None), (columns.size, None))
        pointers = self._scratch.indptr[: rows.size + 1].astype(PETSc.IntType)
        indices = self._scratch.indices[: pointers[-1]].astype(PETSc.IntType, copy=False)
        self._data = self._scratch.data
        self._content: str | None = None  # of the scratch matrix
        # PETSc keeps the columns of other ranks in a second block, sorted by global index.
        is_own = indices < columns.size
        self._blocks: list[tuple[Indices, Indices, Indices | slice]] = []
        if self._comm.size == 1:
            self._blocks.append((pointers, indices, slice(len(indices))))
            return
        own_before = np.concatenate([[0], np.cumsum(is_own)])[pointers].astype(PETSc.IntType)
        foreign = np.flatnonzero(~is_own)
        numbers = self._scratch.index_map(1).local_to_global(indices[foreign])
        order = np.lexsort((numbers, np.searchsorted(pointers, foreign, side="right")))
        self._blocks.append((own_before, indices[is_own], np.flatnonzero(is_own).astype(np.int32)))
        self._blocks.append(
            (pointers - own_before, numbers[order].astype(PETSc.IntType), foreign[order])
        )

    def new_matrix(self) -> tuple[PETSc.Mat, list[Vector]]:
        """A matrix, and the arrays that hold its values."""
        values = [np.zeros(len(indices)) for _, indices, _ in self._blocks]
        # PETSc may renumber the second block's columns in place.
        csr = [
            (pointers, indices.copy() if index else indices, values[index])
            for index, (pointers, indices, _) in enumerate(self._blocks)
        ]
        mat = PETSc.Mat().createAIJWithArrays(
            self._sizes, csr[0] if len(csr) == 1 else tuple(csr), comm=self._comm
        )
        return mat, values

    def absolute_row_sums(self, values: list[Vector]) -> Vector:
        """PETSc would first copy the whole matrix."""
        blocks = zip(self._blocks, values, strict=True)
        return np.sum([row_sums(pointers, np.abs(each)) for (pointers, _, _), each in blocks], 0)

    def assemble(
        self, kernel: Kernel, mat: PETSc.Mat, values: list[Vector], constants: Vector, factor: float
    ) -> bool:
        """Returns whether this rank's values are finite."""
        if kernel.content is None or kernel.content != self._content:
            self._data[:] = 0.0
            fem.assemble_matrix(self._scratch, kernel.form, constants=constants)
            if self._comm.size > 1:
                self._scratch.scatter_reverse()
            self._content = kernel.content
        for target, (_, _, entries) in zip(values, self._blocks, strict=True):
            np.multiply(self._data[entries], factor, out=target)
        mat.stateIncrease()
        return all(math.isfinite(each @ each) for each in values)


class InsertedPattern:
    """PETSc's own assembly, for the unequal block sizes that DOLFINx's matrix does not take."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._untouched: dict[int, PETSc.Mat] = {}
        """The new matrices that still hold that kernel's values, by their handles."""

    def new_matrix(self) -> tuple[PETSc.Mat, list[Vector]]:
        """Only an assembly gives it its entries. The values may serve too."""
        if self._untouched:
            mat = next(iter(self._untouched.values())).copy()
        else:
            mat = petsc.assemble_matrix(self._kernel.form)
            mat.assemble()
        self._untouched[mat.handle] = mat
        return mat, []

    def assemble(
        self, kernel: Kernel, mat: PETSc.Mat, values: list[Vector], constants: Vector, factor: float
    ) -> bool:
        is_untouched = self._untouched.pop(mat.handle, None) is not None
        if not is_untouched or kernel.content is None or kernel.content != self._kernel.content:
            mat.zeroEntries()
            petsc.assemble_matrix(mat, kernel.form, constants=constants)
            mat.assemble()
        mat.scale(factor)
        return math.isfinite(mat.norm())


class TransposedPattern(InsertedPattern):
    """For kernels whose form gives the transpose."""

    def new_matrix(self) -> tuple[PETSc.Mat, list[Vector]]:
        transpose = petsc.assemble_matrix(self._kernel.form)
        transpose.assemble()
        mat = transpose.transpose(PETSc.Mat())
        transpose.destroy()
        return mat, []

    def assemble(
        self, kernel: Kernel, mat: PETSc.Mat, values: list[Vector], constants: Vector, factor: float
    ) -> bool:
        transpose = petsc.create_matrix(kernel.form)
        is_finite = super().assemble(kernel, transpose, values, constants, factor)
        fresh = transpose.transpose(PETSc.Mat())
        fresh.copy(mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        transpose.destroy()
        fresh.destroy()
        return is_finite


class Patterns:
    """Kernels that cover every cell, and no interior facet, share a pattern."""

    def __init__(self) -> None:
        self._known: dict[object, Pattern | InsertedPattern] = {}

    def of(self, kernel: Kernel) -> Pattern | InsertedPattern:
        spaces = [variable.field.space for variable in kernel.arguments]
        dofs = tuple((id(each.mesh), each.dofmap._cpp_object) for each in spaces)  # as of clones
        key = dofs if kernel.fills_cells else kernel
        if key not in self._known:
            rows, columns = (each.dofmap.bs for each in spaces)
            is_taken = rows == columns <= LARGEST_BLOCK
            kind = Pattern if is_taken else InsertedPattern
            self._known[key] = (TransposedPattern if kernel.is_transposed else kind)(kernel)
        return self._known[key]
