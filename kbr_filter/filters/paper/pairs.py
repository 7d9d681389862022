"""The Kernel Bayes' Rule on pairs that are drawn near the belief, as in the paper's section 5.2.

The section 4.3 filter keeps weights on all the training states, so it can neither follow odometry
nor leave their path. Here the states Xᵢ come from the prediction, and the readings Yᵢ from what
training learned of the sensor there.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.jit import compiled
from kbr_filter.inference import rules
from kbr_filter.inference.checks import require_positive
from kbr_filter.motion.model import Motion
from kbr_filter.sensors.kernel import Evidence, SensorKernel

MOST_PAIRS, MOST_ROUNDS, MOST_CHANNELS = 1024, 16, 2048
# A later round draws from the last one's posterior, with this many times its variance.
WIDENING = 4.0
# One round leaves at least this share of the variance that it was drawn with.
LEAST_SHARE = 0.04
# A misfit has this share of the sensor's novelty limit; a bad slip, so many times the variance.
MISFIT, BAD_SLIP = 0.1, 30.0
# Constants that suit most sensors, by formula. The paper's adds δ to a squared matrix.
ON_GAUSSIANS = {
    "paper": {"delta": 1e-3, "width": 2.0, "pairs": 48.0, "rounds": 2.0},
    "weighted": {"delta": 0.03, "width": 2.0, "pairs": 48.0, "rounds": 2.0},
}
ON_SAMPLES = {"paper": {"delta": 1e-3, "width": 1.5}, "weighted": {"delta": 1.0, "width": 1.0}}


@dataclass(frozen=True)
class Rule:
    """The `formula` of `inference.rules`, with its `delta`.

    A Gaussian gets `count` pairs in each of so many `rounds`. Their kernel is the sum over the
    channels of Gaussians, each `width` times as wide as that channel's spread among the pairs.
    Training samples are pairs already, and their own kernel is made `width` times as wide.
    """

    formula: str
    delta: float
    width: float
    count: int
    rounds: int

    def __post_init__(self) -> None:
        rules.require_rule(self.formula)
        require_positive("delta", self.delta)
        require_positive("the pairs' width", self.width)
        if not (16 <= self.count <= MOST_PAIRS and 1 <= self.rounds <= MOST_ROUNDS):
            raise KbrError(f"the rule takes 16 to {MOST_PAIRS} pairs, in 1 to {MOST_ROUNDS} rounds")

    @classmethod
    def of(cls, formula: str, constants: dict[str, float]) -> "Rule":
        counts = int(constants.get("pairs", 48)), int(constants.get("rounds", 1))
        return cls(formula, constants["delta"], constants["width"], *counts)

    def weigh(self, prior: Array, gram: Array, similarity: Array) -> Array:
        formula = rules.paper_rule if self.formula == "paper" else rules.weighted_rule
        return formula(prior, gram, similarity, self.delta)


@compiled
def channel_gram(offsets: Array, width: float) -> Array:
    """k(Yᵢ, Yⱼ), and in a last column k(Yᵢ, y), from the `offsets` Yᵢ − y (channels, n).

    A sum over channels is positive definite, and one bad beam or landmark costs it little. It also
    lets one δ suit a sensor of 3 channels and one of 50.
    """
    count = offsets.shape[1]
    gram, scaled = np.zeros((count + 1, count), np.float32), np.zeros(count + 1, np.float32)
    one, half, sixth = np.float32(1), np.float32(1 / 2), np.float32(1 / 6)
    for channel in offsets:
        mean = square = 0.0
        for i in range(count):
            mean, square = mean + channel[i], square + channel[i] ** 2
        gain = 1 / (width * np.sqrt(32 * max(square / count - (mean / count) ** 2, 1e-18)))
        for i in range(count):
            scaled[i] = gain * channel[i]
        for j in range(count + 1):
            other, row = scaled[j], gram[j]
            for i in range(count):
                # exp(−16x), as a power of a short series, which vectorises.
                x = min((scaled[i] - other) * (scaled[i] - other), one)
                value = one - x * (one - x * (half - x * sixth))
                for _ in range(4):
                    value *= value
                row[i] += value
    return gram.T.astype(np.float64)


def _even_normals(count: int, d: int) -> Array:
    """At least `count` points (n, d) in opposite pairs, with exactly unit covariance."""
    half = np.random.default_rng(0).normal(size=(max(count // 2, 6 * d), d))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])


@lru_cache(maxsize=4)
def _shared_noise(count: int) -> Array:
    """(channels, count). Opposite states share their noise, so it is uncorrelated with them."""
    noise = np.random.default_rng(0).normal(size=(MOST_CHANNELS, count // 2))
    return np.tile((noise - noise.mean(1)[:, None]) / noise.std(1)[:, None], 2)


class DrawnPairs:
    """Takes the place of a kernel's `refine`. The kernel draws readings, and judges the fit."""

    def __init__(self, kernel: SensorKernel, motion: Motion, rule: Rule) -> None:
        self._kernel, self._space, self._rule = kernel, motion.space, rule
        self._points = _even_normals(rule.count, motion.space.tangent_dim)
        self._prior = np.full(len(self._points), 1 / len(self._points))
        self._noise = _shared_noise(len(self._points))

    def refine(self, reading: object, means: Array, covariances: Array) -> Evidence:
        d = self._space.tangent_dim
        covariances = np.ascontiguousarray(covariances[:, :d, :d])
        found = [self._refined(reading, *each) for each in zip(means, covariances, strict=True)]
        return Evidence(*map(np.concatenate, zip(*found, strict=True)))

    def _refined(self, reading: object, mean: Array, covariance: Array) -> Evidence:
        """After a misfit, the pairs are drawn again as if the wheels had slipped badly."""
        kernel, rounds = self._kernel, self._rule.rounds
        first = self._judged(reading, mean, covariance, covariance, rounds)
        if not np.any(kernel.slip) or first.novelty[0] < MISFIT * (kernel.novelty_limit or 0.0):
            return first
        slipped = covariance + BAD_SLIP * kernel.slip
        guess = kernel.second_guess(reading, mean, covariance)
        second = self._judged(reading, mean, covariance, slipped, 2 * rounds, guess)
        return max(first, second, key=lambda each: each.log_likelihood[0])

    def _judged(
        self,
        reading: object,
        mean: Array,
        covariance: Array,
        assumed: Array,
        rounds: int,
        guess: Array | None = None,
    ) -> Evidence:
        gradient, information, shift = self._factor(reading, mean, assumed, rounds, guess)
        judged = self._kernel.judge(reading, mean[None], covariance[None], shift[None])
        used = judged.accepted[:, None]
        return judged._replace(gradient=gradient * used, information=information * used[:, None])

    def _factor(
        self, reading: object, mean: Array, covariance: Array, rounds: int, guess: Array | None
    ) -> tuple[Array, ...]:
        """The likelihood near a Gaussian, as its gradient and information; the mean's shift."""
        precision, spread = np.linalg.inv(covariance), covariance + self._kernel.slip
        shift, gradient, information = np.zeros(len(spread)), 0 * spread[0], 0 * spread
        if guess is not None:
            shift, spread = guess, 0 * spread + self._kernel.slip
        for _ in range(rounds + self._kernel.narrowing_rounds(spread)):
            root = np.linalg.cholesky(spread)
            states = self._space.plus(mean, shift + self._points @ root.T)
            offsets = self._kernel.draw(reading, states, self._noise)
            if (posterior := self._conditioned(offsets)) is None:
                break
            # Divided by the Gaussian that the states were drawn from, it leaves the likelihood.
            centre, (shares, axes) = posterior[0], np.linalg.eigh(posterior[1])
            shares, back = np.clip(shares, LEAST_SHARE, 1.0), np.linalg.solve(root.T, axes)
            information = (back * (1 / shares - 1)) @ back.T
            gradient = back @ ((shares < 1) * (centre @ axes) / shares) + information @ shift
            narrowed = np.linalg.inv(precision + information)
            shift, spread = narrowed @ gradient, WIDENING * narrowed
        return gradient, information, shift

    def _conditioned(self, offsets: Array) -> tuple[Array, Array] | None:
        """The mean of the points given y, and their covariance around that given each Yᵢ."""
        similarity = channel_gram(offsets, self._rule.width)
        weights = self._rule.weigh(self._prior, similarity[:, :-1], similarity)
        if not rules.has_mass(weights[:, -1]):
            return None
        means = (weights.T @ self._points) / weights.sum(axis=0)[:, None]
        residuals = self._points - means[:-1]
        return means[-1], residuals.T @ residuals / len(residuals)
