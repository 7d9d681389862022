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
from kbr_filter.compiled.linear import assign
from kbr_filter.geometry.manifold import coordinate_kinds, plus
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


@compiled
def _states_around(mean: Array, shift: Array, spread: Array, points: Array, kinds: Array) -> Array:
    steps, states = (
        points @ np.linalg.cholesky(spread).T + shift,
        np.empty((len(points), len(mean))),
    )
    for n in range(len(points)):
        assign(states[n], mean)
        plus(states[n], steps[n], kinds)
    return states


@compiled
def _shifted(mean: Array, shift: Array, covariance: Array, kinds: Array) -> tuple[Array, float]:
    """That state, and how much less likely than the mean it is."""
    state, square = mean.copy(), shift @ np.linalg.inv(covariance) @ shift
    plus(state, shift, kinds)
    return state, (FREEDOM + len(shift)) / 2 * math.log1p(square / FREEDOM)


@compiled
def _likelihood(
    sums: Array, points: Array, shift: Array, spread: Array, covariance: Array, is_fine: bool
) -> tuple[Array, Array, Array, Array]:
    """A `Factor`'s fields, and the spread to draw with next.

    `sums` has the weighted sum of the `points`, and of 1, given each Yᵢ and lastly given y.
    """
    count, d = points.shape
    means = sums[:, :d] / sums[:, d:]
    residuals = points - means[:count]
    shares, axes = np.linalg.eigh(residuals.T @ residuals / count)
    shares = np.minimum(np.maximum(shares, LEAST_SHARE), 1.0)
    # Divided by the Gaussian that the states were drawn from, it leaves the likelihood.
    back = np.linalg.inv(np.linalg.cholesky(spread)).T @ axes
    information = (back * (1 / shares - 1)) @ back.T
    gradient = back @ ((shares < 1) * (means[count] @ axes) / shares) + information @ shift
    narrowed = np.linalg.inv(np.linalg.inv(covariance) + information)
    after = narrowed @ gradient
    # A reading that is far finer than the prior may draw the mean as far again.
    step = (after - shift) * is_fine
    return gradient, information, after, WIDENING * narrowed + np.outer(step, step)


class DrawnPairs:
    """Takes the place of a kernel's `refine`. The kernel draws readings, and judges the fit."""

    def __init__(self, kernel: SensorKernel, space: StateSpace, rule: Rule) -> None:
        self._kernel, self._space, self._rule = kernel, space, rule
        self._points = even_normals(rule.count, space.tangent_dim)
        self._prior = np.full(len(self._points), 1 / len(self._points))
        self._noise = _shared_noise(len(self._points))
        self._functions = np.c_[self._points, np.ones((len(self._points), 2))]
        self._kinds = coordinate_kinds(space)
        self._has_map = isinstance(kernel, MapKernel)
        self._slip = np.diag((SLIP_SHARE * kernel.radii) ** 2) if self._has_map else 0.0

    def refine(self, reading: object, means: Array, covariances: Array) -> Evidence:
        d = self._space.tangent_dim
        covariances = np.ascontiguousarray(covariances[:, :d, :d])
        found = [self._refined(reading, *each) for each in zip(means, covariances, strict=True)]
        return Evidence(*map(np.concatenate, zip(*found, strict=True))) if found[1:] else found[0]

    def _refined(self, reading: object, mean: Array, covariance: Array) -> Evidence:
        """After a misfit in a map, the pairs are drawn again as if the wheels had slipped badly."""
        first = self._judged(reading, mean, covariance, self.factor(reading, mean, covariance))
        if not self._has_map or first.novelty[0] < MISFIT:
            return first
        start = self._proposed_step(reading, mean, covariance)
        slipped = self.factor(reading, mean, covariance + BAD_SLIP * self._slip, 2, start)
        second = self._judged(reading, mean, covariance, slipped)
        return max(first, second, key=lambda each: each.log_likelihood[0])

    def _proposed_step(self, reading: object, mean: Array, covariance: Array) -> Array:
        """Pairs from a wide prior would miss a scan's peak, so it says where to draw."""
        found = self._kernel.refine(reading, mean[None], covariance[None])
        return np.linalg.solve(np.linalg.inv(covariance) + found.information[0], found.gradient[0])

    def _judged(self, reading: object, mean: Array, covariance: Array, factor: Factor) -> Evidence:
        """In a map the reading must fit where the rule has put it, with no match of its own."""
        gradient, information, shift = factor
        if self._has_map:
            state, surprise = _shifted(mean, shift, covariance, self._kinds)
            fit, novelty, used = self._kernel.score(reading, state[None])
            fit = fit - surprise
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
        spread, shift = covariance + self._slip, np.zeros(len(covariance))
        found = Factor(shift, np.zeros(spread.shape), shift)
        if start is not None:
            found, spread = found._replace(shift=start), 0 * spread + self._slip
        is_fine = self._kernel.resolution is not None
        for _ in range(effort * self._rule.rounds + self._narrowing_rounds(spread)):
            states = _states_around(mean, found.shift, spread, self._points, self._kinds)
            similarity = channel_gram(
                self._kernel.draw(reading, states, self._noise), self._rule.width
            )
            # With an even prior the rule is a symmetric operator. So it is applied to the few
            # functions whose means are wanted, and not to every reading.
            self._functions[:, -1] = similarity[:, -1]
            weighed = self._rule.weigh(self._prior, similarity[:, :-1], self._functions)
            if not rules.has_mass(weighed[:, -1]):
                break
            sums = similarity.T @ weighed[:, :-1]
            gradient, information, shift, spread = _likelihood(
                sums, self._points, found.shift, spread, covariance, is_fine
            )
            found = Factor(gradient, information, shift)
        return found

    def _narrowing_rounds(self, covariance: Array) -> int:
        if (resolution := self._kernel.resolution) is None:
            return 0
        return max(round(math.log((covariance.diagonal() / resolution**2).max(), NARROWING)) - 1, 0)
