"""A scalar function of x, such as the objective, with its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from operator import methodcaller

import numpy as np

from ..compiled.kernels import Derivatives
from ..linear.matrices import BlockOperator
from ..solvers.space import Vector, kept, reduced
from ..unknowns.layout import Layout
from .assembly import MatrixAssembler, VectorAssembler, local_sum
from .misfit import Misfit
from .root_duals import RootDuals
from .workspace import Workspace

CANCELLATION = 100.0  # by how much an expansion's terms may exceed their sum


@dataclass(frozen=True)
class _Expansion:
    x: Vector
    value: float
    gradient: Vector
    terms: float
    """The size of all that the value has been summed from, since it was assembled."""


class Functional:
    """A quadratic one is assembled once, and then takes a product with its Hessian.

    It is expanded about the last linearisation, whose vectors the method holds anyway.
    """

    def __init__(
        self,
        layout: Layout,
        kernels: Derivatives,
        workspace: Workspace,
        misfits: Sequence[Misfit] = (),
    ) -> None:
        self._layout, self._kernels, self._misfits = layout, kernels, misfits
        self._duals = RootDuals(layout, kernels.roots)
        self._gradient = VectorAssembler(kernels.first)
        self.second = MatrixAssembler(kernels.second, workspace)
        self.hessian_blocks = list(self.second.symmetric_blocks())
        self.hessian_blocks += [block for misfit in misfits for block in misfit.hessian_blocks]
        self._hessian = BlockOperator((layout.size, layout.size), self.hessian_blocks)
        self._is_quadratic = kernels.is_polynomial(kernels.second)
        self._row_sums = cache(methodcaller("absolute_row_sums"))
        self._origin: _Expansion | None = None
        self._latest: _Expansion | None = None

    def value(self, x: Vector) -> float:
        self._duals.note_trial(x)
        return self._expanded(x).value if self._is_quadratic else self._assembled_value(x)

    def gradient(self, x: Vector) -> Vector:
        self._duals.follow(x)
        if not self._is_quadratic:
            return self._assembled_gradient(x)
        self._origin = self._expanded(x)
        return self._origin.gradient

    def hessian(self, x: Vector) -> BlockOperator:
        if not self.second.is_settled:
            for step in self._layout.walk(x):
                self._duals.load(step)
                self.second.update(step)
        return self._hessian

    def _expanded(self, x: Vector) -> _Expansion:
        if self._latest is None or reduced(self._layout.comm, (self._latest.x != x).any()):
            self._latest = None
            self._latest = self._expansion_at(kept(x))
        return self._latest

    def _expansion_at(self, x: Vector) -> _Expansion:
        if (origin := self._origin) is not None:
            step = x - origin.x
            bend = self.hessian(x).apply(step)
            local = [
                origin.gradient @ step + bend @ step / 2,
                np.abs(origin.gradient) @ np.abs(step) + self._size_of_terms(step) / 2,
            ]
            change, terms = reduced(self._layout.comm, local)
            value, terms = origin.value + float(change), origin.terms + terms
            if terms <= CANCELLATION * abs(value):
                return _Expansion(x, value, np.add(origin.gradient, bend, out=bend), terms)
        value = self._assembled_value(x)
        self._origin = _Expansion(x, value, self._assembled_gradient(x), abs(value))
        return self._origin

    def _size_of_terms(self, step: Vector) -> float:
        """This rank's share of a bound on |step| . |H| |step|.

        The product step . H step is far smaller along the null space of a curl or a gradient,
        and is then mostly round-off.
        """
        size, total = np.abs(step), 0.0
        for block in self.hessian_blocks:
            stored = block.mirrored if block.transposed else block
            largest = size[stored.columns].max(initial=0.0)
            total += float(self._row_sums(block.matrix) @ size[stored.rows]) * largest
        return total

    def _assembled_value(self, x: Vector) -> float:
        local = 0.0
        for step in self._layout.walk(x):
            local += local_sum(self._kernels.value, step)
            local += sum(misfit.local_value(step, x) for misfit in self._misfits)
        return float(reduced(self._layout.comm, local))

    def _assembled_gradient(self, x: Vector) -> Vector:
        gradient = np.zeros(self._layout.size)
        for step in self._layout.walk(x):
            self._gradient.add(step, gradient)
            for misfit in self._misfits:
                misfit.add_gradient(step, x, gradient)
        return gradient
