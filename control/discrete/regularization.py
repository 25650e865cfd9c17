"""The objective's control block, which preconditions the reduced Hessian."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.block_matrix import BlockMatrix
from ..linear.context import SolverContext
from ..linear.matrices import MASS_LIKE, Block, BlockOperator
from ..linear.pool import SolverPool
from ..solvers.protocol import Breakdown, LinearMap
from ..solvers.space import Space, Vector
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
        self._parts = [
            (part, _OwnBlock(compiled, control, hessian, controls.weights[part], workspace))
            for control, part in zip(layout.controls, layout.control_parts, strict=True)
        ]
        self.lumped = controls.zeros()
        self._matrices = hessian.matrices
        self._versions: list[int] = []

    def refresh(self) -> None:
        versions = [m.version for matrices in self._matrices.values() for m in matrices.values()]
        if versions != self._versions:
            self.lumped = np.concatenate([block.analyse() for _, block in self._parts])
            self._versions = versions

    def apply(self, step: Vector) -> Vector:
        return _joined([block.apply(step[part]) for part, block in self._parts])

    def preconditioner(self, shift: Vector) -> LinearMap:
        inverses = [(part, block.inverse(shift[part])) for part, block in self._parts]
        return lambda rhs: _joined([inverse(rhs[part]) for part, inverse in inverses])


def _joined(parts: list[Vector]) -> Vector:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class _OwnBlock:
    def __init__(
        self,
        compiled: CompiledProblem,
        control: Variable,
        hessian: MatrixAssembler,
        weights: Vector,
        workspace: Workspace,
    ) -> None:
        field, first = control.field, control.slots[0].start
        self._space = Space(field.comm, weights)
        static = field in compiled.layout.static
        self._blocks: dict[int, list[Block]] = defaultdict(list)
        for kernel, step, block in hessian.entries():
            if kernel.arguments == (control, control):
                self._blocks[0 if static else step].append(block.shifted(-first, -first))
        blocks = [block for group in self._blocks.values() for block in group]
        self._operator = BlockOperator((weights.size, weights.size), blocks)
        self._squares = [
            BlockMatrix(field.comm, [field.size], [(0, 0, block.matrix) for block in group])
            for group in self._blocks.values()
        ]
        context = SolverContext(
            workspace.resources, max(field.space.mesh.topology.dim, 1), splits=splits_of([field])
        )
        self._pool = SolverPool(context, list(self._squares), workspace.budget)
        self._diagonal = self._bound = self._space.zeros()
        self._usable = self._stiff = False
        self._is_uniform = field.is_uniform
        self._repair = LEAST_REPAIR
        """The share of its diagonal that is added to the block, to make it positive definite."""

    def analyse(self) -> Vector:
        """Look at the block's present values, and return its lumped diagonal."""
        space, diagonal = self._space, self._space.zeros()
        self._bound = space.zeros()  # a diagonal that is at least the block
        for block in self._operator.blocks:
            diagonal[block.rows] += block.matrix.diagonal()
            self._bound[block.rows] += block.matrix.absolute_row_sums()
        trace = space.sum(diagonal)
        self._usable = trace > 0 and not space.any(diagonal < -1e-12 * space.max(diagonal))
        self._diagonal = np.maximum(diagonal, 0.0) if self._usable else space.zeros()
        if not self._usable:
            return self._diagonal
        share = 1.0 if self._is_uniform else space.sum(self.apply(np.ones_like(diagonal))) / trace
        self._stiff = share < MASS_LIKE
        self._repair = max(LEAST_REPAIR, -2 * share)
        return share * self._diagonal if share > LEAST_REPAIR else space.zeros()

    def apply(self, step: Vector) -> Vector:
        return self._operator.apply(step) if self._usable else np.zeros_like(step)

    def inverse(self, shift: Vector) -> LinearMap:
        diagonal = self._diagonal + shift
        if not self._usable or self._is_uniform:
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
        slots = [group[0].rows for group in self._blocks.values()]

        def load() -> None:
            for square, slot in zip(self._squares, slots, strict=True):
                square.set_shift(shift[slot] + self._repair * self._diagonal[slot])

        def solve(rhs: Vector) -> Vector:
            """A block that proves singular or indefinite gets more of its diagonal."""
            while self._repair < 1:
                solution = rhs / diagonal
                with suppress(Breakdown):
                    for index, slot in enumerate(slots):
                        solution[slot] = self._pool.precondition(index, rhs[slot])
                    if self._space.dot(rhs, solution) >= 0:
                        return solution
                self._repair *= REPAIR_GROWTH
                load()
            return rhs / diagonal

        load()
        return solve
