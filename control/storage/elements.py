"""How an element's coefficients in one cell change with the numbering of the mesh."""

from typing import Any

import basix
import numpy as np
import scipy

from ..solvers.space import Vector
from .pieces import Indices

ROUND_OFF = 1e-11  # of basix's tables


def describe(element: Any) -> str:
    """Equal for equal elements. It is stored, so it must not follow basix's own `repr`."""
    if element.is_mixed:
        return f"mixed({', '.join(map(describe, element.sub_elements))})"
    if element.is_real:
        return f"real {element.reference_value_shape}"
    if element.sub_elements:
        symmetric = "symmetric " * element.is_symmetric
        shape = "x".join(map(str, element.reference_value_shape))
        return f"{symmetric}{shape} of {describe(element.sub_elements[0])}"
    if element.is_quadrature:
        points = element.custom_quadrature()[0]
        return f"quadrature at {len(points)} points with moment {np.sum(points**3):.6f}"
    scalar = element.basix_element
    variants = {scalar.lagrange_variant.name, scalar.dpc_variant.name} - {"unset"}
    words = ["discontinuous"] * scalar.discontinuous + [f"{scalar.family.name}{scalar.degree}"]
    return " ".join([*words, *sorted(variants), f"with {scalar.dim} dofs"])


def is_oriented(element: Any) -> bool:
    """Whether its coefficients depend on the orientation of edges and faces.

    Mere permutations do not count, since DOLFINx builds them into the dofmap.
    """
    if element.is_quadrature or element.is_real:
        return False
    if element.sub_elements:
        return any(map(is_oriented, element.sub_elements))
    return not element.basix_element.dof_transformations_are_permutations


def cell_matrix(element: Any, vertices: Indices, stored_info: int, info: int) -> Vector:
    """From a stored cell's coefficients to ours. NaN if our points are not the stored ones.

    Our vertex i is the stored cell's `vertices[i]`. The infos are DOLFINx's cell permutations.
    """
    if element.is_mixed:
        return scipy.linalg.block_diag(
            *(cell_matrix(sub, vertices, stored_info, info) for sub in element.sub_elements)
        )
    if element.sub_elements:
        scalar = cell_matrix(element.sub_elements[0], vertices, stored_info, info)
        return np.kron(scalar, np.eye(element.block_size)).astype(np.float64)
    matrix = np.eye(element.dim)
    if (vertices != np.arange(len(vertices))).any():
        matrix = _rotation(element, vertices)
    if is_oriented(element):
        stored, ours = (_to_reference(element, each) for each in (stored_info, info))
        matrix = np.linalg.solve(ours, matrix @ stored)
    # Permutations and changes of sign are then exact.
    is_whole = np.abs(matrix - matrix.round()) < ROUND_OFF
    return np.array(np.where(is_whole, matrix.round(), matrix), dtype=np.float64)


def _to_reference(element: Any, info: int) -> Vector:
    transformation = np.eye(element.dim)
    element.basix_element.T_apply(transformation.reshape(-1), element.dim, int(info))
    return transformation.T


def _rotation(element: Any, vertices: Indices) -> Vector:
    """Interpolates the stored reference cell's basis in ours, which an affine map relates."""
    corners = basix.geometry(element.cell_type)
    affine = np.linalg.lstsq(np.column_stack([corners, np.ones(len(corners))]), corners[vertices])[
        0
    ]
    jacobian, shift = affine[:-1].T, affine[-1]
    if element.is_quadrature:
        points = element.custom_quadrature()[0]
        distances = np.linalg.norm((points @ jacobian.T + shift)[:, np.newaxis] - points, axis=2)
        is_same = distances < ROUND_OFF
        return np.where(is_same.any(axis=1, keepdims=True), is_same, np.nan)
    scalar = element.basix_element
    values = scalar.tabulate(0, scalar.points @ jacobian.T + shift)[0]
    count = len(values)
    pulled = scalar.pull_back(
        np.ascontiguousarray(values),
        np.tile(jacobian, (count, 1, 1)),
        np.full(count, np.linalg.det(jacobian)),
        np.tile(np.linalg.inv(jacobian), (count, 1, 1)),
    )
    return scalar.interpolation_matrix @ pulled.transpose(2, 0, 1).reshape(-1, element.dim)
