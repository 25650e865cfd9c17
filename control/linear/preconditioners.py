"""Sets a KSP up by a recipe: PETSc's options first, and our cycles wherever they leave a gap."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..solvers.space import Vector
from .context import Family, Split
from .fieldsplit import PRIMAL, schur_preconditioner
from .matrices import Resources
from .multigrid.cycles import Cycles, describe_to_gamg, preconditioner, self_adjoint
from .options import PREFIX, Options, installed
from .settings import Recipe
from .sparser import partly_lumped
from .structure import Structure
from .working_matrix import WorkingMatrix


class Preconditioners:
    def __init__(self, matrix: WorkingMatrix, resources: Resources) -> None:
        self._matrix, self._resources = matrix, resources
        self._cycles: dict[Split, Cycles] = {}

    def set_up(
        self, ksp: PETSc.KSP, recipe: Recipe, structure: Structure, resources: Resources
    ) -> None:
        """The recipe's options are installed. `resources` owns what lives as long as the KSP."""
        mat, splits, kind = self._matrix.mat, self._matrix.splits, recipe.options["pc_type"]
        if len(splits) == 1 and not recipe.is_direct:
            describe_to_gamg(mat, splits[0], self._units(splits[0]))
        if recipe.splits_fields and len(splits) > 1:
            self._set_up_fields(ksp, recipe, structure, resources)
        else:
            ksp.setFromOptions()
            if kind == "mg" and "pc_type" not in recipe.given:
                ksp.setPC(self._for_field(splits[0], mat, resources))
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
        if recipe.given and not recipe.is_direct:  # inner solvers read options when they first run
            b, x, _ = self._matrix.vectors
            b.set(0.0)
            ksp.getPC().apply(b, x)

    def _set_up_fields(
        self, ksp: PETSc.KSP, recipe: Recipe, structure: Structure, resources: Resources
    ) -> None:
        """Gauss-Seidel over the primal fields, inside a Schur factorisation for a multiplier."""
        primal, pc = structure.primal, ksp.getPC()
        default = "schur" if len(structure.multipliers) == 1 and primal else "multiplicative"
        is_schur = recipe.options.get("pc_fieldsplit_type", default) == "schur"
        groups = {split.name: [split] for split in self._matrix.splits}
        defaults: Options = {"pc_fieldsplit_type": default}
        if is_schur and default == "schur":
            (multiplier,) = structure.multipliers
            first = PRIMAL if len(primal) > 1 else primal[0].name
            groups = {first: list(primal), multiplier.name: [multiplier]}
        if is_schur:
            defaults |= {"pc_fieldsplit_schur_fact_type": "upper"}
            defaults |= {"pc_fieldsplit_schur_precondition": "selfp"}
        for name in groups:
            if not self._is_users(name, recipe):
                defaults |= {f"fieldsplit_{name}_pc_type": "none"}
            defaults |= {f"fieldsplit_{name}_ksp_type": "preonly"}
        pc.setType("fieldsplit")
        first_row = self._matrix.mat.getOwnershipRange()[0]
        for name, group in groups.items():
            rows = first_row + np.concatenate([split.entries.ravel() for split in group])
            pc.setFieldSplitIS((name, self._index_set(rows, group, resources)))
        with installed({key: defaults[key] for key in defaults.keys() - recipe.options.keys()}):
            ksp.setFromOptions()
            pc.setUp()
        solvers = list(map(resources.own, pc.getFieldSplitSubKSP()))
        for index, ((name, group), solver) in enumerate(zip(groups.items(), solvers, strict=True)):
            block = list(map(resources.own, solver.getOperators()))[1]
            if len(group) == 1 and not (is_schur and index):
                describe_to_gamg(block, group[0], self._units(group[0]))
            if self._is_users(name, recipe):
                continue
            if is_schur and index:
                solver.setPC(schur_preconditioner(recipe.schur, solver.getPC(), resources))
            else:
                solver.setPC(self._for_group(group, block, resources))

    @staticmethod
    def _is_users(name: str, recipe: Recipe) -> bool:
        return f"fieldsplit_{name}_pc_type" in recipe.given

    def _for_group(self, group: Sequence[Split], mat: PETSc.Mat, resources: Resources) -> PETSc.PC:
        """`mat` holds the fields one after the other."""
        if len(group) == 1:
            return self._for_field(group[0], mat, resources)
        pc = resources.own(PETSc.PC().create(mat.comm))
        pc.setOptionsPrefix(f"{PREFIX}fieldsplit_{PRIMAL}_")
        pc.setOperators(mat)
        pc.setType("fieldsplit")
        first = mat.getOwnershipRange()[0]
        for split in group:
            rows, first = first + np.arange(split.entries.size), first + split.entries.size
            pc.setFieldSplitIS((split.name, self._index_set(rows, [split], resources)))
        pc.setUp()
        for split, solver in zip(group, map(resources.own, pc.getFieldSplitSubKSP()), strict=True):
            block = list(map(resources.own, solver.getOperators()))[1]
            solver.setPC(self._for_field(split, block, resources))
        return pc

    def _for_field(self, split: Split, mat: PETSc.Mat, resources: Resources) -> PETSc.PC:
        if split.family is not Family.LAGRANGE:
            return preconditioner(mat, {"pc_type": "bjacobi"}, resources)
        matrix = self._matrix
        if split not in self._cycles:
            self._cycles[split] = Cycles(split, matrix.comm, matrix.free, self._resources)
        cycles, units, is_symmetric = self._cycles[split], self._units(split), matrix.is_symmetric()
        if len(matrix.splits) == 1 or not (is_symmetric or matrix.has_symmetric_block(split)):
            return cycles.for_matrix(mat, units, is_symmetric, resources)
        near = partly_lumped(mat, resources) if len(units) == 1 else mat
        return self_adjoint(cycles.for_matrix(near, units, is_symmetric, resources), mat, resources)

    def _index_set(
        self, rows: np.ndarray, group: Sequence[Split], resources: Resources
    ) -> PETSc.IS:
        indices = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), self._matrix.mat.comm)
        indices.setBlockSize(group[0].entries.shape[1] if len(group) == 1 else 1)
        return resources.own(indices)

    def _units(self, split: Split) -> Vector:
        factors, part = self._matrix.factors, self._matrix.components.of_split[split]
        return np.ones(split.entries.shape[1]) if factors is None else factors[1, part]
