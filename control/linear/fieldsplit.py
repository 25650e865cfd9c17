"""The fields' names in PETSc's fieldsplit, and approximations of a Schur complement."""

import re
from collections.abc import Callable, Sequence
from enum import Enum, auto

import numpy as np
from petsc4py import PETSc

from ..solvers.space import Space
from .matrices import Resources
from .multigrid.cycles import algebraic_cycle
from .options import Options
from .structure import Structure

type Product = Callable[..., None]

PRIMAL = "primal"  # the split that holds all fields but the multiplier, if they are several


class Schur(Enum):
    """What stands for S = D - C A^-1 B. Each is made from L = D - C diag(A)^-1 B."""

    MASS = auto()
    """Viscous flow: the diagonal of L is like the pressure's mass matrix over the viscosity."""
    COMMUTATOR = auto()
    """Flow with inertia: the least-squares commutator of Elman, Howle, Shadid, Shuttleworth and
    Tuminaro."""
    LAPLACIAN = auto()
    """Darcy flow, where A is a mass matrix: L itself."""


def with_split_names(options: Options, structure: Structure) -> Options:
    """A field may also be called by its number, and those of a flow u and p."""
    splits = structure.splits
    if len(splits) == 1:
        return options
    aliases = {str(index): split.name for index, split in enumerate(splits)}
    if len(structure.primal) == len(structure.multipliers) == 1:
        aliases |= dict.fromkeys(("u", "velocity"), structure.primal[0].name)
        aliases |= dict.fromkeys(("p", "pressure"), structure.multipliers[0].name)
    aliases |= {split.name: split.name for split in splits}
    pattern = re.compile(rf"(?<=^fieldsplit_)({'|'.join(map(re.escape, aliases))})(?=_)")
    return {pattern.sub(lambda m: aliases[m[1]], key): value for key, value in options.items()}


def schur_preconditioner(kind: Schur, pc: PETSc.PC, resources: Resources) -> PETSc.PC:
    """For the PC of a fieldsplit's last split, whose matrices are S and L."""
    schur, lumped = map(resources.own, pc.getOperators())
    if kind is Schur.LAPLACIAN:
        return algebraic_cycle(lumped, resources)
    context = _Mass(lumped) if kind is Schur.MASS else _Commutator(schur, lumped, resources)
    shell = resources.own(PETSc.PC().createPython(context, lumped.comm))
    shell.setOperators(schur, lumped)
    return shell


class _Mass:
    """In an enclosed flow, one pinned value leaves the constant nearly free. It gets a term."""

    def __init__(self, lumped: PETSc.Mat) -> None:
        with Resources() as scratch:
            ones, product = map(scratch.own, lumped.createVecs())
            diagonal = lumped.getDiagonal(product).array_r.copy()
            self._space = Space(lumped.comm.tompi4py(), np.ones_like(diagonal))
            self._inverse = 1 / np.where(diagonal == 0, np.inf, diagonal)
            # A pinned row holds a diagonal entry only, and is no part of the constant.
            ones.set(1.0)
            lumped.mult(ones, product)
            self._constant = ones.array_w[:] = 1.0 * (product.array_r != diagonal)
            lumped.mult(ones, product)
            self._weight = 1 / (ones.dot(product) or np.inf)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        level = self._weight * self._space.dot(self._constant, rhs.array_r)
        solution.array_w[:] = self._inverse * rhs.array_r + level * self._constant

    applyTranspose = apply


class _Commutator:
    """S^-1 = L^-1 (D - C Q^-1 A Q^-1 B) L^-1, with Q = diag(A)."""

    def __init__(self, schur: PETSc.Mat, lumped: PETSc.Mat, resources: Resources) -> None:
        own = resources.own
        self._a, _, self._b, self._c, self._d = map(own, schur.getSchurComplementSubMatrices())
        self._cycle = algebraic_cycle(lumped, resources)
        self._diagonal = own(self._a.getDiagonal())
        self._velocities = [own(each) for each in self._a.createVecs()]
        self._pressure = own(lumped.createVecRight())

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        products = self._b.mult, self._a.mult, self._c.mult, self._d.multAdd
        self._apply(self._cycle.apply, products, rhs, solution)

    def applyTranspose(self, _: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        first = self._c.multTranspose, self._a.multTranspose, self._b.multTranspose
        self._apply(self._cycle.applyTranspose, (*first, self._d.multTransposeAdd), rhs, solution)

    def _apply(
        self, cycle: Product, products: Sequence[Product], rhs: PETSc.Vec, solution: PETSc.Vec
    ) -> None:
        gradient, momentum, divergence, add_own = products
        (force, velocity), pressure = self._velocities, self._pressure
        cycle(rhs, solution)
        gradient(solution, force)
        velocity.pointwiseDivide(force, self._diagonal)
        momentum(velocity, force)
        velocity.pointwiseDivide(force, self._diagonal)
        divergence(velocity, pressure)
        pressure.scale(-1)
        add_own(solution, pressure, pressure)
        cycle(pressure, solution)
