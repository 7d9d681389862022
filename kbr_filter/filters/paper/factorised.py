"""The Kernel Bayes' Rule along one direction of a Gaussian, factorised beforehand.

States from the prediction are paired with readings that err as held-out ones did. In standard
units those pairs depend only on how wide the prediction is, so the rule is solved once for each of
a few widths, and a step evaluates the kernel alone.
"""

import math
from typing import Any

import numpy as np
from scipy.special import expit, ndtri

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.filters.paper.pairs import Rule
from kbr_filter.inference.kernels import GaussianKernel
from kbr_filter.sensors.answers import Evidence
from kbr_filter.sensors.kernel import SensorKernel

ON_ERRORS = {
    "paper": {"delta": 1e-8, "width": 2.0, "pairs": 64.0},
    "weighted": {"delta": 1e-4, "width": 2.0, "pairs": 64.0},
}
# The widths: the logarithm of the prediction's variance over the reading's, in whole numbers.
WIDEST = 8
# The pairs reach this many standard deviations. Beyond them the posterior goes on in proportion.
REACH = 2.0
QUANTILES = 128
KALMAN = np.empty((0, 0, 3))


def rule_on_errors(formula: str, fixed: dict[str, float], errors: Array) -> Rule:
    """`errors` (n, channels) are held-out readings', with NaN for none. "auto" is the paper's."""
    formula, sizes = "paper" if formula == "auto" else formula, list[float]()
    for column in np.abs(errors.T):
        column = column[column > 0]
        sizes += (column / np.sqrt(np.mean(column**2))).tolist() if len(column) else []
    quantiles = np.quantile(sizes or [1.0], (np.arange(QUANTILES) + 0.5) / QUANTILES)
    return Rule.of(formula, ON_ERRORS[formula] | fixed, quantiles)


@compiled
def posterior_of(table: Array, share: float, miss: float) -> tuple[float, float]:
    """The mean of a standard normal x, and the variance that it loses, given y = `miss`.

    y has unit variance, of which x makes up the `share`. An empty `table` gives Kalman's answer.
    """
    if not len(table):
        return math.sqrt(share) * miss, share
    logit = math.log(max(share, 1e-300) / max(1 - share, 1e-300))
    own = table[int(min(max(logit, -WIDEST), WIDEST) + WIDEST + 0.5) if logit == logit else 0]
    beyond, moment, mass = max(abs(miss) / REACH, 1.0), 0.0, 0.0
    for n in range(1, len(own)):
        likeness = math.exp((own[n, 0] - miss / beyond) ** 2 * own[0, 1])
        moment, mass = moment + likeness * own[n, 1], mass + likeness * own[n, 2]
    gained = share * own[0, 0]
    return beyond * math.sqrt(share) * moment / mass, gained / (gained + 1 - share)


@compiled
def _posteriors(table: Array, shares: Array, misses: Array) -> Array:
    found = np.empty((2, len(shares)))
    for n in range(len(shares)):
        found[0, n], found[1, n] = posterior_of(table, shares[n], misses[n])
    return found


class Factorised:
    """Its `table` has for each width the information and the kernel's exponent, then the pairs."""

    def __init__(self, rule: Rule) -> None:
        assert rule.errors is not None
        count, kernel = rule.count // 4, GaussianKernel(rule.width)
        levels = (np.arange(count) + 0.5) / count
        # The golden ratio pairs their sizes evenly, and each pair comes with all four signs.
        order = np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)
        states = np.kron([1, -1, 1, -1], ndtri((1 + levels) / 2))
        noise = np.kron([1, 1, -1, -1], np.quantile(rule.errors, levels)[order])
        states, noise, rows = states / states.std(), noise / (noise.std() or 1.0), []
        prior, logits = np.full(len(states), 1 / len(states)), np.arange(-WIDEST, WIDEST + 1)
        for share in expit(logits):
            readings = np.sqrt(share) * states + np.sqrt(1 - share) * noise
            gram = kernel.between(readings[:, None], readings[:, None])
            operator = rule.weigh(prior, gram, np.eye(len(states)))
            # From the kernel's values, these give Σ ρᵢXᵢ and Σ ρᵢ.
            factors = np.column_stack([states @ operator, operator.sum(axis=0)])
            moment, mass = (gram @ factors).T
            left = min(np.mean((states - moment / mass) ** 2), 1 - share / 100)
            head = (1 / left - 1) * (1 / share - 1), -0.5 / rule.width**2, 0.0
            rows.append(
                np.vstack([head, np.column_stack([readings, factors / [np.sqrt(share), 1]])])
            )
        self.table = np.array(rows)

    def posterior(self, share: Array, miss: Array) -> tuple[Array, Array]:
        """`posterior_of`, for arrays of one shape."""
        means, lost = _posteriors(self.table, np.ravel(share), np.ravel(miss))
        return means.reshape(np.shape(share)), lost.reshape(np.shape(share))


class LinearisedPairs:
    """Takes the place of a kernel's `refine`, whose linearised reading it pairs with states."""

    def __init__(self, kernel: SensorKernel, rule: Factorised) -> None:
        self._kernel, self._rule = kernel, rule

    def refine(self, reading: Any, means: Array, covariances: Array) -> Evidence:
        found = self._kernel.refine(reading, means, covariances)
        d = found.gradient.shape[1]
        root = np.linalg.cholesky(covariances[:, :d, :d] * (1 + 1e-9 * np.eye(d)))
        # Along these axes, both the prior and the reading's errors are independent.
        ratios, axes = np.linalg.eigh(root.swapaxes(1, 2) @ found.information @ root)
        ratios, outward = np.clip(ratios, 1e-12, 1e12), root @ axes
        misses = (found.gradient[:, None] @ outward)[:, 0] / np.sqrt(ratios * (1 + ratios))
        shifts, lost = self._rule.posterior(ratios / (1 + ratios), misses)
        inward, left = np.linalg.inv(outward), (1 - lost)[..., None]
        gradient = (shifts[:, None] @ (inward / left))[:, 0]
        information = inward.swapaxes(1, 2) @ (inward * (1 / left - 1))
        return Evidence(*found[:3], gradient, information)
