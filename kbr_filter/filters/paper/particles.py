"""The Kernel Bayes' Rule on particles, each paired with the reading that would be taken there."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.belief import Moments
from kbr_filter.filters.paper.pairs import ON_GAUSSIANS, DrawnPairs, Rule
from kbr_filter.motion.interface import MotionModel
from kbr_filter.sensors.answers import Pinpoint
from kbr_filter.sensors.sample_kernel import SampleKernel

# The rule's time is cubic in the pairs, so it takes so many particles at a time.
BLOCK = 128


class ParticleRule:
    def __init__(self, rule: Rule, kernels: Sequence[SampleKernel], motion: MotionModel) -> None:
        self._rule, self._kernels, self._space = rule, kernels, motion.space
        near = Rule.of(rule.formula, ON_GAUSSIANS[rule.formula])
        self._pairs = [DrawnPairs(each, motion.space, near) for each in kernels]

    def log_factors(
        self, readings: dict[int, Any], states: Array, prior: Array, log_kernel: Array
    ) -> Array:
        """Of the posterior over the `prior`. `log_kernel` is the log of each k(Yᵢ, y)."""
        power, blocks = self._rule.width**-2, -(-len(states) // BLOCK)
        similarity, factors = np.exp(power * (log_kernel - log_kernel.max())), np.empty(len(states))
        for first in range(blocks):
            own, some = prior[first::blocks] + 1e-300, states[first::blocks]
            grams = [self._kernels[at].gram(each, some) for at, each in readings.items()]
            own /= own.sum()
            posterior = self._rule.weigh(own, np.prod(grams, 0) ** power, similarity[first::blocks])
            factors[first::blocks] = posterior / own
        return np.log(np.maximum(factors, 1e-300))

    def pinpoint(self, at: int, reading: Any, found: Pinpoint, prior: Moments) -> Pinpoint:
        """With the state that the rule gives on pairs from the `prior`, in place of the match's."""
        gradient, information, _ = self._pairs[at].factor(reading, *prior)
        covariance = np.linalg.inv(np.linalg.inv(prior[1]) + information)
        state = self._space.plus(prior[0], covariance @ gradient)
        return Pinpoint(state, covariance + found.covariance, found.novelty)
