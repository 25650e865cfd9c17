"""The Laplace approximation: a Gaussian at the optimum, whose precision is the reduced Hessian."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..discrete.reduction import Reduction
from ..errors import ModelError
from ..output.outcome import Outcome
from ..solvers.protocol import split
from ..solvers.space import EPSILON, Mask, Space, Vector, first_index, reduced
from .groups import Groups
from .low_rank import dominant_eigenpairs
from .prior_model import control_slots
from .reference import Reference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SINGULAR = 1e-12  # 1 + lambda below this cannot be told from zero
NEAR = 1e-3  # of a control's size: only an entry so close to its bound can be held by it
OFF_CENTRE = 0.1  # standard deviations by which Newton's step may still move the optimum


class Posterior:
    """A Gaussian around the optimal control. All that it computes is collective.

    Attributes:
        eigenvalues: Of the misfit's Hessian against the prior, in falling order, down to a
            magnitude of `tol`. Above 1, the data say more than the prior.
        held: How many values of the control lie on an active bound, or have equal bounds. They
            get no variance, and the rest are conditional on them.
        counts: The work that it took, as in `Result.counts`.
    """

    def __init__(
        self, model: Any, x: Vector, control: Any, result: Outcome, tol: float, max_rank: int
    ) -> None:
        core, self._result = model.first, result
        self._compiled, self._control, self._space = model.compiled, control, model.controls
        self._groups = getattr(model, "groups", None) or Groups(self._mesh, None)
        self._mean, box = split(model, x)[1], model.box[model.states.local_size :]
        reduction = Reduction(model, x)
        gradient, hessian = reduction.gradient, reduction.hessian_product
        reduction.assemble()
        reference = Reference(model, core, hessian, box.fixed, self._groups.is_first)
        held = box.fixed | self._is_held(box.distance(self._mean, gradient), gradient, reference)
        if self._space.any((reference.diagonal <= 0) & ~held):
            raise ModelError("Nothing determines one of the controls. Give it a Prior.")
        self.held = int(self._space.sum(held))
        with self._groups.together():
            self._prior = reference.gaussian(held)
        free = Space(self._space.comm, reference.diagonal * ~held)
        self._pairs = pairs = dominant_eigenpairs(
            free, hessian, self._prior.solve, free.size - self.held, tol, max_rank
        )
        if (1 + pairs.values <= SINGULAR + EPSILON * pairs.values.max(initial=0.0)).any():
            raise ModelError(
                "The Hessian is not positive definite at the result, so there is no Gaussian "
                "around it. If the data leave a combination of controls open, add a Prior."
            )
        if not pairs.is_complete and self._space.comm.rank == 0:
            warnings.warn(
                f"At max_rank = {max_rank} the eigenvalues have not yet fallen below tol = {tol}. "
                "The variance is too large in what was left out.",
                stacklevel=3,
            )
        self._require_centre(gradient, model.evaluate(x).objective)
        self.eigenvalues = pairs.values[np.abs(pairs.values) >= tol]
        self.counts: dict[str, int] = {}

    @cached_property
    def variance(self) -> Any:
        """The variance of each of the control's values, in the form of `result.control`."""
        return self._like_control(self._variance, "variance")

    @cached_property
    def covariance(self) -> Vector:
        """The matrix for the controls that are Constants, in their order, and step by step."""
        layout, chosen = self._compiled.layout, np.zeros(self._space.local_size, dtype=bool)
        numbers = [each for each in layout.controls if each.field.is_uniform]
        if not numbers:
            raise ModelError("Only Constants have a covariance matrix. A field has a variance.")
        for slot in (slot for each in numbers for slot in control_slots(layout, each)):
            chosen[slot] = self._groups.is_first
        comm = self._space.comm
        order = first_index(comm, int(chosen.sum())) + np.cumsum(chosen) - 1
        columns = [
            self._times_covariance((chosen & (order == number)).astype(float))[chosen]
            for number in range(int(self._space.sum(chosen)))
        ]
        matrix = np.hstack(comm.allgather(np.array(columns)))
        return (matrix + matrix.T) / 2

    def sample(self, seed: int | None = None) -> Any:
        """A random control, in the form of `result.control`. It may cross inactive bounds.

        A seed gives the same sample on every run with the same partition of the mesh.
        """
        pairs, comm = self._pairs, self._space.comm
        stream = np.random.SeedSequence(seed, spawn_key=[comm.rank])
        offset = self._prior.sample(np.random.default_rng(stream))
        shares = (1 + pairs.values) ** -0.5 - 1
        offset += (shares * reduced(comm, pairs.duals @ offset)) @ pairs.vectors
        return self._like_control(self._mean + offset, "sample")

    def plot(self) -> "Figure":
        """A matplotlib figure of the mean, the standard deviation, a sample and the eigenvalues."""
        from .picture import figure_of  # matplotlib takes long to import

        deviation = self._like_control(np.sqrt(self._variance), "deviation")
        shown = {"mean": self._result.control, "standard deviation": deviation}
        return figure_of(self._result, shown | {"a sample": self.sample(0)}, self.eigenvalues)

    @property
    def _mesh(self) -> Any:
        return self._compiled.layout.states[0].field.space.mesh

    @cached_property
    def _variance(self) -> Vector:
        values, vectors = self._pairs.values, self._pairs.vectors
        explained = np.einsum("k,ki,ki->i", values / (1 + values), vectors, vectors)
        return np.maximum(self._prior.variance() - explained, 0)

    def _times_covariance(self, dual: Vector) -> Vector:
        """The eigenvectors' span is treated apart, or a large eigenvalue would cancel digits."""
        pairs, comm = self._pairs, self._space.comm
        along = reduced(comm, pairs.vectors @ dual)
        rest = self._prior.solve(dual - along @ pairs.duals)
        return (
            rest + (along / (1 + pairs.values) - reduced(comm, pairs.duals @ rest)) @ pairs.vectors
        )

    def _is_held(self, distance: Vector, gradient: Vector, reference: Reference) -> Mask:
        """Whether the gradient would push an entry through a bound that it has all but reached."""
        components, diagonal = self._space.components, reference.diagonal
        size = components.spread(components.sizes(self._mean)) + diagonal**-0.5
        return (distance * diagonal < np.abs(gradient)) & (distance < NEAR * size)

    def _require_centre(self, gradient: Vector, objective: float) -> None:
        decrement = self._space.dot(gradient, self._times_covariance(gradient))
        if decrement > OFF_CENTRE**2 + SINGULAR * abs(objective):
            raise ModelError(
                f"The result lies {decrement**0.5:.2g} standard deviations from the objective's "
                "minimum. Either the data have changed since the solve, or a constraint or a "
                "state bound is active, which the posterior cannot take into account."
            )

    def _like_control(self, controls: Vector, name: str) -> Any:
        layout = self._compiled.layout
        size = layout.size - layout.state_size
        x = np.concatenate(
            [np.zeros(layout.state_size), self._groups.spread(controls[:size], size)]
        )
        variables = {each.field.source: each for each in layout.controls}
        if not isinstance(self._control, list | tuple):
            return self._compiled.snapshot(variables[self._control], x, name)
        return [
            self._compiled.snapshot(variables[each], x, f"{name}{index}")
            for index, each in enumerate(self._control)
        ]
