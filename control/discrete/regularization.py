"""The objective's control block, which preconditions the reduced Hessian."""

import math
from collections import defaultdict
from contextlib import suppress
from functools import partial
from itertools import chain

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.block_matrix import BlockMatrix
from ..linear.context import SolverContext
from ..linear.matrices import MASS_LIKE, Block, BlockOperator
from ..linear.pool import SolverPool
from ..solvers.protocol import Breakdown, LinearMap
from ..solvers.space import Space, Vector
from ..unknowns.field import Field
from ..unknowns.layout import Variable
from .assembly import MatrixAssembler
from .splits import splits_of
from .workspace import Workspace

# The spectrum of a P1 mass matrix over its row sums lies in [1/5, 1]. Four nodes leave an error of
# 4%; the 11% of three would cost more in state solves than the product saves.
CHEBYSHEV_NODES = 0.6 + 0.4 * np.cos(np.pi * np.array([1, 3, 5, 7]) / 8)
LEAST_REPAIR = 1e-12  # well above the round-off in a singular block's least eigenvalue
REPAIR_GROWTH = 30.0


class Regularization:
    """Implements `ControlBlock`: each control's own block, without those between controls."""

    def __init__(
        self,
        compiled: CompiledProblem,
        hessian: MatrixAssembler,
        controls: Space,
        workspace: Workspace,
    ) -> None:
        layout = compiled.layout
        self._parts: list[tuple[slice, _FieldBlock | _UniformBlock]] = []
        for control, part in zip(layout.controls, layout.control_parts, strict=True):
            field, space = control.field, Space(layout.comm, controls.weights[part])
            blocks = _blocks_by_slot(hessian, control, is_static=field in layout.static)
            if field.is_uniform:
                self._parts.append((part, _UniformBlock(field, space, blocks)))
            else:
                self._parts.append((part, _FieldBlock(field, space, blocks, workspace)))
        self.lumped = self.softest = controls.zeros()
        self._matrices = hessian.matrices
        self._versions: list[int] = []

    def refresh(self) -> None:
        versions = [m.version for matrices in self._matrices.values() for m in matrices.values()]
        if versions != self._versions:
            for _, block in self._parts:
                block.analyse()
            self.lumped = _joined([block.lumped for _, block in self._parts])
            self.softest = _joined([block.softest for _, block in self._parts])
            self._versions = versions

    def apply(self, step: Vector) -> Vector:
        return _joined([block.apply(step[part]) for part, block in self._parts])

    def preconditioner(self, shift: Vector) -> LinearMap:
        inverses = [(part, block.inverse(shift[part])) for part, block in self._parts]
        return lambda rhs: _joined([inverse(rhs[part]) for part, inverse in inverses])


def _joined(parts: list[Vector]) -> Vector:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _blocks_by_slot(
    hessian: MatrixAssembler, control: Variable, *, is_static: bool
) -> list[list[Block]]:
    first, blocks = control.slots[0].start, defaultdict(list)
    for kernel, step, block in hessian.entries():
        if kernel.arguments == (control, control):
            blocks[0 if is_static else step].append(block.shifted(-first, -first))
    return list(blocks.values())


class _UniformBlock:
    """A Constant's block: on the rank that owns it, a small dense matrix for each time step.

    To make it convex, concave entries are left out, and other negative eigenvalues change sign.
    """

    def __init__(self, field: Field, space: Space, blocks: list[list[Block]]) -> None:
        self._operator = BlockOperator((space.local_size,) * 2, chain(*blocks))
        self._identity = np.eye(math.prod(field.function.ufl_shape))
        self._matrices = np.zeros((space.local_size // len(self._identity), *self._identity.shape))
        self.lumped = self.softest = space.zeros()

    def analyse(self) -> None:
        """Look at the block's present values."""
        columns = map(self._operator.apply, np.tile(self._identity, len(self._matrices)))
        matrices = np.transpose(list(columns)).reshape(self._matrices.shape)
        sizes = _sizes_of_entries(matrices)
        values, vectors = np.linalg.eigh(matrices / np.where(sizes > 0, sizes, np.inf))
        values = np.abs(values)[:, None]
        self._matrices = sizes * (vectors * values @ vectors.mT)
        self.lumped = self._matrices.diagonal(0, 1, 2).flatten()
        compliances = (vectors**2 / np.maximum(values, LEAST_REPAIR)).sum(axis=2)
        self.softest = (sizes.diagonal(0, 1, 2) / compliances).ravel()

    def apply(self, step: Vector) -> Vector:
        return _products(self._matrices, step)

    def inverse(self, shift: Vector) -> LinearMap:
        shifted = self._matrices + shift.reshape(-1, len(self._identity), 1) * self._identity
        sizes = _sizes_of_entries(shifted)
        inverses = np.linalg.inv(shifted / sizes + LEAST_REPAIR * self._identity) / sizes
        return partial(_products, inverses)


def _sizes_of_entries(matrices: Vector) -> Vector:
    """Divided by these, each matrix is free of units."""
    roots = np.sqrt(np.maximum(matrices.diagonal(0, 1, 2), 0.0))
    return roots[:, :, None] * roots[:, None]


def _products(matrices: Vector, vector: Vector) -> Vector:
    return (matrices @ vector.reshape(*matrices.shape[:2], 1)).ravel()


class _FieldBlock:
    def __init__(
        self, field: Field, space: Space, blocks: list[list[Block]], workspace: Workspace
    ) -> None:
        self._space, self._slots = space, [group[0].rows for group in blocks]
        self._operator = BlockOperator((space.local_size,) * 2, chain(*blocks))
        self._squares = [
            BlockMatrix(field.comm, [field.size], [(0, 0, block.matrix) for block in group])
            for group in blocks
        ]
        context = SolverContext(
            workspace.resources, max(field.space.mesh.topology.dim, 1), splits=splits_of([field])
        )
        self._pool = SolverPool(context, list(self._squares), workspace.budget)
        self.lumped = self.softest = self._diagonal = self._bound = space.zeros()
        self._usable = self._stiff = False
        self._repair = LEAST_REPAIR
        """The share of its diagonal that is added to the block, to make it positive definite."""

    def analyse(self) -> None:
        """Look at the block's present values."""
        space, diagonal = self._space, self._space.zeros()
        self._bound = space.zeros()  # a diagonal that is at least the block
        for block in self._operator.blocks:
            diagonal[block.rows] += block.matrix.diagonal()
            self._bound[block.rows] += block.matrix.absolute_row_sums()
        trace = space.sum(diagonal)
        self._usable = trace > 0 and not space.any(diagonal < -1e-12 * space.max(diagonal))
        self._diagonal = np.maximum(diagonal, 0.0) if self._usable else space.zeros()
        share = space.sum(self.apply(np.ones_like(diagonal))) / trace if self._usable else 0.0
        self._stiff = share < MASS_LIKE
        self._repair = max(LEAST_REPAIR, -2 * share)
        self.lumped = self.softest = share * (share > LEAST_REPAIR) * self._diagonal

    def apply(self, step: Vector) -> Vector:
        return self._operator.apply(step) if self._usable else np.zeros_like(step)

    def inverse(self, shift: Vector) -> LinearMap:
        diagonal = self._diagonal + shift
        if not self._usable:
            return lambda rhs: rhs / diagonal
        if self._stiff:
            return self._factorized(shift, diagonal)

        lumped = 1 / (self._bound + shift)

        def iterate(rhs: Vector) -> Vector:
            """Chebyshev's iteration, which is linear and needs no reduction."""
            solution = lumped * rhs
            solution /= CHEBYSHEV_NODES[0]
            for node in CHEBYSHEV_NODES[1:]:
                excess = self._operator.add_to(shift * solution, solution)
                excess -= rhs
                excess *= lumped
                excess /= node
                solution -= excess
            return solution

        return iterate

    def _factorized(self, shift: Vector, diagonal: Vector) -> LinearMap:
        def load() -> None:
            for square, slot in zip(self._squares, self._slots, strict=True):
                square.set_shift(shift[slot] + self._repair * self._diagonal[slot])

        def solve(rhs: Vector) -> Vector:
            """A block that proves singular or indefinite gets more of its diagonal."""
            while self._repair < 1:
                solution = rhs / diagonal
                with suppress(Breakdown):
                    for index, slot in enumerate(self._slots):
                        solution[slot] = self._pool.precondition(index, rhs[slot])
                    if self._space.dot(rhs, solution) >= 0:
                        return solution
                self._repair *= REPAIR_GROWTH
                load()
            return rhs / diagonal

        load()
        return solve
