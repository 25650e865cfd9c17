"""A problem in compiled form."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from ..errors import ModelError, refuse_if
from ..forms.calculus import inputs
from ..forms.penalties import has_poles, with_penalties_times
from ..forms.quadrature import fix_quadrature
from ..linear.matrices import Block, BlockOperator
from ..solvers.box import Box
from ..solvers.space import Space, Vector, frozen
from ..unknowns.field import Field
from ..unknowns.layout import Layout, Variable
from ..unknowns.roles import TIME_DEPENDENT, UNKNOWN
from ..unknowns.values import describe, require_double
from . import checks
from .bounds import Bounds
from .constraint import Constraint
from .dirichlet import Condition, Dirichlet
from .kernels import Compiler, Derivatives
from .levels import Level, Levels, Pin
from .metric import cell_weights, control_weights
from .observation import Observation
from .roots import roots_of
from .sensors import Sensors
from .written import Term, WrittenModel

DEFAULT_MEMORY_BUDGET = 1e9


class CompiledProblem:
    """Forms are compiled here, once. Values are read again by each solve.

    The iterate lives in the user's functions. A time-dependent problem keeps it elsewhere,
    and overrides `read`, `store` and `snapshot`.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        objective: Sequence[Term],
        sensors: Sequence[Sensors],
        equations: Sequence[ufl.Form],
        bcs: Sequence[fem.DirichletBC | Condition],
        bounds: Sequence[Bounds],
        constraints: Sequence[tuple[Constraint, Term]],
        entity_maps: Sequence[Any] | None,
        memory_budget: float = DEFAULT_MEMORY_BUDGET,
    ) -> None:
        self.layout, self.bounds, self.memory_budget = layout, bounds, memory_budget
        self.state_bounds = [bound for bound in bounds if bound.variable in layout.states]
        self.dirichlet = Dirichlet(layout, checks.listed(bcs or []))
        written_objective, written_equations = objective, equations
        objective = [(self._prepared(form, "The objective"), steps) for form, steps in objective]
        equations = [self._prepared(form, "The equation") for form in equations]
        self._forms = {
            "The objective": [form for form, _ in objective],
            "The equation": equations,
        }
        self.observations = [Observation(each, layout) for each in sensors]
        self.constraints = [constraint for constraint, _ in constraints]
        integrals = [
            (self._prepared(form, "A constraint"), steps) for _, (form, steps) in constraints
        ]
        self.constraint_names = [
            f"constraint {index if each.name is None else repr(each.name)}"
            for index, each in enumerate(self.constraints)
        ]
        titles = [f"The {name}" for name in self.constraint_names]
        for title, (form, _) in zip(titles, integrals, strict=True):
            self._forms.setdefault(title, []).append(form)
        self.equation_forms = equations
        self.objective_terms, self.constraint_terms = objective, integrals
        self.scalar_forms = [form for form, _ in objective + integrals]
        self._check_unknowns_appear()
        self._check_constraint_bounds()
        self.refresh()
        self.dirichlet.data()
        for bound in bounds:
            bound.evaluate(layout)
            bound.warn_of_overshoot()

        compiler = Compiler(layout, entity_maps)
        self.penalty_weight = fem.Constant(layout.states[0].field.space.mesh, 1.0)
        """Of the objective's terms that could be penalties. A solve may change it for a while."""
        unknowns = {each.function for each in layout.unknowns}
        weighted = [
            (with_penalties_times(self.penalty_weight, form, unknowns), steps)
            for form, steps in objective
        ]
        self.may_have_penalties = any(
            self.penalty_weight in form.constants() for form, _ in weighted
        )
        # The edge of a domain is slow to follow only where it has a part at each point.
        fields = {each for each in unknowns if not each.ufl_element().is_real}
        self.may_have_barriers = any(has_poles(form, fields) for form, _ in objective)
        self.damps_roots = fem.Constant(layout.states[0].field.space.mesh, 0.0)
        """1 while a solve takes the primal-dual Hessian of smoothed norms."""

        def functional(terms: Sequence[Term], what: str) -> Derivatives:
            compile_form = partial(compiler.compile, what=what)
            return compiler.functional(
                terms, what, roots_of(terms, unknowns, self.damps_roots, compile_form)
            )

        self.objective = functional(weighted, "The objective")
        self.equations = compiler.equations(equations)
        self.integrals = [
            (functional if constraint.lower is None else compiler.functional)([term], title)
            for constraint, term, title in zip(self.constraints, integrals, titles, strict=True)
        ]
        self.written = WrittenModel(
            compiler,
            written_objective,
            self.observations,
            written_equations,
            self.dirichlet.conditions,
            [term for _, term in constraints],
        )
        self._weights = self._metric(compiler)
        self.levels = Levels(layout, self._weights)
        self.pins_levels = self.merges_constraints = True
        self.proofs: dict[object, bool] = {}
        """What the forms have shown about free levels, for later solves and other scenarios."""

    def with_levels(self, levels: Sequence[Level]) -> Self:
        """A copy in which they are pinned. Those that matter are further controls, in order."""
        pinned, moving = copy(self), [level for level in levels if level.matters]
        meshes = [level.state.field.space.mesh for level in moving]
        layout = self.layout.with_controls([Field(fem.Constant(m, 0.0), m) for m in meshes])
        controls = dict(zip(moving, layout.controls[len(self.layout.controls) :], strict=True))
        pins = [Pin(level, controls.get(level)) for level in levels]
        pinned.layout, pinned.levels = layout, Levels(layout, self._weights, levels)
        pinned.dirichlet = Dirichlet(layout, [*self.dirichlet.conditions, *pins])
        for level, control in controls.items():
            volumes = self.levels.sums(self._weights, level.entries).repeat(control.field.size)
            pinned._weights = np.append(pinned._weights, volumes)
        return pinned

    @contextmanager
    def as_in_older_checkpoints(self, with_scenarios: bool) -> Iterator[None]:
        """Format 1 pinned fewer free levels. Early checkpoints of scenarios have a copy of every
        constraint on a state for each.
        """
        self.pins_levels, self.merges_constraints = with_scenarios, False
        try:
            yield
        finally:
            self.pins_levels = self.merges_constraints = True

    def refresh(self) -> None:
        """Take in the user's present data."""
        self.layout.timeline.refresh()
        for observation in self.observations:
            observation.refresh()
        comm, unknowns = self.layout.comm, self.layout.states + self.layout.controls
        checks.require_finite(comm, [each.field.source for each in unknowns], "The start")
        for what, forms in self._forms.items():
            checks.require_finite(comm, [source for form in forms for source in inputs(form)], what)

    def changed_inputs_at(self, x: Vector) -> Iterator[str]:
        """The data and bounds that give other values at x than they did at the start."""
        layout = self.layout
        for step in layout.present(x):
            yield from layout.timeline.changed_data(step)
            yield from (
                f"the {each.name}" for each in self.bounds if each.have_changed(layout, step)
            )

    def read(self) -> Vector:
        """The start."""
        return np.concatenate([v.field.read() for v in self.layout.states + self.layout.controls])

    def store(self, x: Vector) -> None:
        """Hand an iterate to the user."""
        for variable in self.layout.states + self.layout.controls:
            variable.field.publish(x[variable.slots[0]])

    def snapshot(self, variable: Variable, x: Vector, name: str) -> Any:
        """A copy of one variable's values for a result."""
        return variable.field.snapshot(x[variable.slots[0]], name)

    def weights_and_box(self, start: Vector, imposed: Sequence[Block]) -> tuple[Vector, Box]:
        """The metric and the bounds. Control values that act on nothing are fixed."""
        layout, box, weights = self.layout, self.box(), self._weights
        space = Space(layout.comm, weights)
        dirichlet = BlockOperator((layout.state_size, layout.size), imposed)
        # Random entries do not cancel, whatever signs the matrices hold.
        on_boundary = dirichlet.apply_transpose(space.random()[: layout.state_size]) != 0
        for part in layout.control_parts:
            entries = slice(layout.state_size + part.start, layout.state_size + part.stop)
            missing = weights[entries] == 0
            typical = space.sum(weights[entries]) / (space.sum(~missing) or 1.0)
            if missing.any():
                weights = weights.copy()
                weights[entries][missing] = typical or 1.0
            unused = missing & ~on_boundary[entries]
            kept = box[entries].project(start[entries])[unused]
            box.lower[entries][unused] = box.upper[entries][unused] = kept
        return weights, box

    def box(self) -> Box:
        box = Box(np.full(self.layout.size, -np.inf), np.full(self.layout.size, np.inf))
        for bound in self.bounds:
            bound.apply(self.layout, box)
        return box

    def _prepared(self, form: ufl.Form, what: str) -> ufl.Form:
        real_functions = {
            control.field.source: control.function
            for control in self.layout.controls
            if control.field.source is not control.function
        }
        for source in inputs(form):
            require_double(source, what)
        form = self.layout.roles.without_views(fix_quadrature(form), what)
        return ufl.replace(form, real_functions) if real_functions else form

    def _check_constraint_bounds(self) -> None:
        for name, each in zip(self.constraint_names, self.constraints, strict=True):
            self.layout.roles.refuse(
                [each.lower, each.upper],
                UNKNOWN if each.terminal else UNKNOWN + TIME_DEPENDENT,
                f"A bound of the {name}",
                "Move it into the form, as in Constraint(form - c / volume * dx, upper=0).",
            )

    def _check_unknowns_appear(self) -> None:
        layout = self.layout
        read = {
            what: {id(source) for form in forms for source in inputs(form)}
            for what, forms in self._forms.items()
        }
        read["The objective"] |= {id(each.state.function) for each in self.observations}
        for state in layout.states:
            if id(state.function) not in read["The equation"]:
                raise ModelError(
                    f"The state {state.function.name!r} does not appear in the equation."
                )
        for control in layout.controls:
            if control in self.dirichlet.controls + layout.initial_controls:
                continue
            if not any(id(control.function) in sources for sources in read.values()):
                raise ModelError(
                    f"A control, {describe(control.field.source)}, appears nowhere: not in the "
                    "objective, the equation or a Dirichlet condition."
                )
            checks.warn_of_switch(self._forms["The equation"], control.field)
        for what, sources in read.items():
            if not any(id(unknown.function) in sources for unknown in layout.unknowns):
                raise ModelError(f"{what} depends on neither the state nor the control.")

    def _metric(self, compiler: Compiler) -> Vector:
        """Each step counts by its share of the whole time."""
        layout, weights = self.layout, np.zeros(self.layout.size)
        shares = layout.timeline.durations / layout.timeline.durations.sum()
        forms = [form for forms in self._forms.values() for form in forms]
        for variable in layout.states + layout.controls:
            if variable in layout.states + layout.initial_controls:
                in_space = cell_weights(compiler, variable.field)
            else:
                in_space = control_weights(compiler, variable.field, forms)
            for step, slot in variable.slots.items():
                weights[slot] += shares[step] * in_space
        refuse_if(layout.comm, not np.isfinite(weights).all(), "The mesh has degenerate cells.")
        return frozen(weights)
