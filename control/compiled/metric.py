"""Diagonal L2 inner products for states and controls.

The weights are the mass matrix's diagonal, since its row sums vanish for P2. A control is
measured where it acts: one that only appears in `ds` gets the mass of those facets.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from ..forms.assembly import global_value, owned_vector
from ..forms.calculus import compilable_pieces
from ..solvers.space import Vector
from ..unknowns.field import Field
from .kernels import Compiler


def cell_weights(compiler: Compiler, field: Field) -> Vector:
    dx = ufl.dx(field.space.mesh)
    if field.is_uniform:  # UFL takes minutes to split a mass matrix of many numbers into blocks
        return np.full(field.size, global_value(compiler.compile(1 * dx, "The volume")))
    return _mass_diagonal(compiler, field, _square(field) * dx)


def control_weights(compiler: Compiler, field: Field, forms: Sequence[ufl.Form]) -> Vector:
    """The mass where the control acts: zero for values that no integral depends on."""
    integrals = [
        integral
        for form in forms
        for integral in form.integrals()
        if field.function in ufl.algorithms.extract_coefficients(integral)
    ]
    everywhere = any(
        integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"
        for integral in integrals
    )
    if everywhere or field.is_uniform:
        return cell_weights(compiler, field)
    masses = {}
    for integral in integrals:
        square = _square(field)
        if integral.integral_type() != "cell" and _has_gradient(integral, field):
            # A gradient on a facet reaches the values inside the cell.
            size = ufl.CellDiameter(field.space.mesh)
            square += size**2 * ufl.inner(*map(ufl.grad, _arguments(field)))
        if integral.integral_type() == "interior_facet":
            square = square("+") + square("-")
        key = integral.integral_type(), integral.subdomain_id(), id(integral.subdomain_data())
        masses[*key, square] = integral.reconstruct(integrand=square, metadata={})
    weights = np.zeros(field.size)
    for piece in compilable_pieces(ufl.Form(list(masses.values()))):
        weights += _mass_diagonal(compiler, field, piece)
    largest = max(field.comm.allgather(weights.max(initial=0.0)))
    return np.where(weights > 1e-24 * largest, weights, 0.0)


def _arguments(field: Field) -> tuple[ufl.Argument, ufl.Argument]:
    return ufl.TrialFunction(field.space), ufl.TestFunction(field.space)


def _square(field: Field) -> ufl.core.expr.Expr:
    return ufl.inner(*_arguments(field))


def _has_gradient(integral: ufl.Integral, field: Field) -> bool:
    expanded = ufl.algorithms.expand_derivatives(integral.integrand())
    gradients = ufl.algorithms.extract_type(expanded, ufl.classes.Grad)
    return any(gradient.ufl_operands[0] is field.function for gradient in gradients)


def _holds_tensors(space: fem.FunctionSpace) -> bool:
    parts = map(space.sub, range(space.num_sub_spaces)) if space.ufl_element().is_mixed else ()
    return len(space.value_shape) > 1 or any(map(_holds_tensors, parts))


def _mass_diagonal(compiler: Compiler, field: Field, mass: ufl.Form) -> Vector:
    what = "An inner product"
    # DOLFINx assembles a diagonal alone only over cells, without orienting the basis, and not
    # for tensors.
    on_cells = all(integral.integral_type() == "cell" for integral in mass.integrals())
    is_flat = not _holds_tensors(field.space)
    if on_cells and is_flat and not field.space.element.needs_dof_transformations:
        diagonal = owned_vector(compiler.compile(mass, what, part="diagonal"))
        return np.abs(diagonal)  # a quadrature weight may be negative
    mat = petsc.assemble_matrix(compiler.compile(mass, what))
    mat.assemble()
    vector = mat.getDiagonal()
    weights = np.abs(vector.array)
    vector.destroy()
    mat.destroy()
    return weights
