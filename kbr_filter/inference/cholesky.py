"""Pivoted incomplete Cholesky: G ≈ ΓΓᵀ in O(nr²), without forming G (Fine and Scheinberg, 2001)."""

from dataclasses import dataclass

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.inference.kernels import Similarity

# Below this share of the diagonal, what is left of G is rounding error.
RESIDUAL_FLOOR = 1e-13


@dataclass(frozen=True)
class Cholesky:
    """Γ (n, r), and the rows (r,) in which ΓΓᵀ is exact. Γ[pivots] is lower triangular."""

    factor: Array
    pivots: Array

    def __post_init__(self) -> None:
        require_shape("the Cholesky pivots", self.pivots, None)
        require_shape("the Cholesky factor", self.factor, None, len(self.pivots))
        in_range = self.pivots.dtype.kind in "iu" and np.all(
            (self.pivots >= 0) & (self.pivots < len(self.factor))
        )
        if not len(self.pivots) or not in_range:
            raise KbrError("the Cholesky pivots are not rows of the factor")


def incomplete_cholesky(kernel: Similarity, coordinates: Array, rank: int) -> Cholesky:
    """A factor of at most `rank` columns; each step takes the row that is explained worst."""
    residual = kernel.diagonal(coordinates)
    floor = RESIDUAL_FLOOR * residual.max()
    columns = np.empty((min(rank, len(coordinates)), len(coordinates)))
    pivots: list[int] = []
    for done, column in enumerate(columns):
        pivot = int(np.argmax(residual))
        if residual[pivot] <= floor:
            break
        column[:] = kernel.between(coordinates[pivot : pivot + 1], coordinates)[0]
        column -= columns[:done, pivot] @ columns[:done]
        column /= np.sqrt(residual[pivot])
        column[pivots] = 0.0
        residual -= column**2
        residual[pivot] = 0.0
        pivots.append(pivot)
    return Cholesky(np.ascontiguousarray(columns[: len(pivots)].T), np.array(pivots))
