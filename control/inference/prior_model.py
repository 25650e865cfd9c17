"""A model with priors added to its objective."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..discrete.audit import Audit
from ..discrete.wrapper import Wrapper
from ..linear.matrices import Resources
from ..solvers.box import Box
from ..solvers.protocol import AugmentedSolver, Breakdown, ControlBlock, LinearMap, Values
from ..solvers.space import Vector
from ..unknowns.field import Field
from ..unknowns.layout import Layout, Variable
from .groups import Groups
from .lagrangian import is_alike
from .precision import CompiledPrior, Precision


def control_slots(layout: Layout, control: Variable) -> list[slice]:
    """A control's entries among those of all controls: for each step, or once if it is static."""
    slots = layout.distinct_slots(control)
    return [slice(each.start - layout.state_size, each.stop - layout.state_size) for each in slots]


class Priors:
    """The sum of the priors' terms, as a function of all controls' entries."""

    def __init__(
        self, compiled: Sequence[CompiledPrior], model: Any, groups: Groups, resources: Resources
    ) -> None:
        self.groups, layout = groups, model.compiled.layout
        self.terms: list[tuple[slice, Precision]] = []
        """None but in the group of ranks that owns the controls."""
        self._steps: list[int] = []
        self.mean, self.lumped = np.zeros((2, model.controls.local_size))
        for each in compiled if groups.is_first else ():
            control = next(c for c in layout.controls if c.field.source is each.prior.control)
            slots = control_slots(layout, control)
            precision = Precision(each, len(slots), resources, model.budget)
            self._steps += range(len(slots))
            for slot in slots:
                self.terms.append((slot, precision))
                self.mean[slot], self.lumped[slot] = precision.mean, precision.lumped

    def apply(self, step: Vector) -> Vector:
        return self.by_term([each.apply for _, each in self.terms], step, np.zeros_like(step))

    def inverses(self, shift: Vector) -> list[LinearMap]:
        """For each term, an approximate inverse of its precision plus a diagonal."""
        pairs = zip(self.terms, self._steps, strict=True)
        return [each.inverse(shift[slot], step) for (slot, each), step in pairs]

    def by_term(self, maps: Sequence[LinearMap], vector: Vector, out: Vector) -> Vector:
        """`out`, with each term's entries replaced."""
        with self.groups.together():
            for (slot, _), apply in zip(self.terms, maps, strict=True):
                out[slot] = apply(vector[slot])
        return out


class PriorModel(Wrapper):
    factorization_is_cheap = False  # the augmented matrix lacks the precision

    def __init__(self, inner: Any, priors: Priors) -> None:
        super().__init__(inner)
        self.priors, self._first = priors, inner.states.local_size
        # The core fixes values that act on nothing, but a prior correlates them with the others.
        self.box = Box(inner.box.lower.copy(), inner.box.upper.copy())
        given = inner.compiled.box()[inner.compiled.layout.state_size :]
        controls = self.box[self._first :]
        idle = np.flatnonzero(controls.fixed & (priors.lumped > 0))
        controls.lower[idle], controls.upper[idle] = given.lower[idle], given.upper[idle]

    @property
    def settings(self) -> Any:
        return self.inner.settings

    @settings.setter
    def settings(self, saved: Any) -> None:
        self.inner.settings = saved

    def evaluate(self, x: Vector) -> Values:
        values = self.inner.evaluate(x)
        return replace(values, objective=values.objective + self._cost(x))

    def audit(self, x: Vector, objective: float | None = None) -> Audit:
        audit = self.inner.audit(x)
        return replace(audit, objective=audit.objective + self._cost(x))

    def linearize(self, x: Vector) -> "_Linearization":
        return _Linearization(self.inner.linearize(x), self.priors, self._first, x)

    def by_mean(self, mean: Any, x: Vector) -> Vector:
        """The objective's derivative by a Function, where that is a prior's mean."""
        pull = self.priors.apply(self.priors.mean - x[self._first :])
        total = np.zeros(Field(mean, mean.function_space.mesh).size)
        for slot, each in self.priors.terms:
            if each.prior.mean is mean and is_alike(mean, each.prior.control):
                total += pull[slot]
        return self.priors.groups.sum(total)

    def _cost(self, x: Vector) -> float:
        offset = x[self._first :] - self.priors.mean
        if not np.isfinite(self.controls.dot(offset, offset)):
            raise Breakdown("the prior is not finite")
        return float(self.controls.dot(offset, self.priors.apply(offset)) / 2)


class _Linearization(Wrapper):
    def __init__(self, inner: Any, priors: Priors, first: int, x: Vector) -> None:
        super().__init__(inner)
        self._priors, self._first = priors, first
        self.gradient = inner.gradient.copy()
        self.gradient[first:] += priors.apply(x[first:] - priors.mean)

    @cached_property
    def objective_hessian(self) -> LinearMap:
        return self._with_priors(self.inner.objective_hessian)

    def hessian(self, multiplier: Vector) -> LinearMap:
        return self._with_priors(self.inner.hessian(multiplier))

    @cached_property
    def control_block(self) -> ControlBlock:
        return _ControlBlock(self.inner.control_block, self._priors)

    def factorize_exactly(self, diagonal: Vector, softness: Vector) -> None:
        return None

    def reduced_inverse(self, shift: Vector) -> None:
        return None

    def factorize(self, diagonal: Vector, softness: Vector, *, curved: bool) -> AugmentedSolver:
        diagonal = diagonal.copy()
        diagonal[self._first :] += curved * self._priors.lumped
        return self.inner.factorize(diagonal, softness, curved=curved)

    def _with_priors(self, hessian: Callable[[Vector], Vector]) -> LinearMap:
        def apply(step: Vector) -> Vector:
            product = hessian(step)
            product[self._first :] += self._priors.apply(step[self._first :])
            return product

        return apply


class _ControlBlock:
    """Implements `ControlBlock`."""

    def __init__(self, own: ControlBlock, priors: Priors) -> None:
        self._own, self._priors = own, priors
        self.lumped, self.softest = own.lumped + priors.lumped, own.softest + priors.lumped

    def apply(self, step: Vector) -> Vector:
        return self._own.apply(step) + self._priors.apply(step)

    def preconditioner(self, shift: Vector) -> LinearMap:
        priors, others = self._priors, self._own.preconditioner(shift + self._priors.lumped)
        inverses = priors.inverses(shift + self._own.lumped)
        return lambda rhs: priors.by_term(inverses, rhs, others(rhs))
