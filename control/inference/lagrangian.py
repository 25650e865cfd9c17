"""The Lagrangian's partial derivative by a datum. At an optimum it is that of the optimal value.

A datum acts through the forms, which UFL differentiates, and through what a solve tabulates when
it begins: Dirichlet values, bounds, initial states, data in time, and priors.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ..compiled.kernels import Compiler
from ..compiled.problem import CompiledProblem
from ..compiled.statement import Statement
from ..errors import abort_if_alone, refuse_if
from ..forms.assembly import owned_vector
from ..forms.calculus import compilable_pieces, derivative
from ..solvers.box import Box
from ..solvers.space import Vector, reduced
from ..unknowns.field import Field, Source
from ..unknowns.roles import is_among
from ..unknowns.values import describe

STEP = 1e-5  # of central differences, relative to the datum: about the cube root of the precision

INDIRECT = "A Function has a sensitivity where it stands by itself, or in the forms."

type WeightedTerm[T] = tuple[int, range, T]
"""A term of the Lagrangian: the index of its factor, its steps, and its form. The factors are the
objective's share, 1 for the equations, and each constraint's multiplier.
"""


@dataclass(frozen=True)
class Optimum:
    """A solution and its multipliers, as the solvers' vectors."""

    x: Vector
    multiplier: Vector
    bound_multiplier: Vector
    settings: Any = None
    share: float = 1.0
    """The objective's factor."""


class Parameter:
    """A datum: a Constant or a Function. Derivatives are by the entries that this rank owns."""

    def __init__(self, source: Source, statement: Statement, compiled: CompiledProblem) -> None:
        self.source, self.field = source, Field(source, statement.mesh)
        self._statement, self._compiled, self._layout = statement, compiled, compiled.layout
        is_previous = is_among(source, statement.previous)
        self.kernels = [] if is_previous else self._derivatives(self.field)

    def through_forms(self, model: Any, at: Optimum) -> Vector:
        """The derivative of the forms, with a row for each step."""
        return self._assembled(self.kernels, model, at)

    def through_initial_state(self, model: Any, at: Optimum) -> Vector:
        """Where the datum itself is the initial state."""
        return self._assembled(self._initial_kernels, model, at)[0]

    def through_dirichlet(self, at: Optimum) -> Vector:
        """A row for each step. The condition y - g = 0 has a multiplier like any other row."""
        layout, rows = self._layout, []
        for step in layout.timeline.steps:
            layout.timeline.activate(step)
            weights = -at.multiplier[layout.rows(step)]
            is_constant = isinstance(self.source, fem.Constant)
            rows.append(
                self._dirichlet_by_differences(weights)
                if is_constant
                else self._dirichlet_by_entries(weights)
            )
        return np.array(rows)

    def through_bounds(self, at: Optimum) -> Vector:
        """Where the datum itself is a bound."""
        layout, total = self._layout, np.zeros(self.field.size)
        for bounds in self._compiled.bounds:
            if is_among(self.source, bounds.pair) and is_alike(bounds.source, self.source):
                boxes = [Box(*np.zeros((2, len(at.x)))) for _ in range(2)]
                for sign, box in zip((1, -1), boxes, strict=True):
                    with self._changed(np.full(self.field.size, sign)) as length:
                        bounds.apply(layout, box)
                changes = _by_bounds(at.bound_multiplier, *boxes) / (2 * length)
                total += sum(changes[slot] for slot in layout.distinct_slots(bounds.variable))
        return total

    def through_tables(
        self, open_model: Callable[[], Any], at: Optimum, direction: Vector
    ) -> float:
        """Along a direction, by central differences between two models that were opened with the
        datum changed. The forms see it unchanged, so most data give exactly zero.
        """
        start, ends = self._compiled.read(), []
        for sign in (1, -1):
            with self._changed(sign * direction) as length:
                model = open_model()
            model.settings = at.settings
            original = self.field.read()
            ends.append((model, model.evaluate(at.x)))
            self._compiled.store(start)
            self.field.publish(original)
        self._compiled.refresh()
        (upper, above), (lower, below) = ends
        rows = at.multiplier @ (above.residual - below.residual)
        rows += _by_bounds(at.bound_multiplier, upper.box, lower.box).sum()
        of_sides = at.multiplier[model.states.local_size :]
        rows += _by_bounds(of_sides, upper.side_box, lower.side_box).sum()
        change = at.share * (above.objective - below.objective)
        return (change + float(reduced(model.variables.comm, rows))) / (2 * length)

    @contextmanager
    def _changed(self, direction: Vector) -> Iterator[float]:
        field = self.field
        original = field.read()
        largest = max(field.comm.allgather(np.abs(original[direction != 0]).max(initial=0.0)))
        length = STEP * (largest or 1.0)
        field.publish(original + length * direction)
        try:
            with abort_if_alone(field.comm):
                yield length
        finally:
            field.publish(original)

    def _imposed(self) -> Vector:
        """The Dirichlet values of one step, from what the user's objects hold."""
        layout, values = self._layout, np.zeros(self._layout.step_size)
        for condition in self._compiled.dirichlet.conditions:
            for state in condition.states(layout):
                imposed = condition.rows(state)
                values[state.slots[0]][imposed] = condition.data(layout, state)[imposed]
        return values

    def _dirichlet_by_differences(self, weights: Vector) -> Vector:
        slopes = []
        for direction in unit_directions(self.field):
            with self._changed(direction) as length:
                above = self._imposed()
            with self._changed(-direction):
                slopes.append(weights @ (above - self._imposed()) / (2 * length))
        return reduced(self.field.comm, slopes)[: self.field.size]

    def _dirichlet_by_entries(self, weights: Vector) -> Vector:
        """To learn which of a Function's entries goes to which row, impose their numbers."""
        array, dofmap = self.source.x.array, self.field.space.dofmap
        original, imposed = array.copy(), []
        for values in (0.0, 1.0, 1.0 + np.arange(array.size), original):
            array[:] = values
            imposed.append(self._imposed())
        copies = imposed[1] != imposed[0]
        message = f"A Dirichlet value is an expression of {describe(self.source)}. {INDIRECT}"
        refuse_if(
            self.field.comm,
            (imposed[0][copies] != 0).any() or (imposed[1][copies] != 1).any(),
            message,
        )
        total = la.vector(dofmap.index_map, dofmap.index_map_bs)
        np.add.at(total.array, imposed[2][copies].astype(int) - 1, weights[copies])
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: self.field.size].copy()

    @cached_property
    def _initial_kernels(self) -> list[WeightedTerm[fem.Form]]:
        pairs = zip(self._layout.previous, self._statement.initial_state, strict=True)
        return [
            (factor, steps[:1] if 0 in steps else range(0), kernel)
            for previous, value in pairs
            if value is self.source and is_alike(previous.function, self.field.function)
            for factor, steps, kernel in self._derivatives(previous.field)
        ]

    def _derivatives(self, by: Field) -> list[WeightedTerm[fem.Form]]:
        compiler = Compiler(self._layout, self._statement.entity_maps)
        return [
            (factor, steps, compiler.compile(piece, "A derivative"))
            for factor, steps, form in self._terms()
            for piece in compilable_pieces(
                derivative(ufl.replace(form, {by.source: by.function}), by.function)
            )
        ]

    def _terms(self) -> Iterator[WeightedTerm[ufl.Form]]:
        compiled, layout = self._compiled, self._layout
        for form, steps in compiled.objective_terms:
            yield 0, steps, form
        for form, row in zip(compiled.equation_forms, layout.multipliers, strict=True):
            yield 1, layout.timeline.steps, ufl.replace(form, {form.arguments()[0]: row.function})
        for index, (form, steps) in enumerate(compiled.constraint_terms):
            yield 2 + index, steps, form

    def _assembled(self, kernels: list[WeightedTerm[fem.Form]], model: Any, at: Optimum) -> Vector:
        layout, field = model.layout, self.field
        adjoint, sides = np.split(at.multiplier.copy(), [layout.state_size])
        adjoint[model.dirichlet_rows] = 0.0
        factors = [at.share, 1.0, *layout.comm.bcast(sides)]
        rows = np.zeros((len(layout.timeline.steps), field.size))
        start = self._compiled.read()
        for step in layout.walk(at.x, adjoint) if kernels else ():
            if field.source is not field.function:
                field.write(field.read())
            for factor, steps, kernel in kernels:
                if step in steps:
                    rows[step] += factors[factor] * owned_vector(kernel)
        self._compiled.store(start)
        return rows


def _by_bounds(multipliers: Vector, new: Box, old: Box) -> Vector:
    """For each entry, how the Lagrangian changes with its active bound."""
    moved = np.where(multipliers > 0, new.upper - old.upper, new.lower - old.lower)
    return -multipliers * np.where(np.isfinite(moved), moved, 0.0)


def is_alike(first: Source, second: Source) -> bool:
    """Whether they are Functions whose entries correspond."""
    if not isinstance(first, fem.Function) or not isinstance(second, fem.Function):
        return False
    same_mesh = first.function_space.mesh is second.function_space.mesh
    return same_mesh and first.ufl_element() == second.ufl_element()


def unit_directions(field: Field) -> Vector:
    """The unit vectors of a Constant, as rows of owned entries."""
    return np.eye(int(np.prod(field.function.ufl_shape)))[:, : field.size]
