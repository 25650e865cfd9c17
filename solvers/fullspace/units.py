"""The sizes that make a model's numbers unit-free, so that the papers' constants apply."""

import math
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from ..protocol import ConstrainedLinearization, ConstrainedModel, SingularJacobian, Values, split
from ..space import Space, Vector

ROUGHLY = 1e-4


@dataclass
class Units:
    """In the norms that these weights define, a natural step and its residual are about 1."""

    objective: float
    variables: Vector
    rows: Vector
    barrier: Vector
    """Each variable's share of the barrier. For a field they sum to 1 on every mesh."""
    singular: bool = False
    """Whether the state Jacobian was found singular."""


def units_of(model: ConstrainedModel, x: Vector) -> Units:
    values, linear = model.evaluate(x), model.linearize(x)
    if not model.states.size:
        return _algebraic_units(model, x, linear)
    try:
        return _field_units(model, x, values, linear, singular=False)
    except SingularJacobian:
        return _field_units(model, x, values, linear, singular=True)


def _algebraic_units(model: ConstrainedModel, x: Vector, linear: ConstrainedLinearization) -> Units:
    """Variables keep the user's units. Slopes far from 1 are scaled, as in the TRINS paper."""
    space, probe = model.variables, model.variables.random()
    slope = space.max(np.abs(linear.gradient))
    if slope < 1:  # a start near the solution says little about the objective's size
        slope = min(max(slope, space.max(np.abs(linear.objective_hessian(probe)))), 1.0)
    objective = max(slope / 10, min(slope, 1.0)) or 1.0
    return Units(objective, np.ones_like(x), linear.row_sizes() ** -2, np.ones_like(x))


def _field_units(
    model: ConstrainedModel,
    x: Vector,
    values: Values,
    linear: ConstrainedLinearization,
    singular: bool,
) -> Units:
    states, first = model.states, model.states.local_size
    row_sizes = linear.row_sizes()[:first]
    with linear.state_jacobian_shifted() if singular else nullcontext():
        smooth = states.norm(linear.solve_state(row_sizes, ROUGHLY))
        objective, sizes = _natural_sizes(model, x, values, linear)
    variables, barrier = model.variables.weights.copy(), model.variables.weights.copy()
    for part, size in zip(model.variables.parts, sizes, strict=True):
        variables[part] /= size**2
        barrier[part] /= model.variables.sum(barrier[part])
    # The rows are equilibrated, and then scaled by what a smooth state makes of them.
    gain = smooth / states.norm(np.ones(first))
    rows = variables[:first] * (gain / row_sizes) ** 2
    side = _side_sizes(model, Space(states.comm, variables), values, linear)
    return Units(objective, variables, np.concatenate([rows, side**-2]), barrier, singular)


def _natural_sizes(
    model: ConstrainedModel, x: Vector, values: Values, linear: ConstrainedLinearization
) -> tuple[float, list[float]]:
    """What a Cauchy step of each control changes: the objective, and each part of x."""
    states, controls, dot = model.states, model.controls, model.variables.dot
    (state, control), box = split(model, x), model.box[states.local_size :]
    newton = linear.solve_state(-values.residual[: states.local_size], ROUGHLY)
    normal = np.concatenate([newton, controls.zeros()])
    bend = linear.objective_hessian(normal)
    by_state, by_control = split(model, linear.gradient + bend)
    adjoint = linear.solve_adjoint(-by_state, ROUGHLY)
    gradient = by_control + linear.control_jacobian.apply_transpose(adjoint)
    objective = abs(dot(linear.gradient, normal)) + abs(dot(bend, normal))
    state_size, curvatures, lengths = max(states.norm(state), states.norm(state + newton)), [], []
    for part in controls.parts:
        inside = controls.zeros()
        inside[part] = 1.0
        slope = controls.dual_norm(inside * gradient)
        direction = inside * gradient / controls.weights if slope else inside
        direction = direction / controls.norm(direction)
        response = linear.solve_state(-linear.control_jacobian.apply(direction), ROUGHLY)
        lifted = np.concatenate([response, direction])
        curvature = abs(dot(lifted, linear.objective_hessian(lifted)))
        width = controls.max((box.upper - box.lower)[part]) * controls.norm(inside) or math.inf
        spends_all = abs(values.objective) / slope if slope else 0.0
        length = min(slope / curvature if curvature else spends_all or math.inf, width)
        length = max(length if math.isfinite(length) else 0.0, controls.norm(inside * control))
        if not length:
            length = math.sqrt(abs(values.objective) / curvature) if curvature else 0.0
            length = min(length or controls.norm(inside), width)
        objective = max(objective, curvature * length**2, slope * length)
        state_size = max(state_size, length * states.norm(response))
        curvatures.append(curvature)
        lengths.append((length, width))
    objective = objective or abs(values.objective) or 1.0
    sizes = [
        max(length, min(math.sqrt(objective / curvature), width)) if curvature else length
        for curvature, (length, width) in zip(curvatures, lengths, strict=True)
    ]
    return objective, [state_size or states.norm(np.ones_like(state)), *sizes]


def _side_sizes(
    model: ConstrainedModel, metric: Space, values: Values, linear: ConstrainedLinearization
) -> Vector:
    """What a natural step changes each side constraint by, or how far it is from its bound."""
    first, box = model.states.local_size, model.side_box
    value = values.residual[first:]
    gap = np.minimum(np.abs(value - box.lower), np.abs(box.upper - value))
    sizes = np.where(np.isfinite(gap), gap, 0.0)
    for unit in model.sides.unit_vectors():
        row = linear.jacobian.apply_transpose(np.concatenate([np.zeros(first), unit]))
        sizes = np.maximum(sizes, unit * metric.dual_norm(row))
    return np.where(sizes > 0, sizes, 1.0)
