"""The Gaussian that a posterior is measured against: the priors, or else the regularisation."""

from collections import defaultdict
from typing import Any

import numpy as np

from ..errors import ModelError
from ..linear.block_matrix import BlockMatrix, Placed
from ..linear.matrices import Matrix, Resources
from ..solvers.protocol import LinearMap
from ..solvers.space import Mask, Space, Vector, first_index
from .gaussian import SparseGaussian
from .prior_model import control_slots

FEW = 200  # unregularised entries, for each of which a Hessian product is affordable
SEMINORM = 1e-10  # a block that maps a constant to less than this share of its diagonal
SHIFT = 0.01  # of a seminorm's least positive eigenvalue, about: what is added to make it definite


class Reference:
    """Any positive definite R gives the same posterior, since the low-rank part holds all of
    H - R. The closer it is to H on rough fields, the lower the rank.
    """

    def __init__(self, model: Any, core: Any, hessian: LinearMap, fixed: Mask, owns: bool) -> None:
        """`core` is a scenario's model, or the only one. `owns` tells the first group of ranks."""
        layout = core.compiled.layout
        self._comm, self._owns = layout.comm, owns
        places = [(each, slot) for each in layout.controls for slot in control_slots(layout, each)]
        self._slots = [slot for _, slot in places]
        priors = model.priors
        precisions = {each.prior.control: each for _, each in priors.terms} if priors else {}
        self._priors = [precisions.get(control.field.source) for control, _ in places]
        self.diagonal = priors.lumped.copy() if priors else model.controls.zeros()
        """About that of R."""
        self._terms: list[Placed] = []
        blocks: dict[int, list[Matrix]] = defaultdict(list)
        for kernel, step, block in core.objective.second.entries() if owns else ():
            row, column = kernel.arguments
            if row is column and row in layout.controls and row.field.source not in precisions:
                first = [control for control, _ in places].index(row)
                blocks[first + step * (row.field not in layout.static)].append(block.matrix)
        of_ones = model.controls.zeros()
        for index, matrices in blocks.items():
            diagonal = sum(each.diagonal() for each in matrices)
            if not self._comm.allreduce(np.sum(np.less(diagonal, 0))):
                self._terms += [(index, index, each) for each in matrices]
                self.diagonal[slot := self._slots[index]] = diagonal
                for each in matrices:
                    each.add_product(np.ones(slot.stop - slot.start), of_ones[slot])
        components = model.controls.components
        is_seminorm = components.sums(of_ones) < SEMINORM * components.sums(self.diagonal)
        dimension = layout.states[0].field.space.mesh.topology.dim
        shifts = (
            SHIFT * is_seminorm * components.sums(self.diagonal > 0).clip(1) ** (-2 / dimension)
        )
        self._shift = components.spread(shifts) * self.diagonal
        self._use_hessian_diagonal(model.controls, hessian, (self.diagonal <= 0) & ~fixed)

    def gaussian(self, held: Mask) -> "ReferenceGaussian":
        count = self._slots[-1].stop if self._owns else 0
        rest = np.where(held, np.inf, self.diagonal)[count:]
        return ReferenceGaussian(self._sparse(held[:count]) if self._owns else None, rest)

    def _use_hessian_diagonal(
        self, controls: Space, hessian: LinearMap, unregularized: Mask
    ) -> None:
        """Entries with neither a prior nor a regularisation take the Hessian's own diagonal."""
        if (count := int(controls.sum(unregularized))) > FEW:
            raise ModelError(
                f"{count} values of the control have neither a prior nor a regularisation. "
                "Give the problem a Prior."
            )
        numbers = (
            first_index(controls.comm, int(unregularized.sum())) + np.cumsum(unregularized) - 1
        )
        for number in range(count):
            entry = unregularized & (numbers == number)
            self.diagonal[entry] = self._shift[entry] = np.abs(hessian(entry.astype(float))[entry])

    def _sparse(self, held: Mask) -> SparseGaussian:
        sizes = [slot.stop - slot.start for slot in self._slots]
        terms, of_noise = list(self._terms), list(self._terms)
        scale, shift = np.ones(len(held)), self._shift[: len(held)].copy()
        with Resources() as scratch:
            for index, (slot, prior) in enumerate(zip(self._slots, self._priors, strict=True)):
                if prior is not None:
                    auxiliary, negative = len(sizes), Matrix(-prior.mass.mat, scratch)
                    terms += [
                        (index, auxiliary, prior.operator),
                        (auxiliary, index, prior.operator),
                    ]
                    terms.append((auxiliary, auxiliary, negative))
                    of_noise.append((auxiliary, auxiliary, prior.mass))
                    sizes.append(sizes[index])
                    scale[slot], shift[slot] = prior.sigma, 0.0
            matrices = [BlockMatrix(self._comm, sizes, each) for each in (terms, of_noise)]
            for matrix in matrices:
                matrix.set_shift(np.pad(shift, (0, sum(sizes) - len(shift))))
            whole, noise = (matrix.copy_into(None) for matrix in matrices)
        return SparseGaussian(whole, noise, scale, held)


class ReferenceGaussian:
    """The user's controls, if this group owns them, and then independent free levels."""

    def __init__(self, count: SparseGaussian | None, precisions: Vector) -> None:
        self._users, self._precisions = count, precisions

    def solve(self, rhs: Vector) -> Vector:
        first, rest = np.split(rhs, [rhs.size - self._precisions.size])
        solved = self._users.solve(first) if self._users else first
        return np.concatenate([solved, rest / self._precisions])

    def sample(self, generator: np.random.Generator) -> Vector:
        rest = generator.standard_normal(self._precisions.size) / np.sqrt(self._precisions)
        return np.concatenate([self._users.sample(generator) if self._users else [], rest])

    def variance(self) -> Vector:
        return np.concatenate([self._users.variance() if self._users else [], 1 / self._precisions])
