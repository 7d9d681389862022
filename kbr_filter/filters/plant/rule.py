"""The Kernel Bayes' Rule as a plant's update.

States from the prediction are paired with readings that err as held-out ones did. In standard
units those pairs depend only on how wide the prediction is, so the rule is factorised once for
each of a few widths, and a step evaluates the kernel alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from kbr_filter.base.arrays import Array
from kbr_filter.filters.paper.pairs import Rule
from kbr_filter.filters.plant.fusion import Dynamics, Fusion
from kbr_filter.inference.kernels import GaussianKernel

ON_PLANTS = {
    "paper": {"delta": 1e-8, "width": 2.0, "pairs": 64.0},
    "weighted": {"delta": 1e-4, "width": 2.0, "pairs": 64.0},
}
# The widths: the logarithm of the prediction's variance over the reading's, in whole numbers.
WIDEST = 8
# The pairs reach this many standard deviations. Beyond them the posterior goes on in proportion.
REACH = 2.5


class Factorised(NamedTuple):
    """For each width: the pairs' `readings`, and the `factors` that turn the kernel's values on
    those into the sums of ρᵢXᵢ and of ρᵢ. The first, and the `information`, are over Kalman's own.
    """

    readings: Array
    factors: Array
    information: Array
    width: float

    @classmethod
    def of(cls, rule: Rule, errors: Array) -> "Factorised":
        """`errors` are a sample of the readings' own."""
        count, kernel = rule.count // 4, GaussianKernel(rule.width)
        levels = (1 + (np.arange(count) + 0.5) / count) / 2
        # The golden ratio pairs their sizes evenly, and each pair comes with all four signs.
        order = np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)
        states = np.kron([1, -1, 1, -1], ndtri(levels))
        noise = np.kron([1, 1, -1, -1], np.quantile(errors, levels)[order])
        states, noise, rows = states / states.std(), noise / (noise.std() or 1.0), []
        for share in expit(np.arange(-WIDEST, WIDEST + 1)):
            readings = np.sqrt(share) * states + np.sqrt(1 - share) * noise
            gram, unit = kernel.between(readings[:, None], readings[:, None]), np.eye(len(states))
            operator = rule.weigh(np.full(len(states), 1 / len(states)), gram, unit)
            factors = np.column_stack([states @ operator, operator.sum(axis=0)])
            moment, mass = (gram @ factors).T
            left = min(np.mean((states - moment / mass) ** 2), 1 - share / 100)
            rows.append(
                (readings, factors / [np.sqrt(share), 1], (1 / left - 1) / (1 / (1 - share) - 1))
            )
        readings, factors, information = map(np.array, zip(*rows, strict=True))
        return cls(readings, factors, information, rule.width)


class RuleFusion(Fusion):
    def __init__(self, dynamics: Dynamics, rule: Factorised) -> None:
        super().__init__(dynamics)
        self._rule, self._edges = rule, expit(np.arange(-WIDEST, WIDEST) + 0.5)

    def _posterior(self, share: Array, miss: Array) -> tuple[Array, Array]:
        (readings, factors, information, width), at = self._rule, self._edges.searchsorted(share)
        beyond = np.maximum(abs(miss) / REACH, 1.0)
        likeness = np.exp((readings[at] - (miss / beyond)[..., None]) ** 2 * (-0.5 / width**2))
        sums = likeness[..., None, :] @ factors[at]
        gained = share * information[at]
        return beyond * share**0.5 * sums[..., 0, 0] / sums[..., 0, 1], gained / (
            gained + 1 - share
        )
