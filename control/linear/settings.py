"""Which PETSc solver to try first, and which next."""

import math
from dataclasses import dataclass
from functools import cache

from petsc4py import PETSc

from . import mumps
from .matrices import Resources
from .options import PREFIX, Options, installed

FACTORIZATIONS = ("lu", "cholesky", "qr", "svd", "redundant")

# Unknowns from which multigrid on lattices is tried first, by dimension.
LATTICE_FROM = {1: math.inf, 2: 20_000, 3: 3_000}
# Unknowns up to which a factorisation, reused for tens of solves, beats algebraic multigrid.
DIRECT_LIMIT = {1: math.inf, 2: 2_000_000, 3: 30_000}
# Up to here PETSc's own factorisation, with its quicker solves, beats that of MUMPS.
NATIVE_LIMIT = {1: math.inf, 2: 20_000, 3: 1_000}
# From here on, single precision is worth it: it halves the factors, and solves read them sooner.
ROUGH_FROM = {1: math.inf, 2: 100_000, 3: 10_000}


@dataclass(frozen=True)
class Recipe:
    options: Options
    rebuild_cost: float
    """What a new factorisation or preconditioner costs, in applications of it."""
    trusted_residual: float = 1e-2
    """A direct solve that leaves a larger relative residual has failed."""

    @property
    def is_rough(self) -> bool:
        """Whether even a fresh factorisation is only a preconditioner."""
        return self.options.get("pc_precision") == "single"

    @property
    def is_direct(self) -> bool:
        return self.options["pc_type"] in FACTORIZATIONS


@dataclass(frozen=True)
class Traits:
    """What decides the choice of a solver."""

    size: int
    dimension: int
    ranks: int
    symmetric: bool
    elliptic: bool
    """A positive diagonal, in a space where algebraic multigrid usually works."""
    changes: bool
    """Whether its factorisation will mostly serve for other matrices."""
    room: int | None = None
    """For MUMPS' delayed pivots, once the usual room has proved too small."""


def recipes(traits: Traits, overrides: Options) -> list[Recipe]:
    """Solvers in the order to try them. The last one pivots, and is never the user's."""
    factorization = "cholesky" if traits.symmetric else "lu"
    cost = 0 if traits.size < 1000 else 12 if traits.dimension < 3 else 50
    pivoting = Recipe(_pivoting(factorization, traits), cost)
    if overrides.get("pc_type") in ("lu", "cholesky"):
        first = Recipe(_pivoting(str(overrides["pc_type"]), traits), pivoting.rebuild_cost)
    elif "pc_type" in overrides or (
        traits.elliptic and traits.size > DIRECT_LIMIT[traits.dimension]
    ):
        first = Recipe({"pc_type": "gamg", "ksp_max_it": "1000"}, 30)
    elif traits.ranks == 1 and traits.elliptic and traits.size <= NATIVE_LIMIT[traits.dimension]:
        native: Options = {"pc_type": factorization, "pc_factor_mat_ordering_type": "nd"}
        cheap = traits.size < 1000 or traits.dimension == 1
        first = Recipe(native, 0 if cheap else 30, trusted_residual=1e-6)
        first = pivoting if any(key.startswith("mat_mumps") for key in overrides) else first
    elif (
        traits.changes
        and traits.elliptic
        and traits.size > ROUGH_FROM[traits.dimension]
        and _has_single_precision()
    ):
        single: Options = {"pc_precision": "single", "ksp_max_it": "30"}
        first = Recipe(pivoting.options | single, pivoting.rebuild_cost)
    else:
        first = pivoting
    first = Recipe(first.options | overrides, first.rebuild_cost, first.trusted_residual)
    return [first] if first == pivoting else [first, pivoting]


@cache
def _has_single_precision() -> bool:
    """PETSc has it from 3.25 on, if MUMPS was built with it."""
    if PETSc.Sys.getVersion() < (3, 25) or not PETSc.Sys.hasExternalPackage("mumps"):
        return False
    with Resources() as scratch:
        mat = scratch.own(
            PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], [1.0]), comm=PETSc.COMM_SELF)
        )
        pc = scratch.own(PETSc.PC().create(PETSc.COMM_SELF))
        pc.setOptionsPrefix(PREFIX)
        pc.setOperators(mat)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        scratch.enter_context(installed({"pc_precision": "single"}))
        try:
            pc.setUp()
        except PETSc.Error:
            return False
    return True


def _pivoting(factorization: str, traits: Traits) -> Options:
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "lu"}
    room = traits.room or (mumps.ELLIPTIC_ROOM if traits.elliptic else mumps.INDEFINITE_ROOM)
    options: Options = {
        "pc_type": factorization,
        "pc_factor_mat_solver_type": "mumps",
        # In 2D, minimum fill is found much sooner than a nested dissection, and is as good.
        "mat_mumps_icntl_7": "2" if traits.dimension < 3 else "7",
        "mat_mumps_icntl_14": str(room),
    }
    if traits.room:
        options["mat_mumps_cntl_1"] = str(mumps.LAX_PIVOTING)
    return options
