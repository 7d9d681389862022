"""The Kernel Bayes' Rule on pairs that are drawn near the belief, as in the paper's section 5.2.

The section 4.3 filter keeps weights on all the training states, so it can neither follow odometry
nor leave their path. Here the states Xᵢ come from the prediction, and the readings Yᵢ from what
training learned of the sensor there.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.jit import compiled
from kbr_filter.inference import rules
from kbr_filter.inference.checks import require_positive
from kbr_filter.inference.spaces import StateSpace, even_normals
from kbr_filter.sensors.answers import Evidence
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.map_kernel import MapKernel

MOST_PAIRS, MOST_ROUNDS, MOST_CHANNELS = 1024, 16, 2048
# A later round draws from the last one's posterior, with this many times its variance.
WIDENING = 4.0
# One round leaves at least this share of the variance that it was drawn with.
LEAST_SHARE = 0.04
# A round narrows a variance about so many times.
NARROWING = 6.0
# In a map, pairs are drawn this share of the radii more widely. From this novelty on they are drawn
# again, with so many times that variance.
SLIP_SHARE, MISFIT, BAD_SLIP = 0.4, 0.1, 30.0
# There, the prior is a Student's t with these degrees of freedom when fits are compared.
FREEDOM = 4.0
# Constants that suit most sensors, by formula. The paper's adds δ to a squared matrix.
ON_GAUSSIANS = {
    "paper": {"delta": 1e-3, "width": 2.0, "pairs": 48.0, "rounds": 2.0},
    "weighted": {"delta": 0.03, "width": 2.0, "pairs": 48.0, "rounds": 2.0},
}
ON_SAMPLES = {"paper": {"delta": 1e-3, "width": 1.5}, "weighted": {"delta": 1.0, "width": 1.0}}


class Factor(NamedTuple):
    """The likelihood near a Gaussian, as in `Evidence`, and the `shift` that it gives the mean."""

    gradient: Array
    information: Array
    shift: Array


@dataclass(frozen=True)
class Rule:
    """The `formula` of `inference.rules`, with its `delta`.

    A Gaussian gets `count` pairs in each of so many `rounds`. Their kernel is the sum over the
    channels of Gaussians, each `width` times as wide as that channel's spread among the pairs.
    Training samples are pairs already, and their own kernel is made `width` times as wide.
    With `errors`, the sizes of held-out ones, the rule is the quick one of `factorised`.
    """

    formula: str
    delta: float
    width: float
    count: int
    rounds: int
    errors: Array | None = None

    def __post_init__(self) -> None:
        rules.require_rule(self.formula)
        require_positive("delta", self.delta)
        require_positive("the pairs' width", self.width)
        if not (16 <= self.count <= MOST_PAIRS and 1 <= self.rounds <= MOST_ROUNDS):
            raise KbrError(f"the rule takes 16 to {MOST_PAIRS} pairs, in 1 to {MOST_ROUNDS} rounds")
        if self.errors is not None and not (self.errors.ndim == 1 and self.errors.any()):
            raise KbrError("the rule has no errors to draw from")

    @classmethod
    def of(cls, formula: str, constants: dict[str, float], errors: Array | None = None) -> "Rule":
        counts = int(constants.get("pairs", 48)), int(constants.get("rounds", 1))
        return cls(formula, constants["delta"], constants["width"], *counts, errors)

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


@lru_cache(maxsize=4)
def _shared_noise(count: int) -> Array:
    """(channels, count). Opposite states share their noise, so it is uncorrelated with them."""
    noise = np.random.default_rng(0).normal(size=(MOST_CHANNELS, count // 2))
    return np.tile((noise - noise.mean(1)[:, None]) / noise.std(1)[:, None], 2)


class DrawnPairs:
    """Takes the place of a kernel's `refine`. The kernel draws readings, and judges the fit."""

    def __init__(self, kernel: SensorKernel, space: StateSpace, rule: Rule) -> None:
        self._kernel, self._space, self._rule = kernel, space, rule
        self._points = even_normals(rule.count, space.tangent_dim)
        self._prior = np.full(len(self._points), 1 / len(self._points))
        self._noise = _shared_noise(len(self._points))
        self._has_map = isinstance(kernel, MapKernel)
        self._slip = np.diag((SLIP_SHARE * kernel.radii) ** 2) if self._has_map else 0.0

    def refine(self, reading: object, means: Array, covariances: Array) -> Evidence:
        d = self._space.tangent_dim
        covariances = np.ascontiguousarray(covariances[:, :d, :d])
        found = [self._refined(reading, *each) for each in zip(means, covariances, strict=True)]
        return Evidence(*map(np.concatenate, zip(*found, strict=True)))

    def _refined(self, reading: object, mean: Array, covariance: Array) -> Evidence:
        """After a misfit in a map, the pairs are drawn again as if the wheels had slipped badly."""
        first = self._judged(reading, mean, covariance, self.factor(reading, mean, covariance))
        if not self._has_map or first.novelty[0] < MISFIT:
            return first
        start = self._proposed_step(reading, mean, covariance)
        slipped = self.factor(reading, mean, covariance + BAD_SLIP * self._slip, 2, start)
        second = self._judged(reading, mean, covariance, slipped)
        return max(first, second, key=lambda each: each.log_likelihood[0])

    def _proposed_step(self, reading: object, mean: Array, covariance: Array) -> Array | None:
        """Pairs from a wide prior would miss a fine sensor's peak, so it says where to draw."""
        if self._kernel.resolution is None:
            return None
        found = self._kernel.refine(reading, mean[None], covariance[None])
        return np.linalg.solve(np.linalg.inv(covariance) + found.information[0], found.gradient[0])

    def _judged(self, reading: object, mean: Array, covariance: Array, factor: Factor) -> Evidence:
        """In a map the reading must fit where the rule has put it, with no match of its own."""
        gradient, information, shift = factor
        if self._has_map:
            fit, novelty, used = self._kernel.score(reading, self._space.plus(mean, shift[None]))
            square = shift @ np.linalg.solve(covariance, shift)
            fit = fit - (FREEDOM + len(shift)) / 2 * np.log1p(square / FREEDOM)
        else:
            fit, novelty, used, *_ = self._kernel.refine(reading, mean[None], covariance[None])
        return Evidence(
            fit, novelty, used, gradient * used[:, None], information * used[:, None, None]
        )

    def factor(
        self,
        reading: object,
        mean: Array,
        covariance: Array,
        effort: int = 1,
        start: Array | None = None,
    ) -> Factor:
        precision, spread = np.linalg.inv(covariance), covariance + self._slip
        shift, gradient, information = np.zeros(len(spread)), 0 * spread[0], 0 * spread
        if start is not None:
            shift, spread = start, 0 * spread + self._slip
        is_fine = self._kernel.resolution is not None
        for _ in range(effort * self._rule.rounds + self._narrowing_rounds(spread)):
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
            step, shift = narrowed @ gradient - shift, narrowed @ gradient
            # A reading that is far finer than the prior may draw the mean as far again.
            spread = WIDENING * narrowed + is_fine * np.outer(step, step)
        return Factor(gradient, information, shift)

    def _narrowing_rounds(self, covariance: Array) -> int:
        if (resolution := self._kernel.resolution) is None:
            return 0
        return max(round(math.log((covariance.diagonal() / resolution**2).max(), NARROWING)) - 1, 0)

    def _conditioned(self, offsets: Array) -> tuple[Array, Array] | None:
        """The mean of the points given y, and their covariance around that given each Yᵢ."""
        similarity = channel_gram(offsets, self._rule.width)
        weights = self._rule.weigh(self._prior, similarity[:, :-1], similarity)
        if not rules.has_mass(weights[:, -1]):
            return None
        means = (weights.T @ self._points) / weights.sum(axis=0)[:, None]
        residuals = self._points - means[:-1]
        return means[-1], residuals.T @ residuals / len(residuals)
