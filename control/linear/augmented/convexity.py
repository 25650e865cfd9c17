"""Whether a Hessian is positive semidefinite, without the signs of a factorisation's pivots."""

import numpy as np

from ...solvers.space import Space, Vector
from ...solvers.trust_region import Exit, truncated_cg
from .blocks import KktBlocks

SHIFT = 1e-10  # of the diagonal: well above the round-off in a seminorm's least eigenvalue
TOLERANCE = 1e-6  # a random load has more than this along each eigenvector
MOST_ITERATIONS = 10_000  # a Laplacian takes a few for each node along an edge of the domain


class Convexity:
    """Conjugate gradients cannot solve for a random load without meeting any negative curvature."""

    def __init__(self) -> None:
        self._version: object = None
        self._answer = False

    def holds(self, kkt: KktBlocks, raised: Vector | float, positive: Vector) -> bool:
        """With `raised` added to the diagonal. `positive` stands in where that is zero."""
        if self._version != (version := kkt.hessian_version):
            hessian, diagonal = kkt.hessian_product(), kkt.hessian_diagonal()
            sizes = np.where(diagonal > 0, diagonal, positive)
            space, shift = Space(kkt.comm, sizes), raised + SHIFT * sizes
            found = truncated_cg(
                space,
                np.sqrt(sizes) * space.random(),
                lambda step: hessian(step) + shift * step,
                lambda load: load / sizes,
                rtol=TOLERANCE,
                limit=MOST_ITERATIONS,
            )
            self._version, self._answer = version, found.exit is Exit.CONVERGED
        return self._answer
