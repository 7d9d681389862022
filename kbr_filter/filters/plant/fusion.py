"""A plant's transition, fused with what its memory reads.

A track holds the state's e coordinates, then its last few steps, and then the slow part of the
reading's error. So an error that lasts is estimated, and not counted anew at each step.
Every array may have leading axes, for validation to run many stretches at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.belief import Moments
from kbr_filter.filters.paper.factorised import Factorised
from kbr_filter.filters.plant.reader import Reading
from kbr_filter.filters.plant.regression import KernelMeans


class Track(NamedTuple):
    """`slow` and `white` (..., e) are the variances of the reading's two errors in this step."""

    mean: Array
    covariance: Array
    slow: Array
    white: Array


@dataclass(frozen=True)
class Errors:
    """A reading's variance is the `floor`, plus `by_discord` times its members' own.

    The share `white` of that is new at each step. Of the rest, a step keeps the share `kept`.
    """

    floor: Array
    by_discord: Array
    white: Array
    kept: Array

    def __post_init__(self) -> None:
        for part in (self.by_discord, self.white, self.kept):
            require_shape("the readings' errors", part, len(self.floor))

    def of(self, reading: Reading) -> tuple[Array, Array]:
        """The variances of the slow and the white part. What the memory lacks is slow."""
        total = self.floor + self.by_discord * reading.discord
        white = self.white * total
        return total - white + reading.unknown, white


def _diagonal(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


@dataclass(frozen=True)
class Dynamics:
    """The `step` is a function of the state, its last `lags` steps, and the memory.

    It leaves that `noise`, and steps in all have the covariance `steps`.
    """

    step: KernelMeans
    lags: int
    noise: Array
    steps: Array
    errors: Errors

    def __post_init__(self) -> None:
        e = self.width
        require_shape("the steps' covariance", self.steps, e, e)
        require_shape("the steps' noise", self.noise, *self.noise.shape[:-2], e, e)
        require_shape("the readings' errors", self.errors.floor, e)
        if not 0 <= self.lags < self.step.shape[0] // e:
            raise KbrError("the transition does not fit its lags")

    @cached_property
    def width(self) -> int:
        return self.step.shape[1]

    @cached_property
    def known(self) -> int:
        """How many of a track's values the step depends on."""
        return self.width * (self.lags + 1)

    @cached_property
    def _matrices(self) -> tuple[Array, Array, Array]:
        """What a step carries over, where it adds itself, and where the slow error stands."""
        blocks = np.eye(self.lags + 2)
        carry = np.diag(np.r_[0.0, np.ones(self.lags), 0.0][1:], -1) + np.diag(blocks[0])
        carry[1, 0] = 0.0
        parts = carry, blocks[:, :1] + blocks[:, 1:2] * bool(self.lags), blocks[:, -1:]
        carry, feed, slow = (np.kron(each, np.eye(self.width)) for each in parts)
        return carry, feed, slow

    @cached_property
    def sensor(self) -> Array:
        """H: the reading is the state plus the slow error."""
        slow = self._matrices[2].T
        return slow + np.eye(*slow.shape)

    def start(self, reading: Reading, prior: Moments | None = None) -> Track:
        """At the `prior`, which has yet to see the reading; or else at the reading itself."""
        e, (slow, white) = self.width, self.errors.of(reading)
        shape = slow.shape[:-1]
        mean = np.zeros((*shape, self.known + e))
        covariance = np.zeros((*shape, 1, 1)) + np.kron(np.eye(self.lags + 2), self.steps)
        mean[..., :e], covariance[..., :e, :e] = prior or (reading.state, _diagonal(slow + white))
        covariance[..., -e:, -e:] = _diagonal(slow)
        if prior is None:
            covariance[..., :e, -e:] = covariance[..., -e:, :e] = -_diagonal(slow)
        return Track(mean, covariance, slow, white)

    def noises(self, track: Track, reading: Reading) -> tuple[Array, Array, tuple[Array, Array]]:
        """The share of the slow error that this step keeps, the step's noise, and the reading's."""
        _, feed, into_slow = self._matrices
        slow, white = self.errors.of(reading)
        # What the memory has learned since is no longer part of the error.
        kept = self.errors.kept * np.minimum(slow / track.slow, 1.0)
        own = self.noise + self.steps * reading.unknown.max(axis=-1)[..., None, None]
        renewed = (slow - kept**2 * track.slow)[..., None, :]
        return kept, feed @ own @ feed.T + (into_slow * renewed) @ into_slow.T, (slow, white)

    def moved(self, mean: Array, memory: Array, kept: Array) -> Array:
        return self._after(mean, self.step.values(self._point(mean, memory))[..., 0, :], kept)

    def linearised(self, mean: Array, memory: Array, kept: Array) -> tuple[Array, Array]:
        """`moved`, and its Jacobian."""
        (carry, feed, into_slow), known = self._matrices, self.known
        values, slopes = self.step.values_and_slopes(self._point(mean, memory))
        jacobian = carry + (into_slow * kept[..., None, :]) @ into_slow.T
        jacobian[..., :known] += feed @ slopes[..., 0, :known, :].swapaxes(-1, -2)
        return self._after(mean, values[..., 0, :], kept), jacobian

    def _point(self, mean: Array, memory: Array) -> Array:
        point = np.empty((*mean.shape[:-1], self.step.shape[0]))
        point[..., : self.known], point[..., self.known :] = mean[..., : self.known], memory
        return point

    def _after(self, mean: Array, step: Array, kept: Array) -> Array:
        carry, feed, _ = self._matrices
        moved = mean @ carry.T + step @ feed.T
        moved[..., self.known :] = kept * mean[..., self.known :]
        return moved


def _linear_posterior(share: Array, miss: Array) -> tuple[Array, Array]:
    return np.sqrt(share) * miss, share


class Fusion:
    """Without a `rule` the update is Kalman's, which is the rule's limit under a linear kernel."""

    def __init__(self, dynamics: Dynamics, rule: Factorised | None = None) -> None:
        self.dynamics, self._posterior = dynamics, rule.posterior if rule else _linear_posterior

    def after(self, track: Track | None, reading: Reading, prior: Moments | None = None) -> Track:
        """One step on. Without a `track` it is the first, which may have a `prior`."""
        if track is not None:
            return self.update(self.predict(track, reading)[0], reading.state)
        first = self.dynamics.start(reading, prior)
        return first if prior is None else self.update(first, reading.state)

    def predict(self, track: Track, reading: Reading) -> tuple[Track, Array]:
        """With the step's Jacobian."""
        kept, noise, errors = self.dynamics.noises(track, reading)
        mean, jacobian = self.dynamics.linearised(track.mean, reading.memory, kept)
        covariance = jacobian @ track.covariance @ jacobian.swapaxes(-1, -2) + noise
        return Track(mean, covariance, *errors), jacobian

    def update(self, track: Track, state: Array) -> Track:
        """The errors of a reading's coordinates are independent, so they are taken in turn."""
        mean, covariance, slow, white = track
        for at, row in enumerate(self.dynamics.sensor):
            shared = covariance @ row
            variance = np.maximum(shared @ row, 1e-18)
            total = variance + white[..., at]
            miss = (state[..., at] - mean @ row) / np.sqrt(total)
            shift, narrowing = self._posterior(variance / total, miss)
            shared = shared / np.sqrt(variance)[..., None]
            mean = mean + shared * shift[..., None]
            covariance = (
                covariance - (shared * narrowing[..., None])[..., None] * shared[..., None, :]
            )
        return Track(mean, (covariance + covariance.swapaxes(-1, -2)) / 2, slow, white)
