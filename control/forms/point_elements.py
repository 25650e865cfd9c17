"""Elements that hold one value for each quadrature point of an integral."""

from functools import cache
from itertools import count
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from ..solvers.space import Vector

WORST_CONDITION = 1e4  # of the interpolation, so that the points' values stay apart to round-off


def at_quadrature_points(integral: ufl.Integral) -> Any:
    """None, unless it is over cells or facets, with a standard rule."""
    rule, kind = integral.metadata(), integral.integral_type()
    cell = basix.CellType[integral.ufl_domain().ufl_cell().cellname]
    if list(rule) != ["quadrature_degree"]:
        return None
    if kind == "cell":
        return basix.ufl.quadrature_element(cell, degree=rule["quadrature_degree"])
    has_like_facets = len(set(basix.cell.subentity_types(cell)[-2])) == 1
    return (
        _on_facets(cell, rule["quadrature_degree"]) if "facet" in kind and has_like_facets else None
    )


@cache
def _on_facets(cell: basix.CellType, degree: int) -> Any:
    """Basix has quadrature elements for cells only. These polynomials are 1 at one of the facets'
    points and 0 at the others, which is all that a facet integral sees of them.
    """
    points, topology = _facet_points(cell, degree), basix.topology(cell)
    for order in count(1):
        values = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, order, points).T
        _, singular, span = np.linalg.svd(values, full_matrices=False)
        if len(span) == len(points) and singular[0] <= WORST_CONDITION * singular[-1]:
            break
    nodes = [[points[:0] for _ in entities] for entities in topology]
    functionals = [[np.zeros((0, 1, 0, 1)) for _ in entities] for entities in topology]
    nodes[-1], functionals[-1] = [points], [np.eye(len(points))[:, np.newaxis, :, np.newaxis]]
    return basix.ufl.custom_element(
        cell,
        [],
        span,
        nodes,
        functionals,
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.L2,
        discontinuous=True,
        embedded_subdegree=-1,
        embedded_superdegree=order,
    )


def _facet_points(cell: basix.CellType, degree: int) -> Vector:
    corners = basix.geometry(cell)[basix.topology(cell)[-2]]
    if cell == basix.CellType.interval:
        return corners[:, 0]
    own = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][0], degree)[0]
    edges = corners[:, 1 : 1 + own.shape[1]] - corners[:, :1]
    return np.vstack(corners[:, :1] + own @ edges)
