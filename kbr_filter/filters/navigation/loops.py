"""Scalar measurements, taken one after another; and errors that fade."""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.filters.paper.factorised import posterior_of
from kbr_filter.geometry.manifold import plus
from kbr_filter.motion.interface import INNOVATION, VARIANCE, Gaussians, Rows

# Errors are a Student's t with so many degrees of freedom, and are left out from this square on.
FREEDOM, GATE = 4.0, 36.0
# What a hypothesis made of the rows: their log likelihood, and the mean and the largest of their
# squares, as shares of the gate and at most 1.
LOG_LIKELIHOOD, MEAN, WORST = range(3)


@compiled
def take(gaussians: Gaussians, rows: Rows, kinds: Array, rule: Array) -> Array:
    """Condition in place. Each row is left with the variance that it was given, or 0."""
    states, hiddens, covariances = gaussians
    size, fits = covariances.shape[1], np.zeros((len(states), 3))
    for h in range(len(states)):
        covariance, shift, shared, count = covariances[h], np.zeros(size), np.empty(size), 0
        for row in rows[h]:
            if not row[VARIANCE] > 0:
                continue
            innovation, own = row[INNOVATION], 0.0
            shared.fill(0.0)
            for k in range(size):
                if row[k] != 0:
                    innovation -= row[k] * shift[k]
                    for n in range(size):
                        shared[n] += row[k] * covariance[k, n]
            for k in range(size):
                own += row[k] * shared[k]
            own = max(own, 1e-9 * row[VARIANCE])
            square = min(innovation**2 / (own + row[VARIANCE]), GATE)
            surprise = (FREEDOM + 1) * math.log(1 + square / FREEDOM)
            fits[h, LOG_LIKELIHOOD] -= (math.log(own + row[VARIANCE]) + surprise) / 2
            fits[h, MEAN], fits[h, WORST] = (
                fits[h, MEAN] + square / GATE,
                max(fits[h, WORST], square / GATE),
            )
            count += 1
            # Rounding must leave a wide belief some variance.
            row[VARIANCE] = max(
                row[VARIANCE] * max((FREEDOM + square) / (2 * FREEDOM), 1.0), 1e-10 * own
            )
            if not square < GATE:
                row[VARIANCE] = 0.0
                continue
            total = own + row[VARIANCE]
            mean, lost = posterior_of(rule, own / total, innovation / math.sqrt(total))
            for k in range(size):
                shared[k] /= math.sqrt(own)
                shift[k] += mean * shared[k]
            for k in range(size):
                for n in range(size):
                    covariance[k, n] -= lost * (shared[k] * shared[n])
        fits[h, MEAN] /= max(count, 1)
        plus(states[h], shift, kinds)
        for k in range(len(kinds), size):
            hiddens[h, k - len(kinds)] += shift[k]
    return fits


@compiled
def fade(gaussians: Gaussians, seconds: Array, dt: float) -> None:
    """The last hidden values are Gauss-Markov processes of unit variance."""
    _, hiddens, covariances = gaussians
    size = covariances.shape[1]
    for n in range(len(seconds)):
        kept, at = math.exp(-abs(dt) / seconds[n]), size - len(seconds) + n
        for h in range(len(hiddens)):
            hiddens[h, at - size] *= kept
            for k in range(size):
                covariances[h, at, k] *= kept
                covariances[h, k, at] *= kept
            covariances[h, at, at] += 1 - kept * kept
