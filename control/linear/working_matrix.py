"""A solver's own copy of its matrix: equilibrated, and without what Dirichlet conditions fix."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from petsc4py import PETSc

from ..solvers.space import EPSILON, Mask, Vector, reduced
from .components import Components, equilibrating_factors
from .context import SolverContext, Source, Split
from .matrices import Resources, through

ASYMMETRY = 1e3 * EPSILON  # that assembly leaves in a symmetric form, against the size of a row


class WorkingMatrix:
    def __init__(self, context: SolverContext, resources: Resources) -> None:
        self._context, self._resources = context, resources
        self._loaded: tuple[Source, object] | None = None
        self.loads = 0
        self._symmetric: bool | None = None
        self._is_mutual = True
        self.mat: PETSc.Mat = None
        self._mirror: PETSc.Mat = None
        self._of_mirror = resources.enter_context(Resources())
        self.vectors: list[PETSc.Vec] = []
        """Three to work in."""
        self.factors: Vector | None = None
        """By which the rows, and the columns, of each component are multiplied."""

    def load(self, source: Source) -> bool:
        """Take the source's present values, at the old scaling. Returns whether they are new."""
        if self._loaded == (loaded := (source, source.version)):
            return False
        self._forget_mirror()
        mat = source.copy_into(self.mat)
        if self.mat is None:
            self._adopt(mat)
        if self.factors is not None:
            self._scale(self.factors)
        self._fix_rows()
        self._loaded, self._symmetric, self.loads = loaded, None, self.loads + 1
        return True

    def equilibrate(self) -> None:
        """Renew the scaling. A single component needs none."""
        if self.components.count == 1:
            return
        squares, sizes = self.block_squares(), self.components.sums(1.0 * self.free)
        if not np.isfinite(squares).all():
            return
        # In some units, a coupling that goes one way only is as small as round-off.
        self._is_mutual = np.array_equal(squares > 0, squares.T > 0)
        if is_symmetric := self.is_symmetric():
            change = np.tile(equilibrating_factors((squares + squares.T) / 2, sizes)[0], (2, 1))
        else:
            change = np.array(equilibrating_factors(squares, sizes))
        self._forget_mirror()
        self._scale(change)
        self._couplings = np.outer(*change) * np.sqrt(squares / np.maximum(sizes, 1))
        np.fill_diagonal(self._couplings, 0.0)
        self.factors = change if self.factors is None else change * self.factors
        self._fix_rows()
        self._symmetric = is_symmetric or None

    def scaling(self, transpose: bool) -> tuple[Vector, Vector]:
        """Of each row and each column."""
        assert self.factors is not None
        rows, columns = self.factors.take(self.components.labels, axis=1)
        return (columns, rows) if transpose else (rows, columns)

    def block_squares(self) -> Vector:
        """The squared Frobenius norms of the components' blocks, estimated by random signs."""
        signs = self.free * np.sign(_signs(len(self.free)))
        return self.components.norms(*self.products_by_component(signs)).T ** 2

    def products_by_component(self, vector: Vector, transpose: bool = False) -> Iterator[Vector]:
        for label in range(self.components.count):
            yield self.product(vector * (self.components.labels == label), transpose)

    @property
    def entries(self) -> float:
        """On all ranks."""
        return float(self.mat.getInfo()["nz_used"])

    @property
    def free(self) -> np.ndarray:
        free = np.ones(len(self.components.labels), dtype=bool)
        if self._context.fixed is not None:
            free[self._context.fixed] = False
        return free

    def renew_vectors(self) -> None:
        """A call to PETSc that fails may leave the old ones locked."""
        self.vectors = [self._resources.own(self.mat.createVecRight()) for _ in range(3)]

    def diagonal(self) -> PETSc.Vec:
        """In the first of `vectors`."""
        return self.mat.getDiagonal(self.vectors[0])

    def product(self, vector: Vector, transpose: bool = False) -> Vector:
        mat = self.mat if self._mirror is None or not transpose else self._mirror
        return through(mat.multTranspose if transpose else mat.mult, vector, self.vectors)

    def for_transposed_products(self) -> PETSc.Mat:
        """The same matrix, stored by columns. Such products then take a third of the time."""
        if self._mirror is None:
            own = self._of_mirror.own
            self._mirror = own(PETSc.Mat().createTranspose(own(self.mat.transpose(PETSc.Mat()))))
        return self._mirror

    def terms(self, vector: Vector, transpose: bool = False) -> Vector:
        """Of the size of the terms in a product's rows, since random signs do not cancel."""
        return self.product(vector * _signs(len(vector)), transpose)

    def coupling_terms(self, vector: Vector, transpose: bool = False) -> Vector:
        """Roughly, the norm of the terms that the other components add to each equation."""
        couplings = self._couplings.T if transpose else self._couplings
        return couplings @ self.components.norms(vector)[0]

    def is_symmetric(self) -> bool:
        """To round-off, in each row. Solves check it again, by their true residuals."""
        if self._symmetric is None:
            self._symmetric = self._is_symmetric_on(True)
        return self._symmetric and self._is_mutual

    def has_symmetric_block(self, split: Split) -> bool:
        entries = np.zeros(len(self.components.labels), dtype=bool)
        entries[split.entries] = True
        return self._is_symmetric_on(entries)

    def _is_symmetric_on(self, entries: Mask | bool) -> bool:
        probe = entries * _probe(len(self.components.labels))
        product = self.product(probe)
        difference = entries * np.abs(product - self.product(probe, transpose=True))
        size = np.abs(product) + np.abs(self.diagonal().array_r)
        if self.components.count > 1:  # a row may have no diagonal, and cancel by chance
            size += np.abs(self.terms(probe))
        return not reduced(self.comm, (difference > ASYMMETRY * size).any())

    def _forget_mirror(self) -> None:
        self._of_mirror.close()
        self._mirror = None

    def _adopt(self, mat: PETSc.Mat) -> None:
        self.mat, self.comm = self._resources.own(mat), mat.comm.tompi4py()
        mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.renew_vectors()
        self.splits = self._context.splits
        self.components = Components(self.comm, self.splits)
        self._couplings = np.zeros((self.components.count,) * 2)

    def _scale(self, factors: Vector) -> None:
        left, right, _ = self.vectors
        left.array_w[:], right.array_w[:] = factors.take(self.components.labels, axis=1)
        self.mat.diagonalScale(left, right)

    def _fix_rows(self) -> None:
        if (fixed := self._context.fixed) is None:
            return
        typical = 1.0
        if self.components.count == 1:
            typical = self.diagonal().norm(PETSc.NormType.N1) / self.mat.getSize()[0] or 1.0
        rows = fixed + self.mat.getOwnershipRange()[0]
        self.mat.zeroRowsColumns(rows.astype(PETSc.IntType), typical)


@lru_cache(maxsize=4)
def _probe(size: int) -> Vector:
    return np.random.default_rng(size).standard_normal(size)


@lru_cache(maxsize=4)
def _signs(size: int) -> np.ndarray:
    """Their sizes differ, or the two terms of one stiff cell would cancel half of the time."""
    uniform = np.random.default_rng([size, 1]).uniform(-0.5, 0.5, size).astype(np.float32)
    return uniform + np.copysign(np.float32(0.75), uniform)
