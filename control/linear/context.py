"""What the solvers of one family of matrices know about them, apart from their values."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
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


class Family(Enum):
    """Of a finite element, as far as it matters to a preconditioner."""

    LAGRANGE = auto()
    DIV = auto()
    CURL = auto()
    OTHER = auto()


class Factorization(Enum):
    NATIVE = auto()
    """PETSc's own: on one rank, without pivoting. It takes longer to make, and solves sooner."""
    MUMPS = auto()


@dataclass(frozen=True, eq=False)
class Split:
    """One field among the unknowns: a state, or a part of a mixed element."""

    name: str
    entries: NDArray[np.int32]
    """Its owned rows, with a line for each node and a column for each component."""
    family: Family
    nodes: int
    """On all ranks."""
    is_vector: bool = False
    points: Callable[[], Vector] | None = None
    """Where its nodes lie, if a lattice may serve as their coarse grid."""
    rigid_body_modes: Callable[[], list[Vector]] = list
    linear: Callable[[], tuple[PETSc.Mat, "Split"]] | None = None
    """For a higher order: a new matrix that interpolates from linear elements, and their field."""


@dataclass(frozen=True)
class SolverContext:
    resources: Resources
    dimension: int
    splits: Sequence[Split]
    overrides: Options = field(default_factory=dict)
    fixed: NDArray[np.int32] | None = None
    """Owned rows and columns to leave out. Right-hand sides are zero there."""
    counts: Counter[str] = field(default_factory=Counter)
    changes: bool = False
    factorization: Factorization | None = None
    """To be taken at any size, since it has proved the quickest solver."""
    given_up: set[str] = field(default_factory=set)
    """The recipes that failed on a matrix which a later one solved."""
