"""Which PETSc solver to try first, and which next."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

from petsc4py import PETSc

from . import mumps
from .context import Factorization, Family
from .fieldsplit import Schur, with_split_names
from .matrices import Resources
from .options import PREFIX, Options, installed
from .structure import Structure

FACTORIZATIONS = ("lu", "cholesky", "qr", "svd", "redundant")
# The method chooses each solve's accuracy, and a failure has its fallback.
NOT_THE_USERS = ("ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_error_if_not_converged")

# Unknowns from which multigrid on lattices is tried first, by dimension.
LATTICE_FROM = {1: math.inf, 2: 20_000, 3: 3_000}
# Unknowns up to which a factorisation, reused for tens of solves, beats algebraic multigrid.
DIRECT_LIMIT = {1: math.inf, 2: 2_000_000, 3: 30_000}
# The same against the multigrid of several components, and against a Schur complement's.
COUPLED_FROM = {1: math.inf, 2: 200_000, 3: 8_000}
SADDLE_FROM = {1: math.inf, 2: 1_000_000, 3: 30_000}
# Up to here PETSc's own factorisation, with its quicker solves, beats that of MUMPS.
NATIVE_LIMIT = {1: math.inf, 2: 20_000, 3: 1_000}
# From here on, single precision is worth it: it halves the factors, and solves read them sooner.
ROUGH_FROM = {1: math.inf, 2: 100_000, 3: 10_000}
# Iterations per digit. A factorisation is the quicker beyond the first at the sizes above, and its
# cost per unknown then grows about as their number does. The second is as good as divergence.
EVEN_PACE, SLOWEST_PACE = 15, 200
CHECK = 0.3  # what a true residual adds to a substitution with old factors, as a share
MOST_INSTANCES = 256  # of a solver that takes communicators, of which MPI has about two thousand
VISCOUS_PACE = 10  # beyond it, viscosity does not rule the flow


@dataclass(frozen=True)
class Recipe:
    name: str
    options: Options
    rebuild_cost: float
    """What a new factorisation or preconditioner costs, in applications of it."""
    slowest_pace: float = math.inf
    """The iterations per digit beyond which the next recipe is the better one."""
    schur: Schur = Schur.MASS
    given: tuple[str, ...] = ()
    """The options that are the user's."""
    avoids_transpose: bool = False

    @cached_property
    def is_rough(self) -> bool:
        """Whether even a fresh factorisation is only a preconditioner."""
        return self.options.get("pc_precision") == "single"

    @cached_property
    def is_exact(self) -> bool:
        return self.is_direct and not self.is_rough

    @property
    def overhead(self) -> float:
        """What iterating around an old factorisation adds to each substitution, as a share."""
        return 1.5 if self.name == "native" else CHECK if self.is_exact else 0.0

    @cached_property
    def is_direct(self) -> bool:
        return self.options["pc_type"] in FACTORIZATIONS

    @cached_property
    def has_transpose(self) -> bool:
        if not self.is_direct:
            return not self.given
        package = self.options.get("pc_factor_mat_solver_type", "petsc")
        can = self.options["pc_type"] in ("lu", "cholesky") and package in ("petsc", "mumps")
        return can and not self.avoids_transpose

    @property
    def splits_fields(self) -> bool:
        return self.options["pc_type"] == "fieldsplit"

    @property
    def keeps_symmetry(self) -> bool:
        return self.options["pc_type"] in ("gamg", "mg")


@dataclass(frozen=True)
class Traits:
    """What decides the choice of a solver."""

    size: int
    dimension: int
    ranks: int
    symmetric: bool
    structure: Structure
    changes: bool
    """Whether its factorisation will mostly serve for other matrices."""
    factorization: Factorization | None = None
    room: int | None = None
    """For MUMPS' delayed pivots, once the usual room has proved too small."""


def recipes(traits: Traits, overrides: Options) -> list[Recipe]:
    """Solvers in the order to try them. The last one pivots, and is never the user's."""
    direct = _direct(traits, "cholesky" if traits.symmetric else "lu")
    iterates = _largeness(traits) > 1 and traits.factorization is None
    defaults = [*_iterative(traits), *direct] if iterates else direct
    given = {key: value for key, value in overrides.items() if key not in NOT_THE_USERS}
    if not given:
        return defaults
    given, kind = with_split_names(given, traits.structure), given.get("pc_type")
    if kind == "eisenstat":  # the same preconditioner; PETSc's trick crashes on several ranks
        given["pc_type"] = "sor"
    has_fields = len(traits.structure.splits) > 1
    if kind in ("lu", "cholesky"):
        base = _direct(traits, kind)[-1]
    elif has_fields and (kind == "fieldsplit" or (not kind and "fieldsplit" in "".join(given))):
        base = _blocks(traits)[0]
    elif kind or any(key.startswith(("mg_", "pc_gamg")) for key in given):
        base = Recipe("", {"pc_type": "gamg"}, 30)
    else:
        base = direct[-1] if any(key.startswith("mat_mumps") for key in given) else defaults[0]
    if given.get("ksp_type") == "preonly" and (base.options | given)["pc_type"] in FACTORIZATIONS:
        del given["ksp_type"]  # as ours is, until the matrix changes
    options = base.options | given
    own = replace(base, name="user", options=options, slowest_pace=math.inf, given=tuple(given))
    return defaults[-1:] if options == defaults[-1].options else [own, *defaults]


def _largeness(traits: Traits) -> float:
    """Its size, against that from which an iterative solver pays."""
    structure = traits.structure
    is_scalar = sum(split.entries.shape[1] for split in structure.splits) == 1
    limits = SADDLE_FROM if structure.multipliers else DIRECT_LIMIT if is_scalar else COUPLED_FROM
    return traits.size / limits[traits.dimension]


def _slowest_pace(traits: Traits) -> float:
    return min(EVEN_PACE * _largeness(traits), SLOWEST_PACE)


def _iterative(traits: Traits) -> list[Recipe]:
    structure = traits.structure
    if structure.has_block_preconditioner:
        return _blocks(traits)
    if structure.is_elliptic:
        return [Recipe("multigrid", {"pc_type": "mg"}, 30, _slowest_pace(traits))]
    return []


def _blocks(traits: Traits) -> list[Recipe]:
    structure = traits.structure
    options: Options = {"pc_type": "fieldsplit", "ksp_gmres_restart": "100"}
    if not structure.multipliers:
        return [Recipe("blocks", options, 30, _slowest_pace(traits))]
    if any(split.family is Family.DIV for split in structure.primal):
        return [Recipe("Darcy", options, 30, _slowest_pace(traits), Schur.LAPLACIAN)]
    return [
        Recipe("Stokes", options, 30, VISCOUS_PACE, Schur.MASS),
        Recipe("Navier-Stokes", options, 30, _slowest_pace(traits), Schur.COMMUTATOR),
    ]


def _direct(traits: Traits, factorization: str) -> list[Recipe]:
    cost = 0 if traits.size < 1000 else 12 if traits.dimension < 3 else 50
    pivoting = Recipe("pivoting", _pivoting(factorization, traits), cost)
    if not traits.structure.is_elliptic:
        return [pivoting]
    if traits.factorization is Factorization.NATIVE:
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        options: Options = {"pc_type": factorization, "pc_factor_mat_ordering_type": ordering}
        return [Recipe("native", options, 100, avoids_transpose=True), pivoting]
    if traits.ranks == 1 and traits.size <= NATIVE_LIMIT[traits.dimension]:
        return [_native(traits, factorization), pivoting]
    if traits.changes and traits.size > ROUGH_FROM[traits.dimension] and _has_single_precision():
        return [Recipe("single", pivoting.options | {"pc_precision": "single"}, cost, 3), pivoting]
    return [pivoting]


def _native(traits: Traits, factorization: str) -> Recipe:
    """PETSc's own. A plain solve with LU takes half the time of one with Cholesky's factor, and a
    third of a transposed one. For a matrix that lasts, that is worth larger and further factors.
    """
    options: Options = {"pc_type": factorization, "pc_factor_mat_ordering_type": "nd"}
    if traits.size < 1000 or traits.dimension == 1:
        return Recipe("native", options, 0)
    if traits.changes:
        return Recipe("native", options, 20)
    return Recipe("native", options | {"pc_type": "lu"}, 20, avoids_transpose=True)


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
    usual = mumps.ELLIPTIC_ROOM if traits.structure.is_elliptic else mumps.INDEFINITE_ROOM
    # In 2D, minimum fill is found much sooner than a nested dissection, and is as good.
    ordering = mumps.MINIMUM_FILL if traits.dimension < 3 else mumps.ANY_ORDERING
    options: Options = {
        "pc_type": factorization,
        "pc_factor_mat_solver_type": "mumps",
        f"mat_mumps_icntl_{mumps.ORDERING}": str(ordering),
        "mat_mumps_icntl_14": str(traits.room or usual),
    }
    if traits.room:
        options["mat_mumps_cntl_1"] = str(mumps.LAX_PIVOTING)
    return options
