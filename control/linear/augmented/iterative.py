"""The augmented matrix with a diagonal G, solved by a Krylov method in place of factorised."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ...solvers.protocol import AugmentedSolver, LinearMap, Operator
from ...solvers.space import Space, Vector
from ..matrices import Resources
from .blocks import KktBlocks

ACCURACY = 1e-3  # of the step, in the norm of G. The outer methods take no more steps for it.
CANCELLING = 10.0  # by how much the step may be shorter than what its error is measured against
MOST_ROUNDS = 3
MOST_ITERATIONS = 200


class NotConverged(ArithmeticError):
    """The next solver must take over."""


@dataclass(frozen=True)
class CondensedSystem:
    """What is left without the control:  G y + A^T p = a,  A y - C p = b.

    A is the state Jacobian, and C = B G_u^-1 B^T + S holds the control's.
    """

    space: Space
    by_state: Operator
    by_control: Operator
    curvature: Vector
    """G, of the state."""
    of_objective: Vector
    """The objective's share of it."""
    compliance: Vector
    """G_u^-1."""
    softness: Vector

    def control_term(self, multiplier: Vector) -> Vector:
        pull = self.compliance * self.by_control.apply_transpose(multiplier)
        return self.by_control.apply(pull) + self.softness * multiplier

    def lumped_control_term(self) -> Vector:
        return np.abs(self.control_term(np.ones_like(self.curvature)))


type CondensedSolver = Callable[[Vector, Vector, float], tuple[Vector, Vector, float]]
"""From a, b and a tolerance: y, p, and the norm against which their error is that small."""


class Preconditioning(Protocol):
    def solver_for(self, system: CondensedSystem, krylov: "Krylov") -> CondensedSolver: ...


class IterativeMatrix:
    def __init__(
        self,
        kkt: KktBlocks,
        jacobians: tuple[Operator, Operator],
        method: Preconditioning,
        counts: Counter[str],
    ) -> None:
        """`jacobians` are those by the state and by the control."""
        self._kkt, self._jacobians, self._method = kkt, jacobians, method
        self._krylov = Krylov(kkt.comm, counts)

    def factorize(self, diagonal: Vector, softness: Vector, curved: bool) -> AugmentedSolver | None:
        """None, if another solver must take over. The one returned may raise `NotConverged`."""
        states, (by_state, by_control) = self._kkt.shape[0], self._jacobians
        space = Space(self._kkt.comm, np.ones(states))
        lumped = self._kkt.lumped_hessian() if curved else np.zeros_like(diagonal)
        if lumped is None or space.any(np.isinf(diagonal[:states])):
            return None
        curvature, compliance = (diagonal + lumped)[:states], 1 / (diagonal + lumped)[states:]
        system = CondensedSystem(
            space, by_state, by_control, curvature, lumped[:states], compliance, softness
        )
        solve_condensed = self._method.solver_for(system, self._krylov)

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            """Where a is mostly A^T p, as a gradient near the solution is, it takes rounds."""
            state, multiplier, rtol = space.zeros(), space.zeros(), ACCURACY
            control, left = compliance * a[states:], a[:states]
            for _ in range(MOST_ROUNDS):
                missing = b - by_control.apply(control) - by_state.apply(state)
                y, p, size = solve_condensed(left, missing + softness * multiplier, rtol)
                state, multiplier = state + y, multiplier + p
                pull = a[states:] - by_control.apply_transpose(multiplier)
                control = compliance * pull
                length = math.sqrt(space.sum(np.array([curvature @ state**2, pull @ control])))
                if rtol * size <= CANCELLING * ACCURACY * length:
                    break
                left = a[:states] - curvature * state - by_state.apply_transpose(multiplier)
                rtol = max(ACCURACY * length / (rtol * size), ACCURACY)
            return np.concatenate([state, control]), multiplier

        return solve


class Krylov:
    """PETSc's methods, for operators that are Python functions."""

    def __init__(self, comm: PETSc.Comm, counts: Counter[str]) -> None:
        self._comm, self._counts = comm, counts

    def solve(
        self, method: str, operator: LinearMap, inverse: LinearMap, rhs: Vector, rtol: float
    ) -> Vector:
        """`inverse` preconditions from the left, so that the tolerance is about the error's."""
        with Resources() as scratch:
            own, sizes, context = scratch.own, ((len(rhs), None),) * 2, _Shell(operator, inverse)
            mat = own(PETSc.Mat().createPython(sizes, context, self._comm))
            ksp = own(PETSc.KSP().create(self._comm))
            ksp.setPC(own(PETSc.PC().createPython(context, self._comm)))
            ksp.setOperators(mat)
            ksp.setType(method)
            ksp.setGMRESRestart(60)
            if method == "cg":
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            else:
                ksp.setConvergenceTest(_AgainstSolution(rtol, own(mat.createVecRight())))
            ksp.setTolerances(rtol=rtol, atol=0.0, max_it=MOST_ITERATIONS)
            x, b = map(own, mat.createVecs())
            b.array_w[:] = rhs
            ksp.solve(b, x)
            self._counts["krylov_iterations"] += ksp.getIterationNumber()
            if context.error is not None or ksp.getConvergedReason() <= 0:
                raise NotConverged from context.error
            return x.array_r.copy()


class _AgainstSolution:
    """A test of convergence. PETSc's compares with the first residual, which a preconditioner may
    have made far larger than the solution.
    """

    def __init__(self, rtol: float, work: PETSc.Vec) -> None:
        self._rtol, self._work, self._size = rtol, work, math.inf

    def __call__(self, ksp: PETSc.KSP, iteration: int, error: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if not iteration:
            self._size = error
        elif error <= self._rtol * self._size:
            self._size = ksp.buildSolution(self._work).norm()
        return int(
            reasons.CONVERGED_RTOL if error <= self._rtol * self._size else reasons.ITERATING
        )


class _Shell:
    """An exception must not pass through PETSc. A NaN ends the solve instead."""

    def __init__(self, operator: LinearMap, inverse: LinearMap) -> None:
        self._operator, self._inverse = operator, inverse
        self.error: ArithmeticError | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._operator(x.array_r.copy())

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array_w[:] = self._inverse(x.array_r.copy())
        except ArithmeticError as error:
            self.error, y.array_w[:] = error, math.nan
