"""Holds what a solver believes against the model as it was written."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..compiled.constraint import limits
from ..compiled.problem import CompiledProblem
from ..solvers.space import Mask, Vector, reduced
from ..unknowns.values import describe
from .model import DiscreteModel

# Differences up to these are round-off: of a sum over the whole mesh, and of one row's terms.
SUM_ROUND_OFF, ROW_ROUND_OFF = 1e-9, 1e-12
# Where terms cancel, round-off is larger. It is then measured, by changing the last digits of the
# inputs a few times, and is allowed with a margin.
LAST_DIGITS, SAMPLES, MARGIN = 1e-14, 3, 30.0


@dataclass(frozen=True)
class Audit:
    objective: float
    """As written, at the point that the user gets."""
    disagreements: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"The solver's model is not the one that was written: {'; '.join(self.disagreements)}."
            " Look for a callback that changes the model, or a callable that reads a state or a "
            "control. If there is none, please report this."
        )


@dataclass(frozen=True)
class _Assembled:
    scalars: Vector
    residual: Vector
    fixed: Mask


def audit(model: DiscreteModel, x: Vector, objective: float | None = None) -> Audit:
    """Compare at `model.for_user(x)`. `objective` is what the solver reports for x. Collective.

    The user's functions are left with the last step of that point.
    """
    compiled, comm, first = model._compiled, model.layout.comm, model.layout.state_size
    returned = model.for_user(x)
    onto_bounds = returned - model.levels.centred(x)
    values = model.believed(x + onto_bounds)
    if objective is None or model.variables.any(onto_bounds != 0):
        objective = values.objective
    scalars = np.array([objective, *comm.bcast(values.residual[first:])])

    changed = dict.fromkeys(compiled.changed_inputs_at(returned))
    written = _assembled(compiled, returned)
    # The solver has other equations in the rows that it pins. Their sum is checked apart.
    pinned = np.zeros(first, dtype=bool)
    pinned[model.dirichlet_rows] = ~written.fixed[model.dirichlet_rows]
    gaps = np.where(pinned, 0.0, np.abs(written.residual - values.residual[:first]))

    components = model.states.components

    def sizes(rows: Vector) -> Vector:
        """For each component of the state: on the equation's rows, and on the Dirichlet rows."""
        parts = np.where(written.fixed, 0.0, rows), np.where(written.fixed, rows, 0.0)
        return np.column_stack([components.sizes(part) for part in parts])

    terms = model.jacobian.whole.apply(returned * model.variables.signs)
    scalar_gaps, row_gaps = np.abs(written.scalars - scalars), sizes(gaps)
    scalar_room, row_room = SUM_ROUND_OFF * np.abs(scalars), ROW_ROUND_OFF * sizes(terms)
    for seed in range(SAMPLES):
        if (scalar_gaps <= scalar_room).all() and (row_gaps <= row_room).all():
            break
        shaken = _assembled(compiled, returned, np.random.default_rng([seed, comm.rank]))
        scalar_room += MARGIN * np.nan_to_num(np.abs(shaken.scalars - written.scalars), posinf=0)
        row_room += MARGIN * sizes(np.nan_to_num(shaken.residual - written.residual, posinf=0))

    found = [f"{name} changed during the solve" for name in changed]
    found += _broken_bounds(model, returned)
    found += _dropped_equations(compiled, returned, written, terms)
    names = ["objective", *compiled.constraint_names]
    for index in np.flatnonzero(~(scalar_gaps <= scalar_room)):
        found.append(
            f"the {names[index]} is {written.scalars[index]:.10g}, not {scalars[index]:.10g}"
        )
    for state in model.layout.states:
        entries = model.states.zeros()
        entries[state.slots[0]] = 1.0
        own = components.sums(entries) > 0
        excess = np.where(row_gaps <= row_room, 0.0, row_gaps)[own].max(axis=0)
        for what, gap in zip(("equation's residual", "Dirichlet values"), excess, strict=True):
            if gap:
                found.append(f"the {what} for {describe(state.function)}: off by {gap:.1e}")
    return Audit(float(written.scalars[0]), tuple(found))


def _assembled(
    compiled: CompiledProblem, x: Vector, shaker: np.random.Generator | None = None
) -> _Assembled:
    steps = []
    for step in compiled.layout.present(x):
        with _last_digits_changed(compiled, shaker):
            steps.append(compiled.written.assemble(step))
    return _Assembled(
        reduced(compiled.layout.comm, sum(each.scalars for each in steps)),
        np.concatenate([each.residual for each in steps]),
        np.concatenate([each.fixed for each in steps]),
    )


@contextmanager
def _last_digits_changed(
    compiled: CompiledProblem, shaker: np.random.Generator | None
) -> Iterator[None]:
    """Of the Functions and the mesh's nodes. Constants may be exponents, which must stay whole."""
    if shaker is None:
        yield
        return
    functions = compiled.written.functions
    arrays = [function.x.array for function in functions]
    arrays += [mesh.geometry.x for mesh in {each.function_space.mesh for each in functions}]
    originals = [array.copy() for array in arrays]
    try:
        for array in arrays:
            array *= 1 - LAST_DIGITS * shaker.random(array.shape)
        yield
    finally:
        for array, original in zip(arrays, originals, strict=True):
            array[...] = original


def _dropped_equations(
    compiled: CompiledProblem, x: Vector, written: _Assembled, terms: Vector
) -> Iterator[str]:
    """A free level's equations must sum to what they did, once the Dirichlet values hold."""
    levels = compiled.levels
    defects = np.where(written.fixed, written.residual, 0.0)
    if levels.free and reduced(compiled.layout.comm, defects.any()):
        x = x.copy()
        x[: len(defects)] -= defects
        written = _assembled(compiled, x)
    for level in levels.free:
        gaps = np.abs(levels.sums(written.residual, level.entries) - level.imbalance)
        room = ROW_ROUND_OFF * levels.sums(np.abs(terms), level.entries)
        room += SUM_ROUND_OFF * (level.load + levels.sums(np.abs(written.residual), level.entries))
        if not (gaps <= room).all():
            name = describe(level.state.function)
            yield f"an equation for {name} was taken for redundant, and is off by {gaps.max():.1e}"


def _broken_bounds(model: DiscreteModel, x: Vector) -> Iterator[str]:
    compiled = model._compiled
    for bound in compiled.bounds:
        if (excess := bound.excess(x)) > 0:
            yield f"the {bound.name} are exceeded by {excess:.1e}"
    used = model.layout.comm.bcast(
        list(zip(model.side_box.lower, model.side_box.upper, strict=True))
    )
    for name, constraint, pair in zip(
        compiled.constraint_names, compiled.constraints, used, strict=True
    ):
        if limits(constraint) != pair:
            yield f"the bounds of the {name} changed during the solve"
