"""Which solvers a problem's augmented matrix gets."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from ..compiled.problem import DEFAULT_MEMORY_BUDGET, CompiledProblem
from ..linear.augmented.blocks import ConstraintHessian, KktBlocks
from ..linear.augmented.composite import CompositeMultigrid, composite_bytes
from ..linear.augmented.full import FullMatrix
from ..linear.augmented.iterative import IterativeMatrix, Preconditioning, factorization_cost
from ..linear.augmented.matching import Matching
from ..linear.augmented.matrix import MULTIGRID_FROM, AugmentedMatrix, Trial, is_affordable
from ..linear.augmented.multigrid import CollectiveMultigrid, Nodes, common_nodes
from ..linear.block_matrix import merged
from ..linear.matrices import Block, Resources
from ..linear.memory import BASIS_SHARE, free_megabytes
from ..solvers.protocol import FACTORIZED_STEP, AugmentedSolver, Unaffordable
from ..solvers.space import Vector
from .equation import Jacobian, mesh_dimension, step_matrices
from .functional import Functional
from .located import unknowns_of
from .sweeps import Sweeps
from .workspace import Workspace

# Of control to state values. The matching preconditioner suits a control at most nodes.
DISTRIBUTED = 0.25
MATCHING_STEP = 80  # Krylov iterations in an iteration of the outer method, as a rule
CONDENSED_MARGIN = 2  # The condensed matrix beats composite grids up to half its affordable size.
# In 3D, where the cost of a factorised step grows as the number of states does.
STATES_PER_PRODUCT = 30


class AugmentedSolvers:
    """The iterative ones are for state bounds only: all else is quicker by state solves."""

    def __init__(
        self,
        compiled: CompiledProblem,
        objective: Functional,
        integrals: list[Functional],
        curvature: list[Block],
        jacobian: Jacobian,
        imposed: list[Block],
        workspace: Workspace,
        start: Vector,
    ) -> None:
        """`curvature` is the equation's second derivative, times its multiplier."""
        layout = compiled.layout
        self._compiled, self._jacobian, self._workspace = compiled, jacobian, workspace
        self._sides = [ConstraintHessian(integral.hessian_blocks) for integral in integrals]
        self._equation = ConstraintHessian(curvature)
        self._kkt = kkt = KktBlocks(
            layout.comm,
            (layout.state_size, layout.size),
            mesh_dimension(compiled),
            len(layout.timeline.steps),
            objective.hessian_blocks,
            jacobian.blocks,
            compiled.dirichlet.rows,
            imposed,
            [
                block
                for kernel, _, block in objective.second.entries()
                if kernel.arguments[0] is kernel.arguments[1] in layout.controls
            ],
            self._sides,
        )
        states = layout.comm.allreduce(layout.state_size)
        self.is_affordable = is_affordable(states, kkt.dimension)
        """Whether a factorisation is."""
        self.exact_cost = max(FACTORIZED_STEP, (kkt.dimension > 2) * states / STATES_PER_PRODUCT)
        self._trials = (
            self._iterative_solvers(states, objective, start) if compiled.state_bounds else []
        )
        self.is_cheap = self.is_affordable or bool(self._trials)

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver:
        try:
            return self._matrix.factorize(diagonal, softness, curved)
        except Unaffordable:
            self.is_cheap = False
            raise

    @cached_property
    def _matrix(self) -> AugmentedMatrix:
        workspace = self._workspace
        return AugmentedMatrix(self._kkt, workspace.resources, workspace.counts, self._trials)

    @cached_property
    def exact(self) -> FullMatrix:
        """For a regular state Jacobian. Lumping the Hessian would spoil its stiff modes.

        It also holds the equation's curvature, which changes too fast for the norm of a step.
        """
        kkt = replace(self._kkt, of_constraints=[*self._sides, self._equation])
        workspace = self._workspace
        return FullMatrix(kkt, workspace.resources, workspace.counts, is_regular=True)

    def weigh(self, multipliers: Vector) -> None:
        """The Lagrangian's Hessian has been assembled, with these for the side constraints."""
        self._equation.weight = 1.0 * bool(self._equation.blocks)
        for side, multiplier in zip(self._sides, multipliers, strict=True):
            side.weight = multiplier

    def _iterative_solvers(
        self, states: int, objective: Functional, start: Vector
    ) -> list[Callable[[Resources], Trial]]:
        """The quickest first."""
        kkt = self._kkt
        is_large = states > MULTIGRID_FROM.get(min(kkt.dimension, 3), math.inf)
        nodes, has_grids = self._nodes() if is_large else None, is_large and self._has_grids
        may_match = self._matching_pays(bool(nodes))
        if not (nodes or may_match or has_grids):
            return []
        objective.hessian(start)
        if kkt.lumped_hessian() is None:
            return [self._composite] if has_grids else []
        pays = has_grids and not is_affordable(CONDENSED_MARGIN * states, kkt.dimension)
        composite = [self._composite] if pays else []
        collective = [partial(self._iterative, partial(self._multigrid, nodes))] if nodes else []
        matching = [partial(self._iterative, self._matching)] if may_match else []
        if kkt.steps > 1 and not kkt.imposed:
            return [*matching, *composite]
        return [*collective, *composite, *matching]

    def _matching_pays(self, has_nodes: bool) -> bool:
        layout, kkt = self._compiled.layout, self._kkt
        states, variables = map(layout.comm.allreduce, kkt.shape)
        # Within a time step a control acts on its neighbourhood, so one on the boundary will do.
        is_local = kkt.dimension > kkt.mesh_dimension and any(
            not (each.field.is_uniform or each.field in layout.static) for each in layout.controls
        )
        if not self.is_affordable:
            return is_local or variables - states > DISTRIBUTED * states or has_nodes
        return is_local and kkt.mesh_dimension == 2 and factorization_cost(kkt) > MATCHING_STEP

    def _iterative(
        self, method: Callable[[Resources], Preconditioning], owner: Resources
    ) -> IterativeMatrix:
        operators = self._jacobian.by_state, self._jacobian.by_control
        memory = BASIS_SHARE * self._compiled.memory_budget
        return IterativeMatrix(self._kkt, operators, method(owner), self._workspace.counts, memory)

    @property
    def _has_grids(self) -> bool:
        """Whether composite grids apply, and fit. A few numbers are quicker by a solve for each."""
        layout, kkt = self._compiled.layout, self._kkt
        if all(each.field.is_uniform for each in layout.controls):
            return False
        if not all(split.points for split in self._jacobian.context.splits):
            return False
        room = 1e6 * free_megabytes(kkt.comm)
        if self._compiled.memory_budget < DEFAULT_MEMORY_BUDGET and not self.is_affordable:
            room = min(room, self._compiled.memory_budget)
        return composite_bytes(kkt) <= room

    def _nodes(self) -> Nodes | None:
        """The collective cycle needs stationary states at common nodes, and fields to eliminate."""
        layout = self._compiled.layout
        is_plain = len(layout.timeline.steps) == 1 and not layout.previous and not self._kkt.imposed
        if not is_plain or any(each.field.is_uniform for each in layout.controls):
            return None
        return common_nodes(layout.comm, self._jacobian.context.splits)

    def _multigrid(self, nodes: Nodes, owner: Resources) -> CollectiveMultigrid:
        free = np.ones(self._kkt.shape[0], dtype=bool)
        free[self._kkt.dirichlet_rows] = False
        return CollectiveMultigrid(self._kkt.comm, self._jacobians, nodes, free, owner)

    def _composite(self, owner: Resources) -> CompositeMultigrid:
        unknowns = unknowns_of(self._compiled)
        return CompositeMultigrid(self._kkt, unknowns, owner, self._workspace.counts)

    def _jacobians(self, owner: Resources) -> tuple[PETSc.Mat, PETSc.Mat]:
        """By the state and by the control."""
        layout, entries = self._compiled.layout, list(self._jacobian.assembler.entries())
        heights, mats = [state.field.size for state in layout.states], []
        for variables, diagonal in ((layout.states, 1.0), (layout.controls, 0.0)):
            terms = [
                (layout.multipliers.index(row), variables.index(column), block.matrix)
                for kernel, _, block in entries
                for row, column in [kernel.arguments]
                if column in variables
            ]
            widths = [each.field.size for each in variables]
            mats.append(mat := owner.own(merged(layout.comm, heights, widths, terms)))
            rows = self._kkt.dirichlet_rows + mat.getOwnershipRange()[0]
            mat.zeroRows(rows.astype(PETSc.IntType), diagonal)
        return mats[0], mats[1]

    def _matching(self, owner: Resources) -> Matching:
        compiled, assembler = self._compiled, self._jacobian.assembler
        squares = [square.with_own_shift() for square in step_matrices(compiled, assembler)]
        context = replace(self._jacobian.context, resources=owner, changes=False, given_up=set())
        return Matching(Sweeps(compiled, assembler, squares, context, self._workspace.budget))
