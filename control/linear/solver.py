"""One PETSc KSP, whose factorisation or preconditioner outlives the matrix it was made for."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..solvers.protocol import SingularJacobian
from ..solvers.space import Vector
from .matrices import Resources
from .mumps import room_for_retry
from .options import PREFIX, installed
from .settings import Recipe, Traits, recipes
from .working_matrix import SolverContext, Source, WorkingMatrix

CHECKED_SOLVES = 4  # after these, a factorisation is trusted


class LinearSolver:
    """After the matrix changes, the old factorisation serves as a preconditioner. It is
    renewed once the extra iterations have cost as much as renewing it does.
    """

    def __init__(self, context: SolverContext) -> None:
        self._context = context
        self._working = WorkingMatrix(context.fixed, context.resources)
        self._ksp: PETSc.KSP = None
        self._recipe = Recipe({}, 0)
        self._untried: list[Recipe] = []
        self._stale, self._checks = False, 0
        self._wasted = math.inf
        self._pace = 0.0  # iterations per digit with a fresh preconditioner
        self._room: int | None = None
        context.resources.callback(self._destroy)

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
            elif room := room_for_retry(self._ksp.getPC()):
                self._room = room
                self._rebuild()
            else:
                self._wasted = math.inf
                raise SingularJacobian("the linearised state equation is singular or not finite")
        return solution

    def prepare(self, source: Source) -> None:
        if self._working.load(source):
            self._stale = True
            if self._wasted < self._recipe.rebuild_cost:
                symmetric = not self._recipe.is_direct and self._working.is_symmetric()
                self._choose_krylov_method(symmetric)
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

    @property
    def _mat(self) -> PETSc.Mat:
        return self._working.mat

    def _rebuild(self) -> None:
        traits = Traits(
            size=self._mat.getSize()[0],
            dimension=self._context.dimension,
            ranks=self._mat.comm.size,
            symmetric=self._working.is_symmetric(),
            elliptic=self._context.multigrid_suits and self._working.diagonal().min()[1] > 0,
            changes=self._context.changes,
            room=self._room,
        )
        choices = recipes(traits, self._context.overrides)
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
            self._ksp.setOptionsPrefix(PREFIX)
            if not recipe.is_direct:
                self._attach_near_null_space()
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
        self._context.counts["factorizations"] += 1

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
        ksp, recipe, (b, x, _) = self._ksp, self._recipe, self._working.vectors
        b.array_w[:] = rhs
        size = b.norm()
        if not 0 < size < math.inf:
            return None if size else np.zeros_like(rhs)
        direct = ksp.getType() == "preonly"
        if guess is not None and not direct:
            x.array_w[:] = guess
            residual = self._working.residual(b, x, transpose)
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
            self._context.counts["krylov_iterations"] += iterations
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
            residual = self._working.residual(b, x, transpose)
            if not residual.norm() <= (recipe.trusted_residual if direct else 1e2) * size:
                return None
        return x.array.copy()

    def _attach_near_null_space(self) -> None:
        if modes := self._context.near_null_space():
            with Resources() as scratch:
                vectors = [scratch.own(self._mat.createVecRight()) for _ in modes]
                for vector, mode in zip(vectors, modes, strict=True):
                    vector.array_w[:] = mode
                space = PETSc.NullSpace().create(vectors=vectors, comm=self._mat.comm)
                self._mat.setNearNullSpace(scratch.own(space))

    @contextmanager
    def _options_installed(self) -> Iterator[None]:
        options = self._recipe.options
        try:
            with installed(options):
                yield
                given = [key for key in self._context.overrides if key in options]
                unused = [key for key in given if not PETSc.Options().used(PREFIX + key)]
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused the options {options}: {error}") from error
        if unused and self._mat.comm.rank == 0:
            warnings.warn(f"PETSc did not use the options {unused}.", stacklevel=2)

    def _warn_of_fallback(self) -> None:
        if self._context.overrides and self._mat.comm.rank == 0:
            message = f"The linear solver {self._context.overrides} failed; trying a direct one."
            warnings.warn(message, stacklevel=2)

    def _destroy(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
