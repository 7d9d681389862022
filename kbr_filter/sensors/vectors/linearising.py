"""An observation against Gaussian hypotheses, with the field linearised at each mean.

With a Gaussian prior and a linear kernel on observations, the Kernel Bayes' Rule is a Kalman
update on the conditional mean embedding. Groups of channels are gated one after the other.
"""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import assign, cholesky, solve_lower
from kbr_filter.geometry.manifold import embed, wrap
from kbr_filter.sensors.vectors.embedding import Cells, expect, measured_channels

DEGREES_OF_FREEDOM = 4.0
# A group is gated when its squared Mahalanobis distance is above GATE[0] + GATE[1] · channels.
GATE = (16.0, 6.0)


@compiled
def _kalman_updates(
    shift: Array, covariance: Array, white: Array, variance: float
) -> tuple[float, float]:
    """Update by each whitened channel; returns the Mahalanobis square and log determinant."""
    d = len(shift)
    gain, square, volume = np.empty(d), 0.0, 0.0
    for c in range(white.shape[1]):
        residual, spread = white[0, c], variance
        for i in range(d):
            total = 0.0
            for a in range(d):
                total += covariance[i, a] * white[1 + a, c]
            gain[i] = total
        for a in range(d):
            residual -= white[1 + a, c] * shift[a]
            spread += white[1 + a, c] * gain[a]
        spread = max(spread, variance)
        for i in range(d):
            shift[i] += gain[i] * residual / spread
            for j in range(i + 1):
                covariance[i, j] -= gain[i] * gain[j] / spread
                covariance[j, i] = covariance[i, j]
        square += residual * residual / spread
        volume += math.log(spread)
    return square, volume


@compiled
def _whiten(
    cells: Cells, noise: Array, group: int, seen: Array, values: Array, expected: Array
) -> Array:
    """Residuals (row 0) and derivatives of a group's measured channels, in units of its noise."""
    white, factor = np.empty((len(expected), len(seen))), np.empty((len(seen), len(seen)))
    for i in range(len(seen)):
        channel = cells.channels[group, seen[i]]
        for a in range(len(expected)):
            white[a, i] = expected[a, seen[i]]
        residual = values[channel] - white[0, i]
        white[0, i] = wrap(residual) if cells.wraps[channel] else residual
        for j in range(i + 1):
            factor[i, j] = noise[group, seen[i], seen[j]]
    cholesky(factor, len(seen))
    solve_lower(factor, len(seen), white)
    return white


@compiled
def _add_information(white: Array, variance: float, gradient: Array, information: Array) -> None:
    """g += Hᵀr / v and J += HᵀH / v."""
    for c in range(white.shape[1]):
        for i in range(len(gradient)):
            gradient[i] += white[1 + i, c] * white[0, c] / variance
            for j in range(len(gradient)):
                information[i, j] += white[1 + i, c] * white[1 + j, c] / variance


@compiled
def evidence(
    values: Array,
    means: Array,
    covariances: Array,
    cells: Cells,
    noise: Array,
    kinds: Array,
    scales: Array,
    caution: float,
    temper: float,
) -> tuple[Array, Array, Array, Array, Array]:
    """The fields of an `Evidence`."""
    count, d, channels = len(means), len(kinds), cells.channels
    likelihood, novelty, accepted = np.zeros(count), np.zeros(count), np.empty(count, np.bool_)
    gradient, information = np.zeros((count, d)), np.zeros((count, d, d))
    seen = np.empty(channels.shape[1], np.int64)
    covariance, trial = np.empty((d, d)), np.empty((d, d))
    for h in range(count):
        point, slope = embed(means[h], kinds, scales, cells.points.shape[1])
        shift, measured, gated = np.zeros(d), 0, 0
        for i in range(d):
            assign(covariance[i], covariances[h, i])
        for group in range(len(channels)):
            width = measured_channels(channels[group], values, seen)
            if not width:
                continue
            expected, variance = expect(cells, group, point, slope)
            white = _whiten(cells, noise, group, seen[:width], values, expected)
            assign(trial.ravel(), covariance.ravel())
            square, volume = _kalman_updates(shift.copy(), trial, white, variance)
            surprise = (DEGREES_OF_FREEDOM + width) * math.log(1 + square / DEGREES_OF_FREEDOM)
            likelihood[h] -= temper * (volume + surprise) / 2
            novelty[h] += width * math.log(1 + square / width) ** 2
            measured += width
            if square < GATE[0] + GATE[1] * width:
                tail = max((DEGREES_OF_FREEDOM + square) / (DEGREES_OF_FREEDOM + width), 1.0)
                _kalman_updates(shift, covariance, white, variance * caution * tail)
                _add_information(white, variance * caution * tail, gradient[h], information[h])
            else:
                gated += width
        novelty[h] /= max(measured, 1)
        accepted[h] = 2 * gated <= measured
        if not accepted[h]:
            gradient[h].fill(0.0)
            information[h].fill(0.0)
    return likelihood, novelty, accepted, gradient, information
