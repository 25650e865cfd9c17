"""Finds the components of the state whose level the equations leave free.

The forms must be polynomials in the level. Their derivatives at one random point then tell
whether they ignore it everywhere. The audit checks that again at the solution.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from dolfinx import fem

from ..compiled.kernels import Derivatives
from ..compiled.levels import Level
from ..compiled.problem import CompiledProblem
from ..errors import ModelError, abort_if_alone
from ..forms.dependence import is_polynomial_in_level
from ..linear.matrices import BlockOperator, Resources
from ..linear.memory import Budget
from ..solvers.space import Mask, Space, Vector, reduced
from ..unknowns.field import holds_point_values, value_indices
from ..unknowns.layout import Variable
from .assembly import MatrixAssembler, VectorAssembler
from .components import component_labels
from .misfit import Misfit
from .workspace import Workspace

SHAKES = 1e-1, 1e-3, 1e-6  # relative to each unknown; the first at which the model is finite counts
RAISE = 1e4  # of a level, relative to its state, so that a weak power of it shows
# What is left of terms that cancel. Between components, the geometry's round-off adds to that.
CANCELLED, CANCELLED_ACROSS = 1e-13, 1e-9
# By how much data may fail to balance: Dirichlet values are interpolated, loads are integrated.
INTERPOLATION_ERROR, QUADRATURE_ERROR = 0.02, 1e-6


@dataclass(frozen=True)
class _Component:
    state: Variable
    places: list[tuple[int, ...]]
    """Its indices in the state's value."""
    label: int
    entries: Mask
    """Among one step's."""


def free_levels(compiled: CompiledProblem, start: Vector) -> list[Level]:
    candidates = [each for each in _loose_components(compiled) if _is_provable(compiled, each)]
    if not candidates:
        return []
    with Resources() as resources:
        resources.callback(compiled.store, start)
        resources.enter_context(abort_if_alone(compiled.layout.comm))  # storing is collective
        probe = _Probe(compiled, start, resources)
        for shake in SHAKES:
            if probe.shake(shake):
                return [probe.level(each) for each in candidates if probe.is_free(each)]
    return []


def _loose_components(compiled: CompiledProblem) -> Iterator[_Component]:
    """Those that no Dirichlet condition holds."""
    layout, label = compiled.layout, -1
    labels = component_labels(layout)[0][: layout.step_size]
    count = sum(len(state.field.paths) for state in layout.states)
    held = reduced(layout.comm, np.bincount(labels[compiled.dirichlet.step_rows], minlength=count))
    for state in layout.states:
        space, places = state.field.space, list(np.ndindex(state.function.ufl_shape))
        for path in state.field.paths:
            label += 1
            if not held[label]:
                part = reduce(fem.FunctionSpace.sub, path, space)
                if holds_point_values(part) and not part.ufl_element().is_real:
                    own = [places[flat] for flat in value_indices(space, path)]
                    yield _Component(state, own, label, labels == label)


def _is_provable(
    compiled: CompiledProblem, component: _Component, of_scalars: bool = False
) -> bool:
    """Of the equations, or of the objective and the constraints."""
    layout = compiled.layout
    index, unknowns = layout.states.index(component.state), {v.function for v in layout.unknowns}
    functions = {each.function for each in [component.state, *layout.previous[index : index + 1]]}
    forms = compiled.scalar_forms if of_scalars else compiled.equation_forms
    checks = [(form, functions) for form in forms]
    if not of_scalars:
        checks.append((forms[index], set(forms[index].arguments())))
    if (key := (component.label, of_scalars)) not in compiled.proofs:
        found = (is_polynomial_in_level(*each, component.places, unknowns) for each in checks)
        compiled.proofs[key] = all(found)
    return compiled.proofs[key]


class _Probe:
    """The model at a random point that meets the Dirichlet conditions and the bounds."""

    def __init__(self, compiled: CompiledProblem, start: Vector, resources: Resources) -> None:
        layout = self._layout = compiled.layout
        self._compiled, self._resources, self._box = compiled, resources, compiled.box()
        self._start = self._x = self._box.project(start)
        self._rows, self._data = compiled.dirichlet.rows, compiled.dirichlet.data()
        blocks = [block for _, block in compiled.dirichlet.control_blocks(resources)]
        self._imposed = BlockOperator((layout.state_size, layout.size), blocks)
        self._residual = VectorAssembler(compiled.equations.value)
        ones = np.broadcast_to(1.0, layout.size)
        self._space = Space(layout.comm, ones, labels=component_labels(layout)[0])
        self._first_residual = np.zeros(layout.size)

    def shake(self, share: float) -> bool:
        """Returns whether the model is finite there."""
        box, start, space = self._box, self._start, self._space
        sizes = space.components.sizes(start)
        step = share * space.components.spread(np.where(sizes > 0, sizes, 1.0)) * abs(space.signs)
        step[box.upper - start < start - box.lower] *= -1
        self._x = self._admissible(start + box.steps_from(start, 0.5).project(step))
        self._first_residual = self._assembled(self._x, range(1))
        return not space.any(~np.isfinite(self._first_residual))

    def is_free(self, component: _Component) -> bool:
        """Whether no equation changes with the level, and nothing changes their sum."""
        space, level = self._space, self._level(component)
        # One cheap step rules out most components.
        change = self._assembled(self._x + level, range(1)) - self._first_residual
        if space.any(
            ~(np.abs(change) <= CANCELLED_ACROSS * space.max(np.abs(self._first_residual)))
        ):
            return False
        for step in self._layout.walk(self._x + RAISE * level):
            self._jacobian.update(step)
        blocks = [block for _, _, block in self._jacobian.entries()]
        jacobian, sizes = BlockOperator((self._layout.size,) * 2, blocks), space.components.sizes

        def by_equations(change: Vector) -> Vector:
            product = jacobian.apply(change)
            product[self._rows] = 0.0
            return product

        def by_unknowns(weights: Vector) -> Vector:
            product = jacobian.apply_transpose(weights)
            product += self._imposed.apply_transpose(product[: self._layout.state_size].copy())
            product[self._rows] = 0.0
            is_fixed = self._box.fixed & (np.arange(len(product)) >= self._layout.state_size)
            return np.where(is_fixed, 0.0, product)

        left = np.full(space.components.count, CANCELLED_ACROSS)
        left[component.label] = CANCELLED
        return all(
            (sizes(product(level)) <= left * sizes(product(level * space.signs))).all()
            for product in (by_equations, by_unknowns)
        )

    def level(self, component: _Component) -> Level:
        """Refuses equations that cannot be met."""
        at_rest = self._start.copy()
        at_rest[: self._layout.state_size] = 0.0
        residual = self._assembled(self._admissible(at_rest), self._layout.timeline.steps)
        if self._space.any(~np.isfinite(residual)):
            residual = self._assembled(self._x, self._layout.timeline.steps)
        imbalance, load = (self._sums(each, component) for each in (residual, np.abs(residual)))
        share = INTERPOLATION_ERROR if self._compiled.dirichlet.exists else QUADRATURE_ERROR
        round_off = CANCELLED * self._sums(np.abs(self._first_residual), component)[0]
        if (np.abs(imbalance) > share * load + round_off).any():
            raise ModelError(
                "The equations have no solution: a component's level is free, so its equations "
                f"must sum to zero, and they sum to {max(imbalance, key=abs):.2g}. In an enclosed "
                "flow, check the net inflow. Under Neumann conditions, subtract the load's mean."
            )
        return Level(component.state, component.entries, self._matters(component), imbalance, load)

    def _matters(self, component: _Component) -> bool:
        compiled, level = self._compiled, self._level(component)
        if self._space.any(self._box.is_bounded & (level != 0)):
            return True
        if not _is_provable(compiled, component, of_scalars=True):
            return True
        misfits = [Misfit(each, self._resources) for each in compiled.observations]
        scalars = [(compiled.objective, misfits), *((each, []) for each in compiled.integrals)]
        for kernels, its_misfits in scalars:
            gradient = self._gradient(kernels, its_misfits, self._x + RAISE * level)
            slope, terms = (self._sums(each, component) for each in (gradient, np.abs(gradient)))
            if not (np.abs(slope) <= CANCELLED_ACROSS * terms).all():
                return True
        return False

    @cached_property
    def _jacobian(self) -> MatrixAssembler:
        workspace = Workspace(self._resources, Budget(self._compiled.memory_budget))
        return MatrixAssembler(self._compiled.equations.first, workspace)

    def _level(self, component: _Component) -> Vector:
        """As large as the component, and another in each step."""
        level, size = self._space.zeros(), self._space.components.sizes(self._x)[component.label]
        amounts = (size or 1.0) * (2 + np.sin(self._layout.timeline.steps))
        self._layout.by_step(level)[...] = np.outer(amounts, component.entries)
        return level

    def _admissible(self, x: Vector) -> Vector:
        x[self._rows] = self._data + self._imposed.apply(x)[self._rows]
        return x

    def _assembled(self, x: Vector, steps: range) -> Vector:
        residual = self._space.zeros()
        for step in steps:
            self._layout.load(step, x)
            self._residual.add(step, residual)
        residual[self._rows] = 0.0
        return residual

    def _gradient(self, kernels: Derivatives, misfits: list[Misfit], x: Vector) -> Vector:
        gradient, assembler = self._space.zeros(), VectorAssembler(kernels.first)
        for step in self._layout.walk(x):
            assembler.add(step, gradient)
            for misfit in misfits:
                misfit.add_gradient(step, x, gradient)
        return gradient

    def _sums(self, values: Vector, component: _Component) -> Vector:
        """Over the component, in each step."""
        return reduced(self._layout.comm, self._layout.by_step(values) @ component.entries)
