"""Which solvers a problem's augmented matrix gets."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from ..compiled.problem import CompiledProblem
from ..linear.augmented.blocks import ConstraintHessian, KktBlocks
from ..linear.augmented.full import FullMatrix
from ..linear.augmented.iterative import IterativeMatrix, Preconditioning
from ..linear.augmented.matching import Matching
from ..linear.augmented.matrix import MULTIGRID_FROM, AugmentedMatrix, is_affordable
from ..linear.augmented.multigrid import CollectiveMultigrid
from ..linear.matrices import Block, Resources
from ..solvers.protocol import FACTORIZED_STEP
from ..solvers.space import Vector
from .equation import Jacobian, mesh_dimension, step_matrices
from .functional import Functional
from .sweeps import Sweeps
from .workspace import Workspace

# Of control to state values. The iterative solvers need a control that acts near most nodes.
DISTRIBUTED = 0.25
STATES_PER_PRODUCT = (
    30  # in 3D, where the cost of a factorised step grows as the number of states does
)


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
            mesh_dimension(compiled) + (len(layout.timeline.steps) > 3),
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
        states, variables = map(layout.comm.allreduce, kkt.shape)
        self.is_affordable = is_affordable(states, kkt.dimension)
        """Whether a factorisation is."""
        self.exact_cost = max(FACTORIZED_STEP, (kkt.dimension > 2) * states / STATES_PER_PRODUCT)
        self._methods: list[Callable[[Resources], Preconditioning]] = []
        if compiled.state_bounds and variables - states > DISTRIBUTED * states:
            if self._lattices_suit and states > MULTIGRID_FROM[kkt.dimension]:
                self._methods.append(self._multigrid)
            if not self.is_affordable:
                self._methods.append(self._matching)
        if self._methods:
            objective.hessian(start)
            if kkt.lumped_hessian() is None:
                self._methods = []
        self.is_cheap = self.is_affordable or bool(self._methods)

    @cached_property
    def matrix(self) -> AugmentedMatrix:
        workspace, iterative = self._workspace, [partial(self._iterative, m) for m in self._methods]
        return AugmentedMatrix(self._kkt, workspace.resources, workspace.counts, iterative)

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

    def _iterative(
        self, method: Callable[[Resources], Preconditioning], owner: Resources
    ) -> IterativeMatrix:
        operators = self._jacobian.by_state, self._jacobian.by_control
        return IterativeMatrix(self._kkt, operators, method(owner), self._workspace.counts)

    @property
    def _lattices_suit(self) -> bool:
        layout, (split, *others) = self._compiled.layout, self._jacobian.context.splits
        is_scalar = not others and split.entries.shape[1] == 1 and split.points is not None
        columns = {kernel.arguments[1] for kernel in self._jacobian.assembler.matrices}
        is_plain = columns == {*layout.states, layout.controls[0]} and len(layout.controls) == 1
        is_plain &= not self._kkt.imposed
        return is_scalar and is_plain and len(layout.timeline.steps) == 1

    def _multigrid(self, owner: Resources) -> CollectiveMultigrid:
        (split,), free = self._jacobian.context.splits, np.ones(self._kkt.shape[0], dtype=bool)
        free[self._kkt.dirichlet_rows] = False
        assert split.points is not None
        return CollectiveMultigrid(self._jacobians, split.points, free, owner)

    def _jacobians(self, owner: Resources) -> tuple[PETSc.Mat, PETSc.Mat]:
        """By the state and by the control."""
        layout, entries = self._compiled.layout, list(self._jacobian.assembler.entries())
        sums = []
        for variables, diagonal in ((layout.states, 1.0), (layout.controls, 0.0)):
            first, *rest = (b.matrix.mat for k, _, b in entries if k.arguments[1] in variables)
            total = owner.own(first.copy())
            for mat in rest:
                total.axpy(1.0, mat)
            rows = self._kkt.dirichlet_rows + total.getOwnershipRange()[0]
            total.zeroRows(rows.astype(PETSc.IntType), diagonal)
            sums.append(total)
        return sums[0], sums[1]

    def _matching(self, owner: Resources) -> Matching:
        compiled, assembler = self._compiled, self._jacobian.assembler
        squares = [square.with_own_shift() for square in step_matrices(compiled, assembler)]
        context = replace(self._jacobian.context, resources=owner, changes=False, given_up=set())
        return Matching(Sweeps(compiled, assembler, squares, context, self._workspace.budget))
