"""Kernel ridge regression whose ridge is picked by blocked folds, and whose metric is learned."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kbr_filter.base.arrays import Array
from kbr_filter.filters.plant.regression import LEAST_EXPONENT, KernelMeans

CENTRES = 200
RIDGES = 10.0 ** np.arange(-8, 1)
# A learned metric leaves each direction this share of the most telling one's weight.
LEAST_WEIGHT = 0.03


class Pairs(NamedTuple):
    points: Array
    targets: Array
    folds: Array

    @classmethod
    def of(cls, points: Array, targets: Array, folds: Array, most: int) -> "Pairs":
        """From arrays (steps, replays, ...): a seeded choice of the rows that are whole."""
        steps, replays = np.nonzero(np.isfinite(points.sum(axis=-1) + targets.sum(axis=-1)))
        order = np.random.default_rng(0).permutation(len(steps))[:most]
        rows = steps[order], replays[order]
        return cls(points[rows], targets[rows], folds[rows[1]])

    def loss(self, predicted: Array) -> float:
        """The mean distance, which does not hang on a few wild steps."""
        return float(np.linalg.norm(predicted - self.targets, axis=1).mean())


def _bumps(scaled: Array, centres: Array) -> Array:
    exponents = scaled @ centres.T - (centres**2).sum(axis=1) / 2
    exponents -= (scaled**2).sum(axis=1, keepdims=True) / 2
    return np.exp(np.maximum(exponents, LEAST_EXPONENT, out=exponents), out=exponents)


@dataclass(frozen=True)
class Design:
    """A function of the points' `columns`, with Gaussians at the `centres` under the `metric`.

    Its linear part takes those columns about their `origin`, in these `units`.
    """

    columns: Array
    origin: Array
    units: Array
    metric: Array
    centres: Array

    @classmethod
    def linear(cls, pairs: Pairs, columns: Array) -> "Design":
        points, none = pairs.points[:, columns], np.empty((len(columns), 0))
        return cls(columns, points.mean(axis=0), points.std(axis=0) + 1e-6, none, none[:0])

    def standard(self, points: Array) -> Array:
        return (points[:, self.columns] - self.origin) / self.units

    def curved(self, pairs: Pairs, metric: Array, width: float) -> "Design":
        """The Gaussians are `width` times as wide as the points' spread under the `metric`."""
        scaled = self.standard(pairs.points) @ metric
        gain = 1 / (width * np.sqrt(np.mean(np.sum(scaled**2, axis=1))) + 1e-12)
        return replace(self, metric=gain * metric, centres=gain * scaled[:CENTRES])

    def basis(self, points: Array) -> Array:
        points = self.standard(points)
        bumps = _bumps(points @ self.metric, self.centres)
        return np.hstack([bumps, points, np.ones((len(points), 1))])

    def penalty(self) -> Array:
        count = len(self.centres)
        penalty = np.diag(np.r_[np.full(count, 1e-6), np.ones(len(self.columns)), 1e-6])
        penalty[:count, :count] += _bumps(self.centres, self.centres)
        return penalty


@dataclass(frozen=True)
class Fit:
    """`weights` (folds, rows, outputs) each left out a fold, and gave its `held_out` values."""

    design: Design
    ridge: float
    weights: Array
    held_out: Array
    loss: float

    def final(self, pairs: Pairs) -> "Fit":
        """With one set of weights, from all of these pairs."""
        basis = self.design.basis(pairs.points)
        system = basis.T @ basis + self.ridge * len(basis) * self.design.penalty()
        return replace(self, weights=np.linalg.solve(system, basis.T @ pairs.targets)[None])

    def learned_metric(self, pairs: Pairs) -> Array:
        """The root of the mean outer product of the gradients: wide where the function is flat."""
        means = stacked([self], pairs.points.shape[1])
        means = replace(means, weights=means.weights.mean(axis=0))
        slopes = means.values_and_slopes(pairs.points[:500])[1][:, 0, self.design.columns]
        slopes = (slopes * self.design.units[:, None]).swapaxes(1, 2).reshape(-1, slopes.shape[1])
        squares, axes = np.linalg.eigh(slopes.T @ slopes)
        return axes * (np.sqrt(np.maximum(squares, 0.0) / (squares.max() + 1e-300)) + LEAST_WEIGHT)


def validated(pairs: Pairs, design: Design, folds: int, ridge: float = 1e-4) -> Fit:
    """At the best ridge, which is sought from this one on."""
    basis, penalty = design.basis(pairs.points), design.penalty() * len(pairs.points)
    rows = [np.flatnonzero(pairs.folds == fold) for fold in range(folds)]
    parts = [basis[each] for each in rows]
    moments = np.array([each.T @ each for each in parts])
    sums = np.array([part.T @ pairs.targets[each] for part, each in zip(parts, rows, strict=True)])
    moments, sums = moments.sum(axis=0) - moments, sums.sum(axis=0) - sums

    def fitted(ridge: float) -> Fit:
        weights, held_out = np.zeros_like(sums), np.zeros_like(pairs.targets)
        for fold, (part, each) in enumerate(zip(parts, rows, strict=True)):
            try:
                factor = cho_factor(moments[fold] + ridge * penalty, check_finite=False)
            except np.linalg.LinAlgError:
                return Fit(design, ridge, weights, held_out, np.inf)
            weights[fold] = cho_solve(factor, sums[fold], check_finite=False)
            held_out[each] = part @ weights[fold]
        return Fit(design, ridge, weights, held_out, pairs.loss(held_out))

    best = fitted(ridge)
    for onwards in (RIDGES[1.5 * ridge < RIDGES], RIDGES[ridge / 1.5 > RIDGES][::-1]):
        for each in onwards:
            if (trial := fitted(float(each))).loss > best.loss:
                break
            best = trial
        if best.ridge != ridge:
            break
    return best


def stacked(fits: Sequence[Fit], width: int) -> KernelMeans:
    """As functions of whole points of that `width`, with the weights by fold."""
    count, rank = np.max([each.design.centres.shape for each in fits], axis=0)
    folds, _, outputs = fits[0].weights.shape
    metrics, centres = np.zeros((len(fits), width, rank)), np.zeros((len(fits), count, rank))
    weights = np.zeros((folds, len(fits), count + width + 1, outputs))
    for at, fit in enumerate(fits):
        design, (own, used) = fit.design, fit.design.centres.shape
        metrics[at, design.columns, :used] = metric = design.metric / design.units[:, None]
        centres[at, :own, :used] = design.centres + design.origin @ metric
        trend = fit.weights[:, own:-1] / design.units[:, None]
        weights[:, at, :own] = fit.weights[:, :own]
        weights[:, at][:, count + design.columns] = trend
        weights[:, at, -1] = fit.weights[:, -1] - design.origin @ trend
    return KernelMeans(metrics, centres, weights)
