"""A smooth function of the state, with its Jacobian: Gaussian bumps on top of an affine trend."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.filters.plant.regression import LEAST_EXPONENT
from kbr_filter.geometry.manifold import coordinate_kinds, embed
from kbr_filter.inference.spaces import StateSpace


def _bumps(squares: Array, length: float) -> Array:
    """In place."""
    squares *= -0.5 / length**2
    return np.exp(np.maximum(squares, LEAST_EXPONENT, out=squares), out=squares)


def basis_functions(points: Array, centres: Array, length: float) -> Array:
    bumps = _bumps(cdist(points, centres, "sqeuclidean"), length)
    return np.hstack([bumps, points - centres.mean(axis=0), np.ones((len(points), 1))])


@dataclass(frozen=True)
class SmoothMap:
    """`weights` has a column per output (an angle's is its cosine), then one per angle's sine.

    Every training state lies within `spacing` of a centre.
    """

    space: StateSpace
    scales: Array
    centres: Array
    spacing: float
    length: float
    weights: Array
    wraps: Array

    def __post_init__(self) -> None:
        require_shape("the state scales", self.scales, self.space.tangent_dim)
        require_shape("the centres", self.centres, None, self.space.embedded_dim)
        rows, columns = sum(self.centres.shape) + 1, len(self.wraps) + int(self.wraps.sum())
        require_shape("the regression weights", self.weights, rows, columns)

    @cached_property
    def is_linear(self) -> bool:
        return not self.weights[: len(self.centres)].any()

    def inflation(self, state: Array) -> float:
        """A factor on the noise, which grows where the map extrapolates."""
        if self.is_linear:
            return 1.0
        return max(self._offsets(state)[3].min() / self.spacing**2, 1.0)

    def many(self, states: Array) -> Array:
        points = self.space.embed(states, self.scales)
        return self._outputs(basis_functions(points, self.centres, self.length) @ self.weights)

    def value(self, state: Array) -> Array:
        return self._outputs(self._evaluate(state)[0])

    def value_and_jacobian(self, state: Array) -> tuple[Array, Array]:
        raw, offsets, bumps, slope = self._evaluate(state)
        by_bumps, by_trend, _ = self._parts
        derivatives = (slope @ ((offsets * bumps) @ by_bumps / self.length**2 + by_trend)).T
        jacobian, count = derivatives[: len(self.wraps)], len(self.wraps)
        if len(raw) > count:
            cos, sin = raw[:count][self.wraps, None], raw[count:, None]
            turned = cos * derivatives[count:] - sin * jacobian[self.wraps]
            jacobian[self.wraps] = turned / (cos**2 + sin**2 + 1e-12)
        return self._outputs(raw), jacobian

    @cached_property
    def _kinds(self) -> Array:
        return coordinate_kinds(self.space)

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        bumps, trend = self.weights[: len(self.centres)], self.weights[len(self.centres) : -1]
        return bumps, trend, self.weights[-1] - self.centres.mean(axis=0) @ trend

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        return np.ascontiguousarray(self.centres.T), np.ones(self.centres.shape[1])

    def _offsets(self, state: Array) -> tuple[Array, Array, Array, Array]:
        """The point and its slope; the ways to the centres, as columns, and their squares."""
        columns, ones = self._columns
        point, slope = embed(state, self._kinds, self.scales, len(ones))
        offsets = columns - point[:, None]
        return point, slope, offsets, ones.dot(offsets * offsets)

    def _evaluate(self, state: Array) -> tuple[Array, Array, Array, Array]:
        point, slope, offsets, squares = self._offsets(state)
        bumps, (by_bumps, by_trend, level) = _bumps(squares, self.length), self._parts
        return bumps.dot(by_bumps) + point.dot(by_trend) + level, offsets, bumps, slope

    def _outputs(self, raw: Array) -> Array:
        values, sines = raw[..., : len(self.wraps)], raw[..., len(self.wraps) :]
        if sines.size:
            values[..., self.wraps] = np.arctan2(sines, values[..., self.wraps])
        return values
