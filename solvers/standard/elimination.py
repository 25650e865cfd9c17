"""Augmented systems, solved by state and adjoint solves."""

import numpy as np

from ..protocol import AugmentedSolver, ConstrainedLinearization, ConstrainedModel, split
from ..space import Vector, pseudo_inverse, reduced

TIGHT = 1e-9  # a projection must not drift off the linearised equation
RIGID = 1e14  # stands for the infinite curvature of a fixed entry, over the largest finite one
DEPENDENT = 1e-10  # side rows whose Schur complement is so near singular; its solves are TIGHT


def eliminating_solver(
    model: ConstrainedModel, linear: ConstrainedLinearization, diagonal: Vector, softness: Vector
) -> AugmentedSolver:
    """G is zero for the state, and the regularisation plus `diagonal` for the control.

    The rest of the reduced Hessian is compact, so iterations do not grow with the mesh.
    """
    shift = split(model, diagonal)[1]
    movable = np.isfinite(shift)
    stiff = RIGID * model.controls.max(np.where(movable, shift, 0.0)) or 1.0
    inverse = linear.control_block.preconditioner(np.where(movable, shift, stiff))

    def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
        by_state, by_control = split(model, a)
        adjoint = linear.solve_adjoint(by_state, TIGHT)
        remainder = by_control - linear.control_jacobian.apply_transpose(adjoint)
        control = movable * inverse(movable * remainder)
        state = linear.solve_state(b - linear.control_jacobian.apply(control), TIGHT)
        return np.concatenate([state, control]), adjoint

    return with_side_rows(model, linear, solve, softness)


def with_side_rows(
    model: ConstrainedModel,
    linear: ConstrainedLinearization,
    solve: AugmentedSolver,
    softness: Vector,
) -> AugmentedSolver:
    """Extend a solver for the state's rows to the few side constraints, by a Schur complement."""
    first, sides = model.states.local_size, model.sides
    if not sides.size:
        return solve
    units = np.array(list(sides.unit_vectors()))
    zeros = model.states.zeros()
    rows = np.array([linear.jacobian.apply_transpose(np.concatenate([zeros, e])) for e in units])
    steps, adjoints = map(np.array, zip(*(solve(row, zeros) for row in rows), strict=True))
    schur = reduced(sides.comm, rows @ steps.T + units * softness[first:] @ units.T)
    core = pseudo_inverse(schur, DEPENDENT)

    def solve_with_sides(a: Vector, b: Vector) -> tuple[Vector, Vector]:
        step, adjoint = solve(a, b[:first])
        side = core @ reduced(sides.comm, rows @ step - units @ b[first:])
        return step - side @ steps, np.concatenate([adjoint - side @ adjoints, side @ units])

    return solve_with_sides
