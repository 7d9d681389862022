"""The history of the readings and commands, as a fixed number of low-pass stages in a row.

A Kalman filter on a fitted autoregression keeps it. So it is known how much of the memory is
a guess: that from before the start, and that of a sensor which is silent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_shape

# Below this variance the memory counts as known, and its covariance is dropped.
KNOWN = 1e-7


@dataclass(frozen=True)
class Inputs:
    """From the encoder's features to the memory's channels: readings first, and then commands.

    An angle becomes its cosine and sine. Many readings are reduced to a few by the `mixing`.
    """

    is_command: Array
    wraps: Array
    mixing: Array | None = None

    def __post_init__(self) -> None:
        require_shape("the command mask", self.is_command, len(self.wraps))
        if self.mixing is not None:
            require_shape("the readings' mixing", self.mixing, int((~self._commands).sum()), None)

    @cached_property
    def _commands(self) -> Array:
        return np.r_[self.is_command, self.is_command[self.wraps]]

    @cached_property
    def commands(self) -> int:
        return int(self._commands.sum())

    @cached_property
    def readings(self) -> int:
        return len(self._commands) - self.commands if self.mixing is None else self.mixing.shape[1]

    @cached_property
    def _are_features(self) -> bool:
        is_sorted = not self.is_command[: self.readings].any()
        return self.mixing is None and is_sorted and not self.wraps.any()

    def of(self, features: Array) -> Array:
        """For features (..., width). NaN is missing."""
        if self._are_features:
            return features
        sines = np.sin(features[..., self.wraps])
        values = np.concatenate([np.where(self.wraps, np.cos(features), features), sines], -1)
        readings = values[..., ~self._commands]
        if self.mixing is not None:
            is_silent = np.isnan(readings).all(axis=-1, keepdims=True)
            readings = np.where(is_silent, np.nan, np.nan_to_num(readings) @ self.mixing)
        return np.concatenate([readings, values[..., self._commands]], -1)


class Recall(NamedTuple):
    """The memory's `mean` (..., size) and `covariance`, which is None once it is known.

    `gated` (..., channels) marks the values that this step left out as glitches.
    """

    mean: Array
    covariance: Array | None
    gated: Array


def stage_matrices(gains: Array, channels: int) -> tuple[Array, Array]:
    """A and B in m' = Am + Bv. The memory m holds the values v, and then each stage of them."""
    both = np.zeros((len(gains) + 1, len(gains) + 2))
    both[0, -1] = 1.0
    for stage, gain in enumerate(gains, 1):
        both[stage] = gain * both[stage - 1]
        both[stage, stage] += 1 - gain
    return np.kron(both[:, :-1], np.eye(channels)), np.kron(both[:, -1:], np.eye(channels))


@dataclass(frozen=True)
class Memory:
    """Each stage moves by its one of the `gains` towards the stage before.

    The next values are `slopes` @ m + `offset`, with that `noise`. `mean` and `covariance` are m's
    in training. A value is a glitch if it is outside its `bounds` (2, channels), or if it is the
    first to miss its prediction by so many `gates` of standard deviations.
    """

    gains: Array
    slopes: Array
    offset: Array
    noise: Array
    mean: Array
    covariance: Array
    bounds: Array
    gates: Array

    def __post_init__(self) -> None:
        channels = len(self.offset)
        size = channels * (len(self.gains) + 1)
        require_shape("the memory's slopes", self.slopes, channels, size)
        require_shape("the memory's noise", self.noise, channels, channels)
        require_shape("the memory's mean", self.mean, size)
        require_shape("the memory's covariance", self.covariance, size, size)
        require_shape("the memory's bounds", self.bounds, 2, channels)
        require_shape("the memory's gates", self.gates, channels)

    @cached_property
    def _moves(self) -> tuple[Array, Array, Array, Array]:
        """Fᵀ, the shift and the noise of a step, and Bᵀ."""
        carry, feed = stage_matrices(self.gains, len(self.offset))
        step = np.ascontiguousarray((carry + feed @ self.slopes).T)
        return step, feed @ self.offset, feed @ self.noise @ feed.T, feed.T.copy()

    @cached_property
    def _whitening(self) -> Array:
        # A direction that hardly varied in training must not make all else unfamiliar.
        variances, axes = np.linalg.eigh(self.covariance)
        return axes / np.sqrt(len(axes) * (np.maximum(variances, 0.0) + 0.01))

    def after(self, recall: Recall | None, values: Array) -> Recall:
        """One step on, with these values (..., channels). None is the start."""
        (step, shift, noise, feed), count = self._moves, len(self.offset)
        if recall is None:
            mean, covariance, is_free = self.mean, self.covariance, np.ones(count, bool)
        else:
            mean, is_free = recall.mean @ step + shift, recall.gated
            covariance = noise
            if recall.covariance is not None:
                covariance = step.T @ recall.covariance @ step + noise
        misses, variances = values - mean[..., :count], covariance.diagonal(0, -2, -1)[..., :count]
        is_near = is_free | (misses**2 <= self.gates**2 * variances)
        used = is_near & (values >= self.bounds[0]) & (values <= self.bounds[1])
        gated = ~used & (values == values)
        is_whole = used.all()
        if is_whole and covariance is noise:
            return Recall(mean + misses @ feed, None, gated)
        # While no value is missing, a batch shares one covariance.
        mask = np.ones((1, count)) if is_whole else used[..., None, :] * 1.0
        shared = covariance[..., :count] * mask
        spread = shared[..., :count, :] * mask.swapaxes(-1, -2) + np.eye(count) * (1 - mask + 1e-12)
        gain = np.linalg.solve(spread, shared.swapaxes(-1, -2))
        mean = mean + (np.where(used, misses, 0.0)[..., None, :] @ gain)[..., 0, :]
        covariance = covariance - shared @ gain
        if covariance.diagonal(0, -2, -1).max() < KNOWN:
            return Recall(mean, None, gated)
        return Recall(mean, (covariance + covariance.swapaxes(-1, -2)) / 2, gated)

    def novelty(self, recall: Recall) -> Array:
        """How unlike training's this history is. Values that were left out count against it."""
        white = (recall.mean - self.mean) @ self._whitening
        return np.log1p((white * white).sum(axis=-1)) + 10 * recall.gated.any(axis=-1)
