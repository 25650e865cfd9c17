"""`reduced`: the objective as a function of the control alone."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from ..discrete.reduction import Reduction
from ..errors import ConvergenceError, abort_if_alone, together
from ..inference.usage import data_checksum
from ..linear.matrices import Resources
from ..solvers.protocol import Breakdown, Values, split
from ..solvers.space import Vector
from .optimum import require_own_controls
from .problem import BaseProblem
from .runtime import numerical_work
from .solve import COUNTS


class Bounds(optimize.Bounds):
    """SciPy's, which also unpack as (lower, upper)."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        """SciPy's own refuses empty arrays, but a rank may own no entry of the control."""
        self.lb, self.ub, self.keep_feasible = lower, upper, np.zeros(len(lower), dtype=bool)

    def __iter__(self) -> Iterator[Vector]:
        return iter((self.lb, self.ub))


class ReducedObjective:
    """f(x), where x holds the control's entries that this rank owns. Every call is collective.

    Several controls follow one another, each with all its time steps. If the equation leaves a
    level of the state free, and the objective reads it, x ends in that level. A call leaves x and
    its state in the problem, and raises `ConvergenceError` if it finds no state.

    Attributes:
        x0: The problem's present control.
        bounds: The control's bounds, as `scipy.optimize.Bounds`.
        constraints: The problem's `Constraint`s, as `scipy.optimize.NonlinearConstraint`s.
    """

    def __init__(
        self, problem: BaseProblem, tol: float, petsc_options: Mapping[str, object] | None
    ) -> None:
        self._problem, self._comm = problem, problem._comm
        self._tol, self._options = tol, petsc_options
        self._earlier_counts: Counter[str] = Counter()
        self._open()
        model = self._model
        self.x0 = split(model, self._x)[1].copy()
        box = model.box[model.states.local_size :]
        self.bounds = Bounds(box.lower.copy(), box.upper.copy())
        limits = map(self._everywhere, (model.side_box.lower, model.side_box.upper))
        self.constraints = [
            optimize.NonlinearConstraint(
                partial(self._constraint, index), *pair, partial(self._constraint_gradient, index)
            )
            for index, pair in enumerate(zip(*limits, strict=True))
        ]

    def __call__(self, x: ArrayLike, gradient: Vector | None = None) -> float:
        """The objective. As NLopt expects, a `gradient` that is not empty is filled."""
        if gradient is not None and self._comm.allreduce(gradient.size):
            gradient[:] = self.gradient(x)
        return self._values_at(x).objective

    def gradient(self, x: ArrayLike) -> Vector:
        """The partial derivatives by the entries of x. One adjoint solve."""
        with self._reduction_at(x) as reduction:
            return reduction.gradient.copy()

    def hessp(self, x: ArrayLike, p: ArrayLike) -> Vector:
        """The exact Hessian times p. One linear state solve and one adjoint solve."""
        step = self._entries(p, "p")
        with self._reduction_at(x) as reduction:
            return reduction.hessian_product(step)

    @property
    def counts(self) -> dict[str, int]:
        """The work so far, as in `Result.counts`."""
        counts = self._earlier_counts + self._model.counts
        return {name: counts[name] for name in COUNTS}

    def _open(self) -> None:
        with numerical_work(self._comm):
            # The matrices live as long as this object, and petsc4py frees them after it.
            self._model = self._problem._open(Resources(), self._options)
            self._model.publish(self._model.start, is_iterate=False)
        self._x, self._checksum = self._model.start, data_checksum(self._problem._statement)
        self._values: Values | None = None
        self._reduction: Reduction | None = None

    def _constraint(self, index: int, x: ArrayLike, gradient: Vector | None = None) -> float:
        if gradient is not None and self._comm.allreduce(gradient.size):
            gradient[:] = self._constraint_gradient(index, x)
        rows = self._values_at(x).residual[self._model.states.local_size :]
        return float(self._everywhere(rows)[index])

    def _constraint_gradient(self, index: int, x: ArrayLike) -> Vector:
        with self._reduction_at(x) as reduction:
            return reduction.constraint_gradient(index)

    def _values_at(self, x: ArrayLike) -> Values:
        control = self._entries(x, "x")
        if self._comm.allreduce(data_checksum(self._problem._statement) != self._checksum):
            self._earlier_counts += self._model.counts
            self._open()
        model = self._model
        state, before = split(model, self._x)
        if self._values is None or model.controls.any(control != before):
            with self._working():
                # Later states stay on the branch of the first.
                start, is_first = np.concatenate([state, control]), self._values is None
                solved = model.solved(start, self._tol, persistent=is_first)
                self._values, self._x, self._reduction = model.evaluate(solved), solved, None
        return self._values

    @contextmanager
    def _reduction_at(self, x: ArrayLike) -> Iterator[Reduction]:
        self._values_at(x)
        with self._working():
            self._reduction = self._reduction or Reduction(self._model, self._x)
            yield self._reduction

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            with (
                abort_if_alone(self._comm),
                np.errstate(over="ignore", invalid="ignore", divide="ignore"),
            ):
                yield
        except Breakdown as error:
            raise ConvergenceError(f"For this control, {error}.") from None
        finally:
            self._model.publish(self._x, is_iterate=False)

    def _entries(self, given: ArrayLike, name: str) -> Vector:
        with together(self._comm):
            entries = np.array(given, dtype=float)
            if entries.shape != self.x0.shape:
                raise ValueError(f"{name} has the shape {entries.shape}, not {self.x0.shape}.")
            if not np.isfinite(entries).all():
                raise ValueError(f"{name} holds NaN or infinity.")
        return entries

    def _everywhere(self, sides: Vector) -> Vector:
        return np.concatenate(self._comm.allgather(sides))


def reduced(
    problem: BaseProblem, *, tol: float = 1e-10, petsc_options: Mapping[str, object] | None = None
) -> ReducedObjective:
    """The objective as a function of the control alone, for SciPy, NLopt and samplers.

    Args:
        problem: Changes to the data in its forms, Dirichlet conditions and sensors are followed.
            After any other change, call `reduced` again.
        tol: The relative accuracy of each state.
        petsc_options: As for `solve`.
    """
    if not isinstance(problem, BaseProblem):
        raise TypeError(f"reduced takes a Problem or a TransientProblem, not {problem!r:.80}.")
    require_own_controls(problem, "There is no reduced objective")
    if problem._compiled.state_bounds and problem._comm.rank == 0:
        warnings.warn("The reduced objective knows nothing of state_bounds.", stacklevel=2)
    return ReducedObjective(problem, tol, petsc_options)
