"""A scalar function of x, such as the objective, with its derivatives."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..linear.matrices import BlockOperator, Resources
from ..solvers.space import Vector
from .assembly import MatrixAssembler, VectorAssembler, local_sum
from .kernels import Derivatives
from .layout import Layout
from .misfit import Misfit


class Functional:
    def __init__(
        self,
        layout: Layout,
        kernels: Derivatives,
        resources: Resources,
        counts: Counter[str],
        misfits: Sequence[Misfit] = (),
    ) -> None:
        self._layout, self._kernels = layout, kernels
        self._gradient = VectorAssembler(kernels.first)
        self.second = MatrixAssembler(kernels.second, resources, counts)
        self.hessian_blocks = list(self.second.symmetric_blocks())
        self._misfits = misfits
        self.hessian_blocks += [block for misfit in misfits for block in misfit.hessian_blocks]
        self._hessian = BlockOperator((layout.size, layout.size), self.hessian_blocks)

    def value(self, x: Vector) -> float:
        local = sum(local_sum(self._kernels.value, step) for step in self._layout.walk(x))
        steps = self._layout.timeline.steps
        local += sum(misfit.local_value(step, x) for misfit in self._misfits for step in steps)
        return float(self._layout.comm.allreduce(local))

    def gradient(self, x: Vector) -> Vector:
        gradient = np.zeros(self._layout.size)
        for step in self._layout.walk(x):
            self._gradient.add(step, gradient)
            for misfit in self._misfits:
                misfit.add_gradient(step, x, gradient)
        return gradient

    def hessian(self, x: Vector) -> BlockOperator:
        if not self.second.is_settled:
            for step in self._layout.walk(x):
                self.second.update(step)
        return self._hessian
