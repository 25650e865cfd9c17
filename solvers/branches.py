"""A check of points where a constraint's gradient vanishes, as that of u v = 0 does at zero.

A vast multiplier then balances any slope, and the linearisation knows none of the branches that
meet there. So a short step ignores the constraints, and Newton's method leads on to a branch.
"""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from .descent import AGREEMENT, TRIALS
from .iterate import Iterate
from .protocol import ROUGHLY, Breakdown, ConstrainedModel, lift, reduce, split
from .space import Vector, quotients
from .standard.elimination import RIGID
from .standard.program import Program, ProgramLinearization
from .standard.units import objective_curvatures, shares, units_of

# Of the objective, which the step promises. A regular constraint's curvature costs about its
# square, and a gain counts from there on.
PROMISE = 1e-3
ASIDE = 0.3  # of the step: its random part, which keeps it from lying midway between branches


def lower_branch(iterate: Iterate, scale: float, largest: list[float]) -> Vector | None:
    """A better feasible point, if one is found. The iterate's derivatives may not survive this.

    `scale` is the objective's, and `largest` holds the largest size so far of each component.
    """
    here, linear, first = iterate.values, iterate.linearization, iterate.model.states.local_size
    if not (scale and iterate.model.variables.any(iterate.multipliers[first:] != 0)):
        return None
    model = cast(ConstrainedModel, iterate.model)  # since it has side constraints
    with suppress(Breakdown):
        slope, adjoint = reduce(model, linear, linear.gradient, ROUGHLY)
        sizes = _sizes(iterate, slope, scale, largest)
        step = lift(linear, _downhill(iterate, slope, sizes, PROMISE * scale), ROUGHLY)
        there = model.evaluate(x := model.box.keep_inside(iterate.x + step))
        change = there.residual - here.residual
        gain = here.objective - there.objective - model.states.dot(adjoint, change[:first])
        costs = iterate.multipliers * (change - linear.jacobian.apply(x - iterate.x))
        is_linear = 1 / AGREEMENT < gain / (PROMISE * scale) < AGREEMENT
        if is_linear and model.sides.sum(np.abs(costs[first:])) > scale:
            units = units_of(model, x)
            sizes = np.append(units.sizes[: model.states.components.count], sizes)
            program = Program(model, replace(units, objective=scale, sizes=sizes), factorize=None)
            x = _onto_branch(program, x, step)
            if model.evaluate(x).objective < here.objective - PROMISE**2 * scale:
                return x
    return None


def _sizes(iterate: Iterate, slope: Vector, scale: float, largest: list[float]) -> Vector:
    """For each component of the controls: the change that is worth as much as the objective."""
    model, components = iterate.model, iterate.model.controls.components
    slopes = components.volumes * components.sizes(slope / model.controls.weights)
    rates = np.sqrt(slopes**2 + scale * objective_curvatures(model, iterate.linearization, slope))
    idle = [each or 1.0 for each in largest[model.states.components.count :]]
    return np.where(rates > 0, quotients(np.full_like(rates, scale), rates), idle)


def _downhill(iterate: Iterate, slope: Vector, sizes: Vector, gain: float) -> Vector:
    model, controls = iterate.model, iterate.model.controls
    lengths = controls.components.spread(sizes) / np.sqrt(shares(controls))
    room = model.box[model.states.local_size :].steps_from(split(model, iterate.x)[1])
    step, aside = -slope * lengths**2, controls.random()
    for _ in range(2):  # the entries that are not at a bound make up for those that are
        step = room.project(gain / (-controls.dot(slope, step) or np.inf) * step)
    relative = quotients(np.abs(step), lengths)
    of_step, of_aside = np.sqrt(controls.dots((relative, relative), (aside, aside)))
    return room.project(step + ASIDE * of_step / of_aside * lengths * aside)


def _onto_branch(program: Program, x: Vector, step: Vector) -> Vector:
    """By corrections of least norm, until they are too short to explain a gain of this step.

    Each takes a new linearisation, since the iterate's own knows no branch.
    """
    box, space = program.model.box, program.variables
    enough = PROMISE**2 * space.norm(np.append(step, program.model.sides.zeros()))
    for _ in range(TRIALS):
        whole = program.with_slacks(x)
        stiffness = RIGID * space.weights * program.box.touched_by(whole)
        whole[: len(x)] = box.keep_inside(x)
        values = program.evaluate(whole)
        solve = ProgramLinearization(program, whole, values.objective).augmented(stiffness)
        correction = solve(space.zeros(), -values.residual)[0]
        x = box.project(x + program.without_slacks(correction))
        if space.norm(correction) <= enough:
            return box.keep_inside(x)
    raise Breakdown("the constraints cannot be restored")
