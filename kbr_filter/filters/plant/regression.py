"""Conditional kernel means under a linear plus a Gaussian kernel, in Nyström form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array, require_shape

# Smaller bumps add nothing, and their products would be subnormal numbers, which are slow.
LEAST_EXPONENT = -80.0


@dataclass(frozen=True)
class KernelMeans:
    """Several functions of one point, which are evaluated together.

    Each has one of the `metrics` (members, n, rank), under which its Gaussians at the `centres`
    (members, count, rank) have unit width. Its `weights` (members, count + n + 1, outputs) are for
    those, for the point, and for a constant. In validation they have leading axes, by fold.
    """

    metrics: Array
    centres: Array
    weights: Array

    def __post_init__(self) -> None:
        require_shape("the kernels' metrics", self.metrics, None, None, None)
        members, width, rank = self.metrics.shape
        require_shape("the kernels' centres", self.centres, members, None, rank)
        folds, rows = self.weights.shape[:-3], self.centres.shape[1] + width + 1
        require_shape("the kernels' weights", self.weights, *folds, members, rows, None)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the point and of the output, and then of the folds."""
        return self.metrics.shape[1], self.weights.shape[-1], *self.weights.shape[:-3]

    @cached_property
    def _parts(self) -> tuple[Array, ...]:
        count, columns = self.centres.shape[1], self.centres.swapaxes(1, 2).copy()
        halves = (columns**2).sum(axis=1, keepdims=True) / 2
        return columns, halves, *map(np.ascontiguousarray, np.split(self.weights, [count, -1], -2))

    def _evaluate(self, points: Array) -> tuple[Array, Array, Array, Array]:
        columns, halves, by_bumps, by_trend, level = self._parts
        rows = points[..., None, None, :]
        scaled = rows @ self.metrics
        exponents = scaled @ columns - halves - scaled @ scaled.swapaxes(-1, -2) / 2
        bumps = np.exp(np.maximum(exponents, LEAST_EXPONENT))
        curved = bumps @ by_bumps
        return (curved + rows @ by_trend + level)[..., 0, :], scaled, bumps, curved

    def values(self, points: Array) -> Array:
        """Each member's, as (..., members, outputs)."""
        return self._evaluate(points)[0]

    def values_and_slopes(self, points: Array) -> tuple[Array, Array]:
        """With the derivatives (..., members, n, outputs)."""
        columns, _, by_bumps, by_trend, _ = self._parts
        values, scaled, bumps, curved = self._evaluate(points)
        pulls = columns @ (bumps.swapaxes(-1, -2) * by_bumps) - scaled.swapaxes(-1, -2) * curved
        return values, self.metrics @ pulls + by_trend
