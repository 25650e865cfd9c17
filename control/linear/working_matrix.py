"""A solver's own copy of its matrix, without the rows and columns that Dirichlet conditions fix."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..solvers.space import Vector
from .matrices import Resources
from .options import Options


class Source(Protocol):
    """A square matrix whose values change from time to time."""

    @property
    def version(self) -> object: ...

    def copy_into(self, mat: PETSc.Mat | None) -> PETSc.Mat:
        """Its present values, in `mat` if that is given and can be reused."""


@dataclass(frozen=True)
class SolverContext:
    """What the solvers of one family of matrices have in common."""

    resources: Resources
    dimension: int
    multigrid_suits: bool
    overrides: Options = field(default_factory=dict)
    fixed: NDArray[np.int32] | None = None
    """Owned rows and columns to leave out. Right-hand sides are zero there."""
    near_null_space: Callable[[], list[Vector]] = list
    points: Callable[[], Vector] | None = None
    """Where the owned values lie, if a lattice may serve as their coarse grid."""
    counts: Counter[str] = field(default_factory=Counter)
    changes: bool = False


class WorkingMatrix:
    def __init__(self, fixed: NDArray[np.int32] | None, resources: Resources) -> None:
        self._fixed, self._resources = fixed, resources
        self._loaded: tuple[Source, object] | None = None
        self.mat: PETSc.Mat = None
        self.vectors: list[PETSc.Vec] = []
        """Three to work in."""

    def load(self, source: Source) -> bool:
        """Take the source's present values. Returns whether they are new."""
        if self._loaded == (source, source.version):
            return False
        mat = source.copy_into(self.mat)
        if self.mat is None:
            self.mat = self._resources.own(mat)
            mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self.vectors = [self._resources.own(mat.createVecRight()) for _ in range(3)]
        if self._fixed is not None:
            typical = self.diagonal().norm(PETSc.NormType.N1) / mat.getSize()[0]
            rows = self._fixed + mat.getOwnershipRange()[0]
            mat.zeroRowsColumns(rows.astype(PETSc.IntType), typical or 1.0)
        self._loaded = source, source.version
        return True

    def diagonal(self) -> PETSc.Vec:
        """In the first of `vectors`."""
        return self.mat.getDiagonal(self.vectors[0])

    def residual(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        """In the last of `vectors`."""
        residual = self.vectors[-1]
        (self.mat.multTranspose if transpose else self.mat.mult)(x, residual)
        residual.aypx(-1, b)
        return residual

    def is_symmetric(self) -> bool:
        probe, product, transposed = self.vectors
        np.random.default_rng(self.mat.comm.rank).random(out=probe.array_w)
        self.mat.mult(probe, product)
        self.mat.multTranspose(probe, transposed)
        # Row by row, since the rows of a coupled system can differ by many orders.
        scale = np.abs(product.array_r) + np.abs(self.diagonal().array_r)
        differs = (np.abs(product.array_r - transposed.array_r) > 1e-9 * scale).any()
        return not self.mat.comm.tompi4py().allreduce(int(differs))
