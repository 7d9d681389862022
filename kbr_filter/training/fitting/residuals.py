"""Groups of channels that are measured together, and the noise of their residuals."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.inference.spaces import wrap

DEGREES_OF_FREEDOM = 5.0
# Features have about unit variance; even a simulated sensor is not trusted beyond this.
LEAST_VARIANCE = 1e-7
WIDEST_GROUP = 64


def residuals_of(measured: Array, expected: Array, wraps: Array) -> Array:
    residuals = measured - expected
    residuals[..., wraps] = wrap(residuals[..., wraps])
    return residuals


def channel_groups(features: Array) -> list[Array]:
    """Channels join a group if that costs none of its members over a tenth of their rows."""
    seen = np.isfinite(features[:: 7 if len(features) > 100_000 else 1]).T
    counts = seen.sum(axis=1)
    groups: list[list[int]] = []
    shared: list[Array] = []
    for channel, rows in enumerate(seen):
        for number, group in enumerate(groups):
            joint, most = shared[number] & rows, counts[[*group, channel]].max()
            if len(group) < WIDEST_GROUP and joint.sum() >= 0.9 * most:
                group.append(channel)
                shared[number] = joint
                break
        else:
            groups.append([channel])
            shared.append(rows)
    return [np.array(group) for group in groups]


def heavy_tailed_covariance(residuals: Array, factors: Array) -> tuple[Array, float]:
    """Σ such that residual i is Student's t with scale Σ · factors[i], and the mean −log p."""
    count, width = residuals.shape
    if count < 5:
        return np.eye(width), 0.0
    scaled = residuals / np.sqrt(factors)[:, None]
    floor = LEAST_VARIANCE / np.median(factors)
    shrinkage = min(0.05 + 4 * width / count, 1.0)
    squares = (scaled**2 / (2 * np.median(scaled**2, axis=0) + floor)).sum(axis=1)
    for _ in range(5):
        weights = (DEGREES_OF_FREEDOM + width) / (DEGREES_OF_FREEDOM + squares)
        scatter = (scaled.T * weights) @ scaled / weights.sum()
        covariance = (1 - shrinkage) * scatter + np.diag(shrinkage * np.diag(scatter) + floor)
        squares = (scaled * np.linalg.solve(covariance, scaled.T).T).sum(axis=1)
    surprise = (DEGREES_OF_FREEDOM + width) * np.log1p(squares / DEGREES_OF_FREEDOM)
    volume = np.linalg.slogdet(covariance)[1] + width * np.log(factors)
    return covariance, float(np.mean(volume + surprise) / 2)
