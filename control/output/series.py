"""A result's fields, as named series of functions that can be shown."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..solvers.space import Vector
from ..storage.fields import leaves
from ..unknowns.field import Field
from ..unknowns.trajectory import Trajectory
from ..unknowns.transfer import as_function
from .annotations import Annotation
from .outcome import Outcome

VTK_SHAPES = ((), (1,), (2,), (3,), (2, 2), (3, 3))


@dataclass(frozen=True)
class Label:
    kind: str
    """State, control or adjoint."""
    stem: str
    """The beginning of its files' names."""
    title: str
    scenario: int


@dataclass
class Numbers:
    """A Constant's components, with a row for each time."""

    label: Label
    times: Vector | None
    values: Vector
    bounds: tuple[Vector, Vector]
    """Like `values`, and NaN where there is none."""


class Series:
    """One field, or one part of a mixed field, in a Lagrange space. All calls are collective."""

    def __init__(
        self, label: Label, value: Any, part: tuple[int, ...], annotation: Annotation
    ) -> None:
        self.label, self.annotation, self._value, self._part = label, annotation, value, part
        self.times = value.times if isinstance(value, Trajectory) else None
        self.steps = 1 if self.times is None else len(self.times)
        self._field = _field_of(value)
        self.mesh = self._field.space.mesh

    @cached_property
    def space(self) -> fem.FunctionSpace:
        source = reduce(fem.FunctionSpace.sub, self._part, self._field.space)
        element = source.ufl_element()
        if element.is_quadrature:
            return fem.functionspace(self.mesh, ("DG", 0, source.value_shape))
        if not (
            source.element.interpolation_ident and element.element_family == basix.ElementFamily.P
        ):
            degree = element.embedded_superdegree
            return fem.functionspace(self.mesh, ("DG", degree, source.value_shape))
        if element.is_symmetric:
            family = "DG" if element.discontinuous else "P"
            return fem.functionspace(self.mesh, (family, element.degree, source.value_shape))
        return source.collapse()[0] if self._part else source

    def at(self, step: int) -> fem.Function:
        return self._shown(self._value if self.times is None else self._value._copy(step))

    def bounds(self) -> list[Vector]:
        """The lower and the upper, with a row for each step or one for all. NaN stands for none."""
        if self.annotation.bounds is None:
            return 2 * [np.full((1, fem.Function(self.space).x.array.size), np.nan)]
        return [
            np.array([self._shown(self._field.snapshot(_finite(row), "")).x.array for row in rows])
            for rows in self.annotation.bounds
        ]

    def _shown(self, whole: fem.Function) -> fem.Function:
        source = reduce(fem.Function.sub, self._part, whole)
        shown, space = fem.Function(self.space, name=self.label.stem), source.function_space
        if space.ufl_element().is_symmetric:
            stored = ufl.FunctionSpace(space.ufl_domain(), space.ufl_element()).components
            for index, place in enumerate(np.ndindex(source.ufl_shape)):
                shown.sub(index).interpolate(as_function(source.sub(stored[place])))
        else:
            shown.interpolate(as_function(source))
        shown.x.scatter_forward()
        return shown


def series_of(result: Outcome) -> Iterator[Series | Numbers]:
    known = result._annotations
    for kind in ("state", "control", "adjoint"):
        tree = getattr(result, kind)
        values, scenarios = list(leaves(tree)), 1
        if kind != "control" and result.objectives is not None:
            scenarios = len(result.objectives)
        count = len(values) // scenarios
        for index, (value, stem) in enumerate(zip(values, _stems(kind, tree), strict=True)):
            scenario, number = divmod(index, count)
            annotation = Annotation()
            if known is not None:
                annotation = (known.controls if kind == "control" else known.states)[number]
            if kind == "adjoint":
                annotation = Annotation(annotation.name)
            words = [kind, *[str(number)] * (count > 1 and not annotation.name)]
            words[:0] = [f"scenario {scenario},"] * (scenarios > 1)
            if value is not None:
                yield from _split(Label(kind, stem, " ".join(words), scenario), value, annotation)


def _stems(stem: str, tree: Any, separator: str = "") -> Iterator[str]:
    if not isinstance(tree, list):
        yield stem
        return
    for index, branch in enumerate(tree):
        yield from _stems(f"{stem}{separator}{index}", branch, "-")


def _split(whole: Label, value: Any, annotation: Annotation) -> Iterator[Series | Numbers]:
    def label(part: tuple[int, ...], name: str) -> Label:
        title = (
            f"{whole.title}{' of' if whole.kind == 'adjoint' else ':'} {name}"
            if name
            else whole.title
        )
        return Label(whole.kind, "_".join([whole.stem, *map(str, part)]), title, whole.scenario)

    field = _field_of(value) if isinstance(value, fem.Function | Trajectory) else None
    if field is None or field.is_uniform:
        yield _numbers(label((), annotation.name), value, annotation)
        return
    parts = list(_parts(field.space.ufl_element()))
    names = [name.strip() for name in annotation.name.split(",")]
    for index, part in enumerate(parts):
        if part and len(names) == len(parts):
            yield Series(label(part, names[index]), value, part, annotation)
            continue
        named = label(part, annotation.name)
        title = f"{named.title}, part {'.'.join(map(str, part))}" if part else named.title
        yield Series(Label(named.kind, named.stem, title, named.scenario), value, part, annotation)


def _numbers(label: Label, value: Any, annotation: Annotation) -> Numbers:
    times = value.times if isinstance(value, Trajectory) else None
    if isinstance(value, fem.Function):
        value = _field_of(value).replicated(_field_of(value).read())
    rows = np.reshape(value, (1, -1)) if times is None else value.array.reshape(len(times), -1)
    sides = annotation.bounds or (np.nan, np.nan)
    lower, upper = (np.broadcast_to(_finite(side), rows.shape) for side in sides)
    return Numbers(label, times, rows, (lower, upper))


def _parts(element: Any) -> Iterator[tuple[int, ...]]:
    if not element.is_mixed and (
        element.reference_value_shape in VTK_SHAPES or not element.sub_elements
    ):
        yield ()
        return
    for index, sub_element in enumerate(element.sub_elements):
        yield from ((index, *rest) for rest in _parts(sub_element))


def _field_of(value: fem.Function | Trajectory) -> Field:
    return (
        value._field if isinstance(value, Trajectory) else Field(value, value.function_space.mesh)
    )


def _finite(bound: Any) -> Vector:
    return np.where(np.isfinite(bound), bound, np.nan)
