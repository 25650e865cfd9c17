"""A solver whose factorisation or preconditioner outlives the matrix that it was made for."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from ..solvers.protocol import SingularJacobian
from ..solvers.space import Vector
from . import mumps
from .block_matrix import copy_values
from .context import Factorization, SolverContext, Source
from .matrices import Resources, through
from .options import PREFIX, installed, refuse_misspelt_types, unused
from .preconditioners import Preconditioners
from .refinement import Refinement
from .renewal import Renewal
from .settings import MOST_INSTANCES, Recipe, Traits, recipes
from .structure import structure_of
from .working_matrix import WorkingMatrix

# After so many that were exact, a factorisation is trusted. For new values, one more must be.
CHECKED_SOLVES = 4
MOST_ITERATIONS = 1000  # in one run of the KSP
TRUE_RESIDUAL_METHODS = ("cg", "gmres", "bcgs")  # PETSc's default is the preconditioned one
REASONS = PETSc.KSP.ConvergedReason
INDEFINITE = REASONS.DIVERGED_INDEFINITE_MAT, REASONS.DIVERGED_INDEFINITE_PC


class LinearSolver:
    """It tries its recipes in turn, and calls a matrix singular only if the last one fails."""

    def __init__(self, context: SolverContext) -> None:
        self._context = context
        self.matrix = WorkingMatrix(context, context.resources)
        self._owned = context.resources.enter_context(Resources())
        self._preconditioners = Preconditioners(self.matrix, context.resources)
        self._ksp: PETSc.KSP = None
        """None also if PETSc could not set the recipe up."""
        self._recipe = Recipe("none", {"pc_type": "none"}, 0)
        self._failed: set[str] = set()
        self._renewal, self._exact_solves = Renewal(self._recipe), 0
        self._room: int | None = None
        self._is_definite = True
        """Whether CG has yet to meet a matrix or a preconditioner that is not."""

    def solve(
        self,
        source: Source,
        rhs: Vector,
        rtol: float,
        guess: Vector | None = None,
        transpose: bool = False,
    ) -> Vector:
        self.prepare(source)
        while True:
            if transpose and not (self._recipe.is_direct and self._recipe.has_transpose):
                transpose = not self.matrix.is_symmetric()
            if transpose and not self._recipe.has_transpose:
                return self._of_transpose.solve(Transposed(source), rhs, rtol, guess)
            if (solution := self._attempt(rhs, rtol, guess, transpose)) is not None:
                self._context.given_up.update(self._failed)
                return solution
            self._recover()

    def prepare(self, source: Source) -> None:
        is_new = self.matrix.load(source)
        if self._renewal.is_due(is_new) or self._ksp is None:
            self._rebuild()
        elif is_new:
            self._choose_krylov_method()

    @property
    def bytes(self) -> float:
        """The memory that this solver holds on the fullest rank, roughly."""
        matrix = 12 * self._mat.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
        copies = 1 if self._recipe.has_transpose or self.matrix.is_symmetric() else 2
        if self._ksp is None or (pc := self._ksp.getPC()).getType() not in ("lu", "cholesky"):
            is_mirrored = self._recipe.splits_fields and not self.matrix.is_symmetric()
            return (5 + is_mirrored) * matrix * copies
        factor = pc.getFactorMatrix()
        if pc.getFactorSolverType() == "mumps":
            return matrix + 1e6 * max(factor.getMumpsInfog(mumps.NEEDED_MEGABYTES), 1)
        return (matrix + 12 * factor.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]) * copies

    @property
    def most_instances(self) -> float:
        return math.inf if self.factorization is Factorization.NATIVE else MOST_INSTANCES

    @property
    def factorization(self) -> Factorization | None:
        if self._recipe.name == "native":
            return Factorization.NATIVE
        return Factorization.MUMPS if self._recipe.is_direct else None

    @property
    def is_elliptic(self) -> bool:
        return self._structure.is_elliptic

    @property
    def _mat(self) -> PETSc.Mat:
        return self.matrix.mat

    @cached_property
    def _of_transpose(self) -> "LinearSolver":
        """Many of PETSc's preconditioners cannot be applied transposed, and some crash then."""
        return LinearSolver(self._context)

    def _recover(self) -> None:
        """After a failed solve: renew the preconditioner, or take the next recipe, or raise."""
        recipe, overrides = self._recipe, self._context.overrides
        pc = None if self._ksp is None else self._ksp.getPC()
        if self._renewal.is_stale:
            pass
        elif pc and (room := mumps.room_for_retry(pc)):
            self._room = room
        elif not self._is_last:
            self._failed.add(recipe.name)
            if recipe.name == "user" and self._mat.comm.rank == 0:
                warnings.warn(
                    f"The linear solver {overrides} failed; trying the default.", stacklevel=2
                )
        else:
            tried, self._failed = self._failed, set()
            if pc:
                mumps.refuse_if_out_of_memory(pc, "the state Jacobian", tried)
            self._discard()  # PETSc never again calls a MUMPS that has failed
            raise SingularJacobian("the linearised state equation is singular or not finite")
        self._rebuild()

    def _rebuild(self) -> None:
        context, working = self._context, self.matrix
        working.equilibrate()
        self._structure = structure_of(working)
        traits = Traits(
            size=self._mat.getSize()[0],
            dimension=context.dimension,
            ranks=self._mat.comm.size,
            symmetric=working.is_symmetric(),
            structure=self._structure,
            changes=context.changes,
            factorization=context.factorization,
            room=self._room,
        )
        *earlier, last = recipes(traits, context.overrides)
        left = [each for each in earlier if each.name not in self._failed | context.given_up]
        self._is_last = not left
        self._build(left[0] if left else last)

    def _build(self, recipe: Recipe) -> None:
        keeps_analysis = self._ksp is not None and recipe == self._recipe and recipe.is_direct
        self._recipe, self._renewal = recipe, Renewal(recipe, self._renewal.solves)
        self._exact_solves = min(self._exact_solves, CHECKED_SOLVES - 1) if keeps_analysis else 0
        self._context.counts["factorizations"] += 1
        if keeps_analysis and not self._ksp.getPC().getFailedReason():
            self._ksp.setOperators(self._mat)  # without this, KSP sees no need to refactorise
            self._choose_krylov_method()
            self._ksp.getPC().setReusePreconditioner(False)
            self._ksp.setUp()
        elif not self._set_up():
            return
        self._ksp.getPC().setReusePreconditioner(True)

    def _set_up(self) -> bool:
        """A new KSP. Returns whether PETSc could make it."""
        recipe = self._recipe
        self._discard()
        ksp = self._ksp = self._owned.own(PETSc.KSP().create(self._mat.comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._mat)
        options = recipe.options
        if recipe.is_direct and (limit := mumps.memory_limit(self._mat, self._context.dimension)):
            options = {f"mat_mumps_icntl_{mumps.MOST_MEGABYTES}": str(limit), **options}
        try:
            with installed(options):
                self._choose_krylov_method()
                self._preconditioners.set_up(ksp, recipe, self._structure, self._owned)
                ignored = unused(recipe.given)
        except PETSc.Error:
            refuse_misspelt_types(recipe.options)
            if recipe.name != "user":
                raise
            self._discard()
            return False
        if ignored and self._mat.comm.rank == 0:
            names = [split.name for split in self.matrix.splits]
            hint = f" The fields are {names}." if "fieldsplit" in "".join(ignored) else ""
            warnings.warn(f"PETSc did not use the options {ignored}.{hint}", stacklevel=2)
        return True

    def _discard(self) -> None:
        self._owned.close()
        self._ksp = None

    def _choose_krylov_method(self) -> None:
        ksp, recipe = self._ksp, self._recipe
        if (method := recipe.options.get("ksp_type")) is not None:
            pass
        elif recipe.is_direct:
            method = "fgmres" if self._renewal.is_stale or recipe.is_rough else "preonly"
        elif recipe.keeps_symmetry and self._is_definite and self.matrix.is_symmetric():
            method = "cg"
        else:  # a fieldsplit or a cycle may hold Krylov methods
            method = "fgmres" if recipe.options["pc_type"] in ("fieldsplit", "mg") else "gmres"
        if method == ksp.getType():
            return
        ksp.setType(method)
        is_free = not {"ksp_norm_type", "ksp_pc_side"} & recipe.options.keys()
        if method in TRUE_RESIDUAL_METHODS and is_free:
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)

    def _attempt(
        self, rhs: Vector, rtol: float, guess: Vector | None, transpose: bool
    ) -> Vector | None:
        if self._ksp is None:
            return None
        if self.matrix.factors is None:
            return self._attempt_scaled(rhs, rtol, guess, transpose)
        rows, columns = self.matrix.scaling(transpose)
        guess = None if guess is None else guess / columns
        solution = self._attempt_scaled(rows * rhs, rtol, guess, transpose)
        return None if solution is None else columns * solution

    def _attempt_scaled(
        self, rhs: Vector, rtol: float, guess: Vector | None, transpose: bool
    ) -> Vector | None:
        is_fresh = self._recipe.is_exact and not self._renewal.is_stale
        if is_fresh and self._exact_solves >= CHECKED_SOLVES:
            return self._substitute(rhs, transpose)
        system = Refinement(self.matrix, rhs, transpose)
        if not 0 < system.size < math.inf:
            return None if system.size else np.zeros_like(rhs)
        correct = partial(self._correct, transpose=transpose)
        if is_fresh:
            # A factorisation of a singular matrix often "succeeds".
            if (guess := correct(rhs, rtol)) is None:
                return None
            if system.is_exact(guess):
                self._exact_solves += 1
                return guess
        elif guess is not None:
            guess = guess.copy()
        elif self._recipe.is_exact:  # for a loose solve, old factors often need no iteration
            guess = self._substitute(rhs, transpose)
        return system.solve(correct, rtol, guess)

    def _substitute(self, rhs: Vector, transpose: bool) -> Vector:
        pc = self._ksp.getPC()
        return through(pc.applyTranspose if transpose else pc.apply, rhs, self.matrix.vectors)

    def _correct(self, residual: Vector, reduction: float, transpose: bool) -> Vector | None:
        """One run of the KSP."""
        ksp, recipe, (b, x, _) = self._ksp, self._recipe, self.matrix.vectors
        digits = -math.log10(reduction)
        patience = self._renewal.patience(digits)
        limit = int(recipe.options.get("ksp_max_it") or MOST_ITERATIONS)
        ksp.setTolerances(rtol=reduction, atol=0.0, divtol=1e30, max_it=int(min(limit, patience)))
        b.array_w[:] = residual
        if is_mirrored := transpose and recipe.splits_fields:
            ksp.setOperators(self.matrix.for_transposed_products(), self._mat)
        try:
            (ksp.solveTranspose if transpose else ksp.solve)(b, x)
        except PETSc.Error:
            if recipe.name != "user":
                raise
            self.matrix.renew_vectors()
            return None
        finally:
            if is_mirrored:
                ksp.setOperators(self._mat)
        iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        if not (recipe.is_exact and ksp.getType() == "preonly"):
            self._context.counts["krylov_iterations"] += iterations
        self._renewal.record(iterations, digits)
        if reason in INDEFINITE and self._is_definite:
            self._is_definite = False
            self._choose_krylov_method()
            return self._correct(residual, reduction, transpose)
        is_restart = reason == REASONS.DIVERGED_MAX_IT and limit < patience
        return x.array_r.copy() if reason > 0 or is_restart else None


@dataclass(frozen=True)
class Transposed:
    source: Source

    @property
    def version(self) -> object:
        return self.source.version

    def copy_into(self, mat: PETSc.Mat | None) -> PETSc.Mat:
        with Resources() as scratch:
            transposed = scratch.own(self.source.copy_into(None)).transpose(PETSc.Mat())
            return transposed if mat is None else copy_values(scratch.own(transposed), mat)
