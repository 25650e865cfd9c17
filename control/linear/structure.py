"""What kind of system a matrix is, as its fields' elements and its blocks' sizes tell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .context import Family, Split
from .working_matrix import WorkingMatrix

# Of a field's coupling through another, against its own block. First derivatives, as between
# velocity and pressure, give about 1; terms without derivatives vanish with the mesh width.
STRONG_COUPLING = 0.03


@dataclass(frozen=True)
class Structure:
    splits: Sequence[Split]
    multipliers: Sequence[Split]
    """Fields whose own block is zero, or is outweighed by their Schur complement."""
    is_positive: bool
    """Whether the primal fields have a positive diagonal."""

    @property
    def primal(self) -> list[Split]:
        return [split for split in self.splits if split not in self.multipliers]

    @property
    def is_elliptic(self) -> bool:
        """Whether multigrid usually works on each field."""
        is_nodal = all(split.family is Family.LAGRANGE for split in self.primal)
        return is_nodal and self.is_positive and not self.multipliers

    @property
    def has_block_preconditioner(self) -> bool:
        families = {split.family for split in self.primal}
        if not self.is_positive or Family.CURL in families or len(self.multipliers) > 1:
            return False
        if self.multipliers:
            return any(split.is_vector for split in self.primal)
        return len(self.primal) > 1 and Family.LAGRANGE in families


def structure_of(matrix: WorkingMatrix) -> Structure:
    splits, parts = matrix.splits, matrix.components.of_split
    not_positive = matrix.components.sums(matrix.free & ~(matrix.diagonal().array_r > 0))
    is_positive = {split: not not_positive[parts[split]].any() for split in splits}
    multipliers = []
    if len(splits) > 1:
        squares = matrix.block_squares()

        def norm(rows: Split, columns: Split) -> float:
            return float(np.sqrt(squares[parts[rows], parts[columns]].sum()))

        for split in splits:
            partners = [other for other in splits if other.is_vector and not split.is_vector]
            # The stabilised pressure of a symmetric flow has a negative block, however strong.
            least = STRONG_COUPLING * is_positive[split] * norm(split, split)
            if not norm(split, split) or any(
                norm(split, other) * norm(other, split) > least * norm(other, other)
                for other in partners
            ):
                multipliers.append(split)
    primal = [split for split in splits if split not in multipliers]
    return Structure(splits, multipliers, all(is_positive[split] for split in primal))
