"""A scalar function of x, such as the objective, with its derivatives."""

from collections import Counter

import numpy as np

from ..linear.matrices import BlockOperator, Resources
from ..solvers.space import Vector
from .assembly import MatrixAssembler, VectorAssembler, local_sum
from .kernels import Derivatives
from .layout import Layout


class Functional:
    def __init__(
        self, layout: Layout, kernels: Derivatives, resources: Resources, counts: Counter[str]
    ) -> None:
        self._layout, self._kernels = layout, kernels
        self._gradient = VectorAssembler(kernels.first)
        self.second = MatrixAssembler(kernels.second, resources, counts)
        self.hessian_blocks = list(self.second.symmetric_blocks())
        self._hessian = BlockOperator((layout.size, layout.size), self.hessian_blocks)

    def value(self, x: Vector) -> float:
        local = sum(local_sum(self._kernels.value, step) for step in self._layout.walk(x))
        return float(self._layout.comm.allreduce(local))

    def gradient(self, x: Vector) -> Vector:
        gradient = np.zeros(self._layout.size)
        for step in self._layout.walk(x):
            self._gradient.add(step, gradient)
        return gradient

    def hessian(self, x: Vector) -> BlockOperator:
        if not self.second.is_settled:
            for step in self._layout.walk(x):
                self.second.update(step)
        return self._hessian
