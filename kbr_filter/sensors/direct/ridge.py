"""Robust ridge regression for errors that last, checked on held-out blocks."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from kbr_filter.base.arrays import Array

FOLDS, CENTRES = 5, 150
# However long a log is, its errors count as no more than so many independent ones, since the
# truth's own would else outweigh what is known beforehand. They are judged in so many blocks.
MOST_INDEPENDENT, BLOCKS = 100, 20
# In robust deviations.
WILD = 5.0
# The white part of an error is between these shares of it. What is fitted errs slowly too.
LEAST_WHITE, MOST_WHITE = 0.1, 0.99


class Fit(NamedTuple):
    """`weights` (FOLDS + 1, columns, targets) leave out each fold in turn, and then none."""

    weights: Array
    held_out: Array

    @property
    def losses(self) -> Array:
        """Each target's mean held-out error."""
        return np.nanmean(np.abs(self.held_out), axis=0) + 1e-12

    @property
    def loss(self) -> float:
        return float(np.exp(np.log(self.losses).mean()))


def deviation(errors: Array) -> float:
    """The root mean square, without what is wild."""
    sizes = np.abs(errors[np.isfinite(errors)])
    if not len(sizes):
        return 0.0
    return float(np.sqrt(np.mean(np.minimum(sizes, WILD * np.percentile(sizes, 80) / 1.28) ** 2)))


def cross_fit(design: Array, targets: Array, sigmas: Array, folds: Array) -> Fit:
    """`sigmas` (targets, columns) are the weights' prior deviations. NaN targets are missing."""
    weights, held_out = np.zeros((FOLDS + 1, *sigmas.T.shape)), np.full(targets.shape, np.nan)
    for at, (target, sigma) in enumerate(zip(targets.T, sigmas, strict=True)):
        rows, columns = np.flatnonzero(np.isfinite(target)), np.flatnonzero(sigma)
        own, y, unit = design[rows][:, columns] * sigma[columns], target[rows], np.eye(len(columns))
        misses = y - np.median(y)
        for _ in range(4):
            size = deviation(misses) + 1e-9 * np.abs(y).max() + 1e-12
            shares = 1 / (1 + (misses / (WILD * size / 2)) ** 4)
            means = [each.mean() for each in np.array_split(shares * misses, min(BLOCKS, len(y)))]
            ridge = max(np.var(means) / BLOCKS, size**2 / MOST_INDEPENDENT) * len(y)
            weighted = own.T * shares
            gram, moment = weighted @ own + ridge * unit, weighted @ y
            misses = y - own @ (whole := np.linalg.solve(gram, moment))
        weights[-1, columns, at] = whole * sigma[columns]
        for fold in range(FOLDS):
            out = folds[rows] == fold
            part = weighted[:, out]
            rest = np.linalg.solve(gram - part @ own[out], moment - part @ y[out])
            weights[fold, columns, at], held_out[rows[out], at] = (
                rest * sigma[columns],
                y[out] - own[out] @ rest,
            )
    return Fit(weights, held_out)


def gaussian_features(points: Array) -> tuple[Array, Array, Array]:
    """Nyström's, for a kernel of unit length: the centres, the features, and how they are mixed."""
    chosen, gaps = [0], np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < CENTRES and gaps.max() > 0.3:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    likeness = np.exp(-cdist(points, points[chosen], "sqeuclidean") / 2)
    values, vectors = np.linalg.eigh(likeness[chosen])
    mixing = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
    return points[chosen], likeness @ mixing, mixing


def white_and_slow(t: Array, errors: Array) -> tuple[float, float, float]:
    """The deviation of each part, and the slow one's time constant, by the errors' variogram."""
    t, errors = t[np.isfinite(errors)], errors[np.isfinite(errors)]
    total, lags = deviation(errors), 2 ** np.arange(max(int(np.log2(len(t) / 4)), 1))
    seconds = np.array([np.median(t[lag:] - t[:-lag]) for lag in lags]) + 1e-6
    halves = np.array([deviation(errors[lag:] - errors[:-lag]) ** 2 / 2 for lag in lags]) + 1e-30
    options = []
    for constant in seconds[0] * 2 ** np.arange(1, len(lags) + 3, 0.5):
        lost = -np.expm1(-seconds / constant)
        # The two parts add up to the whole.
        slopes, rests = (1 - lost) / halves, 1 - total**2 * lost / halves
        white = max(float(slopes @ rests / (slopes @ slopes + 1e-300)), 0.0)
        options.append((float(np.linalg.norm(white * slopes - rests)), float(constant), white))
    _, constant, white = min(options)
    constant = (
        constant if white < (MOST_WHITE * total) ** 2 else max(options, key=lambda each: each[1])[1]
    )
    white = np.clip(np.sqrt(white), LEAST_WHITE * total, MOST_WHITE * total)
    return float(white), float(np.sqrt(total**2 - white**2)), constant
