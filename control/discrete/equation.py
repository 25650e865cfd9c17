"""The state equation of all steps: residual, Jacobian, and solves by sweeps through time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from operator import methodcaller

import numpy as np

from ..compiled.problem import CompiledProblem
from ..linear.block_matrix import BlockMatrix, Placed
from ..linear.context import SolverContext
from ..linear.matrices import Block, BlockOperator, Resources
from ..linear.options import Options
from ..solvers.space import Vector
from .assembly import MatrixAssembler, VectorAssembler
from .splits import splits_of
from .sweeps import Sweeps
from .workspace import Workspace


class ConstrainedOperator:
    """An operator whose Dirichlet rows are replaced: by those of -g, and of y if `identity`."""

    def __init__(
        self, raw: BlockOperator, imposed: BlockOperator, rows: np.ndarray, identity: bool
    ) -> None:
        self._raw, self._imposed, self._rows, self._identity = raw, imposed, rows, identity

    def apply(self, vector: Vector) -> Vector:
        out = self._raw.apply(vector)
        out[self._rows] = vector[self._rows] if self._identity else 0.0
        return out - self._imposed.apply(vector) if self._imposed.blocks else out

    def apply_transpose(self, vector: Vector) -> Vector:
        interior = vector.copy()
        interior[self._rows] = 0.0
        out = self._raw.apply_transpose(interior)
        if self._identity:
            out[self._rows] += vector[self._rows]
        return out - self._imposed.apply_transpose(vector) if self._imposed.blocks else out


class Residual:
    """C(x), one step at a time."""

    def __init__(self, compiled: CompiledProblem, resources: Resources) -> None:
        self._layout, self._dirichlet = compiled.layout, compiled.dirichlet
        self._assembler = VectorAssembler(compiled.equations.value)
        self._data = np.split(compiled.dirichlet.data(), len(self._layout.timeline.steps))
        self.imposed = [block for _, block in compiled.dirichlet.control_blocks(resources)]

    def __call__(self, x: Vector) -> Vector:
        out = np.empty(self._layout.state_size)
        for step in self._layout.walk(x):
            self.assemble(step, x, out)
        return out

    def assemble(self, step: int, x: Vector, out: Vector) -> None:
        """Fill the rows of a step that is loaded."""
        steps = len(self._layout.timeline.steps)
        rows, fixed = self._layout.rows(step), self._dirichlet.step_rows
        out[rows] = 0.0
        self._assembler.add(step, out)
        out[rows][fixed] = x[rows][fixed] - self._data[step]
        for block in self.imposed[step::steps]:
            block.matrix.add_product(-x[block.columns], out[block.rows])


class Jacobian:
    """The derivative of C. By the state it is block bidiagonal, with a block for each step."""

    def __init__(
        self,
        compiled: CompiledProblem,
        imposed: list[Block],
        workspace: Workspace,
        overrides: Options,
    ) -> None:
        layout = self._layout = compiled.layout
        self._rows = compiled.dirichlet.rows
        self.assembler = MatrixAssembler(compiled.equations.first, workspace)
        context = self.context = solver_context(compiled, workspace, overrides)
        squares = step_matrices(compiled, self.assembler)
        self._sweeps = Sweeps(compiled, self.assembler, squares, context, workspace.budget)
        by_state = self._sweeps.blocks
        by_control = [
            block
            for kernel, step, block in self.assembler.entries()
            if kernel.arguments[1] in layout.controls
            or (kernel.arguments[1] in layout.previous and step == 0)
        ]

        def constrained(
            blocks: Iterable[Block], imposed: Iterable[Block], first: int, stop: int, identity: bool
        ) -> ConstrainedOperator:
            shape = layout.state_size, stop - first
            raw, replaced = (
                BlockOperator(shape, (block.shifted(0, -first) for block in group))
                for group in (blocks, imposed)
            )
            return ConstrainedOperator(raw, replaced, self._rows, identity)

        self.whole = constrained(by_state + by_control, imposed, 0, layout.size, True)
        self.by_state = constrained(by_state, [], 0, layout.state_size, True)
        self.by_control = constrained(by_control, imposed, layout.state_size, layout.size, False)
        self.blocks, self._by_state_blocks = by_state + by_control, by_state
        # About how much more a second derivative makes of rough states than of smooth ones.
        self._roughness = layout.comm.allreduce(layout.step_size) ** (2 / context.dimension)

    def row_sizes(self) -> Vector:
        """Absolute row sums. A Dirichlet row is not amplified, so it gets the largest size."""
        sizes = np.zeros(self._layout.state_size)
        sums = lru_cache(len(self.assembler.matrices))(methodcaller("absolute_row_sums"))
        for block in self._by_state_blocks:
            sizes[block.rows] += sums(block.matrix)
        sizes[sizes == 0] = max(self._layout.comm.allgather(sizes.max(initial=0.0))) or 1.0
        sizes[self._rows] = self._roughness
        return sizes

    @contextmanager
    def shifted(self) -> Iterator[None]:
        """Solves with a shift that is about the smallest eigenvalue other than zero.

        Each time step that would still amplify a disturbance passes on that much less.
        """
        self._sweeps.shift(self.row_sizes() / self._roughness)
        try:
            self._sweeps.discounts[:] = 1 / np.maximum(self.growth_factors(), 1.0)
            yield
        finally:
            self._sweeps.shift(None)
            self._sweeps.discounts[:] = 1.0

    def growth_factors(self) -> Vector:
        """By how much each time step amplifies a disturbance.

        One that passes to a component in other units jumps, so the largest few are cut.
        """
        if not self._layout.previous:
            return np.ones(1)
        factors = self._sweeps.growth_factors()
        jumps = sum(len(split.entries.T) for split in self.context.splits) - 1
        return np.minimum(factors, np.sort(factors)[max(len(factors) - 1 - jumps, 0)])

    def solve(self, rhs: Vector, rtol: float, guess: Vector | None = None) -> Vector:
        return self._sweeps.solve(rhs, rtol, guess)

    def solve_transpose(self, rhs: Vector, rtol: float) -> Vector:
        return self._sweeps.solve_transpose(rhs, rtol)


def step_matrices(compiled: CompiledProblem, assembler: MatrixAssembler) -> list[BlockMatrix]:
    """Each step's derivative by its own state. Steps with equal blocks get the same object."""
    layout = compiled.layout
    terms: dict[int, list[Placed]] = defaultdict(list)
    for kernel, step, block in assembler.entries():
        row, column = kernel.arguments
        if column in layout.states:
            place = layout.multipliers.index(row), layout.states.index(column)
            terms[step].append((*place, block.matrix))
    sizes = [state.field.size for state in layout.states]
    keys = [tuple(terms[step]) for step in layout.timeline.steps]
    distinct = {key: BlockMatrix(layout.comm, sizes, key) for key in keys}
    return [distinct[key] for key in keys]


def mesh_dimension(compiled: CompiledProblem) -> int:
    return max(state.field.space.mesh.topology.dim for state in compiled.layout.states)


def solver_context(
    compiled: CompiledProblem, workspace: Workspace, overrides: Options
) -> SolverContext:
    return SolverContext(
        workspace.resources,
        dimension=mesh_dimension(compiled),
        overrides=overrides,
        fixed=compiled.dirichlet.step_rows if compiled.dirichlet.exists else None,
        splits=splits_of([state.field for state in compiled.layout.states]),
        counts=workspace.counts,
        changes=any(
            k.varies for k in compiled.equations.first if k.arguments[1] in compiled.layout.states
        ),
    )
