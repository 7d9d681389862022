"""A distribution as points with weights: the form of every prior and posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array, as_floats
from kbr_filter.base.errors import KbrError
from kbr_filter.inference.checks import as_points_like, as_sample, require_finite
from kbr_filter.inference.kernels import AnyKernel, Kernel, fit_kernel
from kbr_filter.inference.rules import has_mass
from kbr_filter.inference.spaces import nearest_psd


class WeightedSample:
    """`points` (n, ...) with `weights` (n,), equal by default, of which some may be negative.

    Weights of shape (m, n) are m distributions on the same points. Each result then has a
    leading axis of length m, and `sample[i]` is one of them. Results use the weights divided by
    their sum. `kernel` says which columns are angles, or that the points are rotations.
    """

    def __init__(
        self, points: Any, weights: Any = None, *, kernel: AnyKernel | None = None
    ) -> None:
        self.points = as_sample("points", points)
        self.weights = _checked_weights(weights, len(self.points))
        self._kernel = fit_kernel("kernel", kernel, self.points)

    def __repr__(self) -> str:
        return f"WeightedSample(points {self.points.shape}, weights {self.weights.shape})"

    def __getitem__(self, index: Any) -> "WeightedSample":
        if self.weights.ndim == 1:
            raise KbrError("this is one distribution, not several; index its .points or .weights")
        return WeightedSample(self.points, self.weights[index], kernel=self._kernel)

    def mean(self) -> Array:
        """The mean; of angles on the circle, and of rotations within SO(3)."""
        return self._kernel.mean(self.points, self._shares())

    def covariance(self) -> Array:
        """The covariance (d, d), positive semi-definite; of rotations, about the fixed axes."""
        return self._for_each(self._covariance)

    def preimage(self) -> Array:
        """The one point whose kernel function is nearest to the kernel mean: a smoothed mode."""
        return self._for_each(lambda shares: self._kernel.preimage(self.points, shares))

    def expect(self, function: Callable[[Array], Any]) -> Array:
        """The expectation of `function`, which takes one point and gives a number or an array."""
        if not callable(function):
            raise KbrError(f"expect() takes a function of one point, not {function!r}")
        values = as_floats("the function's result", [function(p) for p in self.points.copy()])
        require_finite("the function's result", values)
        return np.tensordot(self._shares(), values, 1)[()]

    def _shares(self) -> Array:
        return self.weights / self.weights.sum(axis=-1, keepdims=True)

    def _for_each(self, statistic: Callable[[Array], Array]) -> Array:
        shares = self._shares()
        return statistic(shares) if shares.ndim == 1 else np.array([statistic(s) for s in shares])

    def _covariance(self, shares: Array) -> Array:
        offsets = self._kernel.offsets(self.points, self._kernel.mean(self.points, shares))
        return nearest_psd((offsets.T * shares) @ offsets)


def as_prior(prior: Any, sample: Array, kernel: Kernel) -> tuple[Array, Array]:
    """The embedded points of a caller's prior on the space of `sample`, and weights of sum 1."""
    weights = None
    if isinstance(prior, WeightedSample):
        if prior.weights.ndim > 1:
            raise KbrError(f"the prior holds {len(prior.weights)} distributions; pick one with [i]")
        prior, weights = prior.points, prior.weights
    points, _ = as_points_like("the prior", prior, sample)
    require_finite("the prior", points)
    weights = np.ones(len(points)) if weights is None else weights
    return kernel.embed(points), weights / weights.sum()


def _checked_weights(given: Any, count: int) -> Array:
    if given is None:
        return np.full(count, 1 / count)
    weights = np.array(as_floats("weights", given))
    if weights.ndim not in (1, 2) or weights.shape[-1] != count or not weights.size:
        raise KbrError(f"weights has shape {weights.shape}, but there are {count} points")
    require_finite("weights", weights)
    if not np.all(has_mass(weights)):
        raise KbrError("some weights may be negative, but their sum must be clearly above 0")
    return weights
