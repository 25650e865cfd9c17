"""Forms on a moved mesh, written on the fixed one."""

from functools import singledispatchmethod

import ufl
from dolfinx import fem
from ufl import classes, pullback
from ufl.algorithms import expand_derivatives, extract_type
from ufl.corealg.dag_traverser import DAGTraverser

from ..errors import ModelError
from ..forms.integral import PerVolume
from ..forms.quadrature import fix_quadrature

type Expr = classes.Expr


def pull_back(form: ufl.Form, displacement: fem.Function) -> ufl.Form:
    """What `form` assembles to, by the same quadrature, once x has moved to x + displacement."""
    moved, integrals = _Moved(displacement), []
    for integral in fix_quadrature(form).integrals():
        if not extract_type(integral.integrand(), PerVolume):
            moved.require_same_mesh(integral)
            integrand = moved(expand_derivatives(integral.integrand()))
            integral = integral.reconstruct(integrand * moved.stretch(integral.integral_type()))
        integrals.append(integral)
    return ufl.Form(integrals)


def deformation_gradient(displacement: fem.Function) -> Expr:
    return ufl.Identity(len(displacement)) + ufl.grad(displacement)


class _Moved(DAGTraverser):
    """Takes expressions in which derivatives are expanded, so that all are gradients."""

    def __init__(self, displacement: fem.Function) -> None:
        super().__init__()
        self._displacement, self._domain = displacement, displacement.function_space.ufl_domain()
        self._gradient = deformation_gradient(displacement)
        self._determinant = ufl.det(self._gradient)
        self._inverse = ufl.inv(self._gradient)
        self._area = ufl.cofac(self._gradient) * ufl.FacetNormal(self._domain)  # Nanson's formula
        self._area_ratio = ufl.sqrt(ufl.dot(self._area, self._area))

    def require_same_mesh(self, integral: ufl.Integral) -> None:
        domains = [integral.ufl_domain(), *ufl.domain.extract_domains(integral.integrand())]
        if any(domain != self._domain for domain in domains):
            raise ModelError("A Shape moves one mesh, but a form uses another, or a submesh.")

    def stretch(self, integral_type: str) -> Expr:
        """The moved measure over the fixed one."""
        ratios = {
            "cell": self._determinant,
            "exterior_facet": self._area_ratio,
            "interior_facet": self._area_ratio("+"),
            "vertex": 1,
        }
        if integral_type not in ratios:
            raise ModelError(f"A Shape cannot move a {integral_type} integral.")
        return ratios[integral_type]

    @singledispatchmethod
    def process(self, node: Expr) -> Expr:
        return self.reuse_if_untouched(node)

    @process.register
    def _(self, node: classes.Grad) -> Expr:
        return ufl.dot(ufl.grad(self(node.ufl_operands[0])), self._inverse)

    @process.register
    def _(self, node: classes.FormArgument) -> Expr:
        return self._mapped(node, node.ufl_element())

    @process.register
    def _(self, node: classes.GeometricQuantity) -> Expr:
        if isinstance(node, classes.SpatialCoordinate):
            return node + self._displacement
        if isinstance(node, classes.FacetNormal):
            return self._area / self._area_ratio
        is_affine = self._domain.is_piecewise_linear_simplex_domain()
        if isinstance(node, classes.CellVolume) and is_affine:
            return node * self._determinant
        raise ModelError(
            f"A Shape cannot move {type(node).__name__}. For the size of a straight triangle or "
            "tetrahedron, take a root of CellVolume."
        )

    def _mapped(self, value: Expr, element: ufl.AbstractFiniteElement) -> Expr:
        """The function with the same coefficients on the moved cell."""
        if _keeps_values(element):
            return value
        if element.is_mixed:
            entries: list[Expr] = []
            for part in element.sub_elements:
                size = ufl.FunctionSpace(self._domain, part).value_size
                own = ufl.as_vector([value[len(entries) + i] for i in range(size)])
                entries += self._mapped(own, part)
            return ufl.as_vector(entries)
        if len(value.ufl_shape) == 1 and element.pullback == pullback.contravariant_piola:
            return self._gradient * value / self._determinant
        if len(value.ufl_shape) == 1 and element.pullback == pullback.covariant_piola:
            return self._inverse.T * value
        raise ModelError(f"A Shape cannot move {element.family_name} elements.")


def _keeps_values(element: ufl.AbstractFiniteElement) -> bool:
    if element.sub_elements:
        return all(map(_keeps_values, element.sub_elements))
    return bool(element.pullback.is_identity)
