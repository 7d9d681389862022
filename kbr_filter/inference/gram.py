"""A sample's Gram matrix, dense or of low rank, behind one interface.

`describe` turns new points into columns that the other methods take: their kernel values k(·)
with the whole sample when dense, their r features φ(·) when of low rank, where k(·) ≈ Γφ(·).
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_DENSE_SAMPLES
from kbr_filter.inference import rules
from kbr_filter.inference.checks import require_count
from kbr_filter.inference.cholesky import Cholesky, incomplete_cholesky
from kbr_filter.inference.kernels import Similarity

# Of a factor: 4 GB.
MAX_FACTOR_VALUES = 500_000_000
# A large prior is described this many points at a time, to bound memory.
BLOCK = 2048


class DenseGram:
    """The n × n matrix itself: the plain reference."""

    cholesky = None

    def __init__(self, kernel: Similarity, coordinates: Array) -> None:
        if len(coordinates) > MAX_DENSE_SAMPLES:
            raise KbrError(
                f"the dense method takes at most {MAX_DENSE_SAMPLES} samples, "
                f"not {len(coordinates)}; use a low rank, such as 100"
            )
        self.kernel = kernel
        self.coordinates = coordinates
        self.rank = len(coordinates)

    @cached_property
    def matrix(self) -> Array:
        return self.describe(self.coordinates)

    def describe(self, coordinates: Array) -> Array:
        return self.kernel.between(self.coordinates, coordinates)

    def regress(self, described: Array, epsilon: float) -> Array:
        """(G + nεI)⁻¹ k(·): the weights of a conditional kernel mean."""
        return rules.solve_ridge(self.matrix, len(self.matrix) * epsilon, described)

    def condition(self, rule: str, prior: Array, described: Array, delta: float) -> Array:
        apply = rules.paper_rule if rule == "paper" else rules.weighted_rule
        return apply(prior, self.matrix, described, delta)

    def transfer(self, successors: Array, epsilon: float) -> Array:
        """K = (G + nεI)⁻¹ G₊ (G + nεI)⁻¹ G, where G₊ holds k(Xᵢ, successorⱼ)."""
        return self.regress(self.describe(successors), epsilon) @ self.regress(self.matrix, epsilon)

    def carry(self, transfer: Array, weights: Array) -> Array:
        """Kw."""
        return transfer @ weights

    def squared_norm(self, weights: Array) -> float:
        """|Σ wᵢ k(·, Xᵢ)|² in the kernel's Hilbert space."""
        return float(weights @ self.matrix @ weights)

    def restricted(self, columns: Array) -> "DenseGram":
        return DenseGram(self.kernel, self.coordinates[:, columns])


class LowRankGram:
    """G ≈ ΓΓᵀ. No method forms an n × n matrix."""

    def __init__(self, kernel: Similarity, coordinates: Array, cholesky: Cholesky) -> None:
        require_shape("the Cholesky factor", cholesky.factor, len(coordinates), None)
        self.kernel = kernel
        self.coordinates = coordinates
        self.cholesky = cholesky
        self.rank = len(cholesky.pivots)
        self._factor = cholesky.factor
        self._landmarks = coordinates[cholesky.pivots]
        self._triangle = cholesky.factor[cholesky.pivots].copy(order="F")

    @cached_property
    def _moment(self) -> Array:
        return self._factor.T @ self._factor

    def describe(self, coordinates: Array) -> Array:
        similarity = self.kernel.between(coordinates, self._landmarks).T
        return lapack.dtrtrs(self._triangle, similarity, lower=True)[0]

    def regress(self, described: Array, epsilon: float) -> Array:
        """Γ (ΓᵀΓ + nεI)⁻¹ φ(·), which is (G + nεI)⁻¹ k(·)."""
        return self._factor @ self._solve(described, epsilon)

    def condition(self, rule: str, prior: Array, described: Array, delta: float) -> Array:
        apply = rules.low_rank_paper_rule if rule == "paper" else rules.low_rank_weighted_rule
        return apply(prior, self._factor, described, delta)

    def transfer(self, successors: Array, epsilon: float) -> Array:
        """The r × r matrix C for which the dense K is ΓCΓᵀ."""
        left = self._solve(self.describe(successors) @ self._factor, epsilon)
        return self._solve(left.T, epsilon).T

    def carry(self, transfer: Array, weights: Array) -> Array:
        """ΓCΓᵀw."""
        return self._factor @ (transfer @ (weights @ self._factor))

    def squared_norm(self, weights: Array) -> float:
        features = weights @ self._factor
        return float(features @ features)

    def restricted(self, columns: Array) -> "Gram":
        return build_gram(self.kernel, self.coordinates[:, columns], self.rank)

    def _solve(self, right: Array, epsilon: float) -> Array:
        return rules.solve_ridge(self._moment, len(self._factor) * epsilon, right)


Gram = DenseGram | LowRankGram


def reweigh(gram: Gram, coordinates: Array, weights: Array, epsilon: float) -> Array:
    """μ = (G + nεI)⁻¹ Σ γⱼ k(·, Uⱼ): embedded points U of weights γ, as weights on the sample."""
    described = sum(
        gram.describe(coordinates[start : start + BLOCK]) @ weights[start : start + BLOCK]
        for start in range(0, len(weights), BLOCK)
    )
    return gram.regress(np.asarray(described), epsilon)


def restore_gram(kernel: Similarity, coordinates: Array, cholesky: Cholesky | None) -> Gram:
    """The Gram matrix whose `cholesky` was stored."""
    if cholesky is None:
        return DenseGram(kernel, coordinates)
    return LowRankGram(kernel, coordinates, cholesky)


def build_gram(kernel: Similarity, coordinates: Array, rank: int | None) -> Gram:
    """The Gram matrix of embedded points, of at most `rank`; None is dense."""
    if rank is None:
        return DenseGram(kernel, coordinates)
    require_count("the rank", rank)
    count = len(coordinates)
    if count * min(rank, count) > MAX_FACTOR_VALUES:
        raise KbrError(
            f"rank {rank} is too high for {count} samples; use {MAX_FACTOR_VALUES // count} or less"
        )
    return LowRankGram(kernel, coordinates, incomplete_cholesky(kernel, coordinates, rank))
