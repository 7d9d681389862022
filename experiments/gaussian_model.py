"""The random Gaussian model of sections 5.1 and 5.2, whose posterior has a closed form."""

import numpy as np

from kbr_filter.base.arrays import Array


class GaussianModel:
    """(X, Y) ~ N((0, 1), V) with V = AᵀA + 2I, of 2d × 2d, and the prior N(0, V_XX / 2).

    A `count` of None draws one point.
    """

    def __init__(self, dim: int, generator: np.random.Generator) -> None:
        root = generator.normal(size=(2 * dim, 2 * dim))
        joint = root.T @ root + 2 * np.eye(2 * dim)
        xx, xy, yy = joint[:dim, :dim], joint[:dim, dim:], joint[dim:, dim:]
        self._slope = np.linalg.solve(xx, xy)
        noise = yy - xy.T @ self._slope
        self._x_root, self._y_root, self._noise_root = (
            np.linalg.cholesky(covariance).T for covariance in (xx, yy, noise)
        )
        self._prior_root = self._x_root / np.sqrt(2)
        cross = xx / 2 @ self._slope
        self._gain = np.linalg.solve(self._slope.T @ cross + noise, cross.T)

    def draw_marginal(self, generator: np.random.Generator, count: int) -> Array:
        return _draw(self._x_root, generator, count)

    def draw_prior(self, generator: np.random.Generator, count: int | None = None) -> Array:
        return _draw(self._prior_root, generator, count)

    def draw_queries(self, generator: np.random.Generator, count: int) -> Array:
        """The observations to condition on: N(0, V_YY), as in the paper."""
        return _draw(self._y_root, generator, count)

    def simulate(self, x: Array, generator: np.random.Generator) -> Array:
        return 1 + x @ self._slope + generator.standard_normal(x.shape) @ self._noise_root

    def posterior_mean(self, y: Array) -> Array:
        return (y - 1) @ self._gain


def _draw(root: Array, generator: np.random.Generator, count: int | None) -> Array:
    return generator.standard_normal(len(root) if count is None else (count, len(root))) @ root


def figure_one_delta(count: int) -> float:
    """Section 5.2's δ = 0.02 / n, if it is meant for Figure 1, whose μ sums to n."""
    return 0.02 / count**3
