"""The compiled forms of a problem: its values and their first and second derivatives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import ufl
from dolfinx import fem

from ..errors import MissingToolError, ModelError
from ..forms.calculus import (
    Factor,
    compilable_pieces,
    derivative,
    factored,
    fills_cells,
    has_kinks,
    inputs,
    is_symmetric,
    with_powers_as_products,
)
from ..forms.indeterminate import with_finite_poles
from ..forms.jit import compile_with_options
from ..forms.quadrature import with_fewest_points
from ..unknowns.layout import Layout, Variable
from .roots import Root


@dataclass(frozen=True, eq=False)
class Kernel:
    """A compiled form, and the entries of x that its arguments stand for."""

    form: fem.Form
    arguments: tuple[Variable, ...]
    reads: tuple[Variable, ...]
    """The unknowns and multipliers on which it depends."""
    classes: dict[int, int]
    """The steps in which it counts. Those with equal labels give equal values."""
    fills_cells: bool
    """Whether it couples the values within each cell of their mesh, and no others."""
    has_kinks: bool
    is_symmetric: bool
    """Whether the form proves that its matrix is."""
    factor: Factor
    """By which a matrix is multiplied after assembly."""
    content: str | None
    """If the form reads no data: a key that is equal for forms with equal values."""

    @property
    def varies(self) -> bool:
        """Whether it depends on the iterate."""
        return bool(self.reads)

    @property
    def is_transposed(self) -> bool:
        """Whether `form` gives the transpose of the matrix."""
        return _needs_transposing(self.arguments)


def _needs_transposing(arguments: tuple[Variable, ...]) -> bool:
    """DOLFINx 0.11 orients the basis of a mixed trial space wrongly, if a cell's matrix has fewer
    rows than columns (https://github.com/FEniCS/dolfinx/issues/4294).
    """
    if len(arguments) != 2:
        return False
    rows, columns = (each.field.space for each in arguments)
    is_oriented = columns.ufl_element().is_mixed and columns.element.needs_dof_transformations
    return bool(is_oriented and rows.element.space_dimension < columns.element.space_dimension)


@dataclass
class Derivatives:
    value: list[Kernel] = field(default_factory=list)
    first: list[Kernel] = field(default_factory=list)
    second: list[Kernel] = field(default_factory=list)
    """One triangle of blocks; the other follows by symmetry."""
    roots: Sequence[Root] = ()
    """The terms whose damping `second` holds."""

    def is_polynomial(self, highest: list[Kernel]) -> bool:
        """Whether its Taylor expansion ends with the derivatives `highest`."""
        return not any(k.varies for k in highest) and not any(k.has_kinks for k in self.value)


class Compiler:
    def __init__(self, layout: Layout, entity_maps: Sequence[Any] | None) -> None:
        self.layout, self._entity_maps = layout, entity_maps

    def functional(
        self, terms: Iterable[tuple[ufl.Form, range]], what: str, roots: Sequence[Root] = ()
    ) -> Derivatives:
        """A sum of scalar forms, each over its steps."""
        result = Derivatives(roots=roots)
        for form, steps in terms:
            result.value += self._kernels(form, (), steps, what)
            result.first += self._first(form, (), steps, what)
            result.second += self._second(
                form, steps, what, [r for r in roots if r.integral in form.integrals()]
            )
        return result

    def equations(self, forms: Sequence[ufl.Form]) -> Derivatives:
        """Residuals, Jacobians, and the Hessian of their sum with the multipliers."""
        result, steps, what = Derivatives(), self.layout.timeline.steps, "The equation"
        paired = ufl.Form([])
        for form, row in zip(forms, self.layout.multipliers, strict=True):
            result.value += self._kernels(form, (row,), steps, what)
            result.first += self._first(form, (row,), steps, what)
            paired += ufl.replace(form, {form.arguments()[0]: row.function})
        result.second = self._second(paired, steps, what)
        return result

    def compile(self, form: ufl.Form, what: str, **options: Any) -> fem.Form:
        settings = {"entity_maps": self._entity_maps, "form_compiler_options": options}
        try:
            return compile_with_options(self.layout.comm, partial(fem.form, form, **settings))
        except MissingToolError:
            raise
        except Exception as error:
            meshes = len(ufl.domain.extract_domains(form))
            hint = " It spans several meshes: check entity_maps." if meshes > 1 else ""
            raise ModelError(f"{what} cannot be compiled: {error!s:.500}{hint}") from error

    def _first(
        self, form: ufl.Form, rows: tuple[Variable, ...], steps: range, what: str
    ) -> list[Kernel]:
        return [
            kernel
            for by in self.layout.unknowns
            for kernel in self._kernels(
                with_finite_poles(_derive(form, by, what)), (*rows, by), steps, what
            )
        ]

    def _second(
        self, form: ufl.Form, steps: range, what: str, roots: Sequence[Root] = ()
    ) -> list[Kernel]:
        unknowns, kernels = self.layout.unknowns, []
        for index, row in enumerate(unknowns):
            gradient = _derive(form, row, what)
            for column in unknowns[index:]:
                hessian = _derive(gradient, column, what)
                for root in roots:
                    hessian += root.added_hessian(row.function, column.function)
                kernels += self._kernels(with_finite_poles(hessian), (row, column), steps, what)
        return kernels

    def _kernels(
        self, form: ufl.Form, arguments: tuple[Variable, ...], steps: range, what: str
    ) -> list[Kernel]:
        layout, kernels = self.layout, []
        iterate = {id(each.function): each for each in layout.unknowns + layout.multipliers}
        steps_with_slots = [k for k in steps if all(k in each.slots for each in arguments)]
        for piece in compilable_pieces(form) if steps_with_slots else []:
            reads = tuple(iterate[id(each)] for each in inputs(piece) if id(each) in iterate)
            varies = bool(reads)
            labels = layout.timeline.steps if varies else layout.timeline.classes(inputs(piece))
            classes = {step: labels[step] for step in steps_with_slots}
            is_kinked = varies and has_kinks(piece, set(iterate))
            traits = fills_cells(piece), is_kinked, is_symmetric(piece)
            factor, rest = Factor(), piece
            if len(arguments) == 2:
                factor, rest = factored(with_fewest_points(piece))
            oriented = ufl.adjoint(rest) if _needs_transposing(arguments) else rest
            compiled = self.compile(with_powers_as_products(oriented), what)
            kernels.append(
                Kernel(compiled, arguments, reads, classes, *traits, factor, _content(rest))
            )
        return kernels


def _content(form: ufl.Form) -> str | None:
    is_tagged = any(integral.subdomain_data() is not None for integral in form.integrals())
    return None if is_tagged or inputs(form) else str(form.signature())


def _derive(form: ufl.Form, by: Variable, what: str) -> ufl.Form:
    try:
        return derivative(form, by.function)
    except (NotImplementedError, ValueError) as error:
        raise ModelError(f"{what} cannot be differentiated by UFL: {error}") from error
