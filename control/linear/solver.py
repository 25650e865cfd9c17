"""One PETSc KSP, whose factorisation or preconditioner outlives the matrix it was made for."""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..solvers.protocol import SingularJacobian
from ..solvers.space import Vector
from .matrices import Resources
from .options import Options
from .settings import Recipe, Traits, recipes

CHECKED_SOLVES = 4  # after these, a factorisation is trusted

_serial_numbers = itertools.count()


class Source(Protocol):
    """A square matrix whose values change from time to time."""

    @property
    def version(self) -> object: ...

    def copy_into(self, mat: PETSc.Mat | None) -> PETSc.Mat:
        """Its present values, in `mat` if that is given and can be reused."""


@dataclass(frozen=True)
class Setup:
    """What the solvers of one family of matrices have in common."""

    resources: Resources
    dimension: int
    multigrid_suits: bool
    overrides: Options = field(default_factory=dict)
    fixed: NDArray[np.int32] | None = None
    """Owned rows and columns to leave out. Right-hand sides are zero there."""
    near_null_space: list[Vector] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    changes: bool = False


class LinearSolver:
    """After the matrix changes, the old factorisation serves as a preconditioner. It is
    renewed once the extra iterations have cost as much as renewing it does.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._mat: PETSc.Mat = None
        self._ksp: PETSc.KSP = None
        self._vectors: list[PETSc.Vec] = []
        self._loaded: tuple[Source, object] | None = None
        self._recipe = Recipe({}, 0)
        self._untried: list[Recipe] = []
        self._stale, self._checks = False, 0
        self._wasted = math.inf
        self._pace = 0.0  # iterations per digit with a fresh preconditioner
        self._prefix = f"pdecontrol{next(_serial_numbers)}_"
        setup.resources.callback(self._destroy)

    def solve(
        self,
        source: Source,
        rhs: Vector,
        rtol: float,
        guess: Vector | None = None,
        transpose: bool = False,
    ) -> Vector:
        self.prepare(source)
        while (solution := self._attempt(rhs, rtol, guess, transpose)) is None:
            if self._stale:
                self._rebuild()
            elif self._untried:
                self._warn_of_fallback()
                self._build(self._untried.pop(0))
            else:
                self._wasted = math.inf
                raise SingularJacobian("the linearised state equation is singular or not finite")
        return solution

    def prepare(self, source: Source) -> None:
        if self._loaded != (source, source.version):
            self._load(source)
        if self._stale and self._wasted >= self._recipe.rebuild_cost:
            self._rebuild()

    @property
    def bytes(self) -> float:
        """The memory that this solver holds on the fullest rank, roughly."""
        matrix = 12 * self._mat.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
        pc = self._ksp.getPC()
        if pc.getType() not in ("lu", "cholesky"):
            return 5 * matrix
        factor = pc.getFactorMatrix()
        if pc.getFactorSolverType() == "mumps":
            return matrix + 1e6 * max(factor.getMumpsInfog(18), 1)
        return matrix + 12 * factor.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]

    @property
    def most_instances(self) -> float:
        """External factorisations take communicators, of which MPI has about two thousand."""
        return math.inf if "pc_factor_mat_ordering_type" in self._recipe.options else 256

    def _load(self, source: Source) -> None:
        mat = source.copy_into(self._mat)
        if mat is not self._mat:
            if self._mat is not None:
                self._mat.destroy()
            self._mat = mat
            mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._vectors = self._vectors or [mat.createVecRight() for _ in range(3)]
            self._attach_near_null_space()
            if self._ksp is not None:
                self._ksp.setOperators(mat)
        if self._setup.fixed is not None:
            typical = mat.getDiagonal(self._vectors[0]).norm(PETSc.NormType.N1) / mat.getSize()[0]
            rows = self._setup.fixed + mat.getOwnershipRange()[0]
            mat.zeroRowsColumns(rows.astype(PETSc.IntType), typical or 1.0)
        self._loaded, self._stale = (source, source.version), True
        if self._wasted < self._recipe.rebuild_cost:
            self._choose_krylov_method(
                symmetric=not self._recipe.is_direct and self._is_symmetric()
            )

    def _rebuild(self) -> None:
        traits = Traits(
            size=self._mat.getSize()[0],
            dimension=self._setup.dimension,
            ranks=self._mat.comm.size,
            symmetric=self._is_symmetric(),
            elliptic=self._setup.multigrid_suits
            and self._mat.getDiagonal(self._vectors[0]).min()[1] > 0,
            changes=self._setup.changes,
        )
        choices = recipes(traits, self._setup.overrides)
        # A solver that had to be given up once is not tried again.
        fell_back = self._ksp is not None and not self._untried and not self._failed_outright()
        first, *self._untried = choices[-1:] if fell_back else choices
        self._symmetric = traits.symmetric
        self._build(first)

    def _failed_outright(self) -> bool:
        return math.isinf(self._wasted)

    def _build(self, recipe: Recipe) -> None:
        renew = recipe.options != self._recipe.options or self._failed_outright()
        self._recipe, self._stale, self._wasted, self._pace = recipe, False, 0.0, 0.0
        self._checks = 0
        if renew:
            if self._ksp is not None:
                self._ksp.destroy()
            self._ksp = PETSc.KSP().create(self._mat.comm)
            self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(self._mat)  # without this, KSP sees no need to refactorise
        self._choose_krylov_method(self._symmetric)
        self._ksp.getPC().setReusePreconditioner(False)
        if renew:
            with self._options_installed():
                self._ksp.setFromOptions()
                self._ksp.setUp()
                self._ksp.getPC().setUpOnBlocks()
        else:
            self._ksp.setUp()
        self._ksp.getPC().setReusePreconditioner(True)
        self._setup.counts["factorizations"] += 1

    def _choose_krylov_method(self, symmetric: bool) -> None:
        if self._recipe.is_direct:
            method = "fgmres" if self._stale or self._recipe.is_rough else "preonly"
        else:
            method = "cg" if symmetric and self._recipe.options["pc_type"] == "gamg" else "gmres"
        if "ksp_type" not in self._recipe.options and method != self._ksp.getType():
            self._ksp.setType(method)

    def _attempt(
        self, rhs: Vector, rtol: float, guess: Vector | None, transpose: bool
    ) -> Vector | None:
        ksp, recipe, (b, x, residual) = self._ksp, self._recipe, self._vectors
        multiply = self._mat.multTranspose if transpose else self._mat.mult
        b.array_w[:] = rhs
        size = b.norm()
        if not 0 < size < math.inf:
            return None if size else np.zeros_like(rhs)
        direct = ksp.getType() == "preonly"
        if guess is not None and not direct:
            x.array_w[:] = guess
            multiply(x, residual)
            residual.aypx(-1, b)
            if (left := residual.norm()) <= rtol * size:
                return guess.copy()
            if left < size:
                correction = self._attempt(
                    residual.array.copy(), rtol * size / left, None, transpose
                )
                return None if correction is None else guess + correction
        exact = recipe.is_direct and not recipe.is_rough
        expected = 1.0 if exact else math.ceil(self._pace * -math.log10(rtol))
        if not direct:
            limit = int(recipe.options.get("ksp_max_it") or 1000)
            patience = int(expected + 2 * recipe.rebuild_cost + 1) if self._stale else limit
            ksp.setTolerances(
                rtol=None if "ksp_rtol" in recipe.options else rtol,
                atol=None if "ksp_atol" in recipe.options else 0.0,
                max_it=min(limit, patience),
            )
        (ksp.solveTranspose if transpose else ksp.solve)(b, x)
        iterations = ksp.getIterationNumber()
        if not direct:
            self._setup.counts["krylov_iterations"] += iterations
        if self._stale:
            self._wasted += max(iterations - expected, 0)
        else:
            self._pace = max(self._pace, iterations / max(-math.log10(rtol), 1))
        if ksp.getConvergedReason() <= 0:
            return None
        self._checks += direct
        if self._checks <= CHECKED_SOLVES if direct else not recipe.is_direct:
            # A factorisation of a singular matrix often "succeeds", and a left-preconditioned
            # method never sees the true residual.
            multiply(x, residual)
            residual.axpy(-1, b)
            if not residual.norm() <= (recipe.trusted_residual if direct else 1e2) * size:
                return None
        return x.array.copy()

    def _is_symmetric(self) -> bool:
        probe, product, transposed = self._vectors
        probe.array_w[:] = np.sin(np.arange(*probe.getOwnershipRange()) ** 1.5)
        self._mat.mult(probe, product)
        self._mat.multTranspose(probe, transposed)
        # Row by row, since the rows of a coupled system can differ by many orders.
        scale = np.abs(product.array_r) + np.abs(self._mat.getDiagonal(probe).array_r)
        differs = (np.abs(product.array_r - transposed.array_r) > 1e-9 * scale).any()
        return not self._mat.comm.tompi4py().allreduce(int(differs))

    def _attach_near_null_space(self) -> None:
        if modes := self._setup.near_null_space:
            with Resources() as scratch:
                vectors = [scratch.own(self._mat.createVecRight()) for _ in modes]
                for vector, mode in zip(vectors, modes, strict=True):
                    vector.array_w[:] = mode
                space = PETSc.NullSpace().create(vectors=vectors, comm=self._mat.comm)
                self._mat.setNearNullSpace(scratch.own(space))

    @contextmanager
    def _options_installed(self) -> Iterator[None]:
        """PETSc's database is global, so options stay in it only while they are read."""
        database = PETSc.Options(self._prefix)

        def used(key: str) -> bool:
            return bool(PETSc.Options().used(self._prefix + key))

        for key, value in self._recipe.options.items():
            database[key] = value
        try:
            yield
            unused = [k for k in self._setup.overrides if k in self._recipe.options and not used(k)]
            if unused and self._mat.comm.rank == 0:
                warnings.warn(f"PETSc did not use the options {unused}.", stacklevel=2)
        except PETSc.Error as error:
            raise ValueError(
                f"PETSc refused the options {self._recipe.options}: {error}"
            ) from error
        finally:
            for key in self._recipe.options:
                del database[key]

    def _warn_of_fallback(self) -> None:
        if self._setup.overrides and self._mat.comm.rank == 0:
            message = f"The linear solver {self._setup.overrides} failed; trying a direct one."
            warnings.warn(message, stacklevel=2)

    def _destroy(self) -> None:
        for petsc_object in (self._ksp, self._mat, *self._vectors):
            if petsc_object is not None:
                petsc_object.destroy()


class SolverPool:
    """Solvers for a series of matrices. If memory is short, neighbours share one."""

    def __init__(self, setup: Setup, sources: list[Source], budget: float) -> None:
        self._setup, self._sources, self._budget = setup, sources, budget
        order = {source: index for index, source in enumerate(dict.fromkeys(sources))}
        self._order, self._distinct = [order[source] for source in sources], len(order)
        self._solvers = [LinearSolver(setup)]
        self._sized = self._distinct == 1

    def solve(
        self,
        index: int,
        rhs: Vector,
        rtol: float,
        guess: Vector | None = None,
        transpose: bool = False,
    ) -> Vector:
        if not self._sized:
            self._fill()
        solver = self._solvers[self._order[index] * len(self._solvers) // self._distinct]
        return solver.solve(self._sources[index], rhs, rtol, guess, transpose)

    def _fill(self) -> None:
        first = self._solvers[0]
        first.prepare(self._sources[0])
        count = min(self._distinct, self._budget // first.bytes, first.most_instances)
        self._solvers += [LinearSolver(self._setup) for _ in range(int(count) - 1)]
        self._sized = True
